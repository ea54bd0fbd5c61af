"""Euclidean projection onto the simplex, which is the sparsemax layer."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..family import Family
from ..limits import MAX_VARIABLES
from ..sizes import size
from ..standard import Pattern, Program, Structure
from ..validation import require_count


@dataclass(frozen=True)
class Projection(Family):
    """Minimise |x - point|^2 / 2 subject to x >= 0 and sum(x) = 1.

    Args:
        variables: The length of x.
        seed: Of its instances.

    Raises:
        ValueError: The size is not a positive whole number, or is too large.

    Example:
        >>> list(Projection(3).feeds)
        ['point']
    """

    feeds: ClassVar[dict[str, tuple[str, ...]]] = {"point": ("q",)}
    predicted: ClassVar[str] = "point"

    variables: int = size(100, "the number of variables")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("variables", self.variables, most=MAX_VARIABLES)

    @cached_property
    def structure(self) -> Structure:
        diagonal = Pattern.of(sparse.eye(self.variables))[0]
        total = Pattern.of(np.ones((1, self.variables)))[0]
        return Structure(diagonal, diagonal, total, varying=("q",), nonnegative=self.variables)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return (rng.standard_normal(self.variables) / self.variables**0.5,)

    def program(self, *inputs: Tensor) -> Program:
        (point,) = inputs
        ones = torch.ones_like(point)
        return Program(self.structure, ones, -point, -ones, 0 * ones, ones, ones[:, :1])
