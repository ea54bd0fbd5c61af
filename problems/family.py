"""What a family of QPs is."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .standard import Program, Structure
from .tensors import require_finite, require_tensor
from .validation import require_count

MAX_VARIABLES = 10_000
MAX_ROWS = 100_000
MAX_ENTRIES = 2 * 10**7


def require_size(variables: int, rows: int, entries: float) -> None:
    for what, count, most in (
        ("variables", variables, MAX_VARIABLES),
        ("constraints", rows, MAX_ROWS),
        ("matrix entries", entries, MAX_ENTRIES),
    ):
        if count > most:
            raise ValueError(f"the QP has {count:,.0f} {what}, over the limit of {most:,}")


@dataclass(frozen=True)
class Family:
    """Seeded batches of named inputs, and their differentiable map to standard form. Its fields are its sizes."""

    feeds: ClassVar[dict[str, tuple[str, ...]]]
    """Each input's name, in order, and the parts of standard form that depend on it."""
    predicted: ClassVar[str]
    """The input that a training epoch learns to predict."""

    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)

    @cached_property
    def structure(self) -> Structure:
        """Cached, because layers keep their set-up for as long as they get the same object."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """One instance's inputs, each a vector."""
        raise NotImplementedError

    def program(self, *inputs: Tensor) -> Program:
        raise NotImplementedError

    def batch(self, count: int) -> dict[str, np.ndarray]:
        """`count` instances. A larger batch begins with a smaller one."""
        members = [self.draw(np.random.default_rng([self.seed, 1, index])) for index in range(count)]
        return {name: np.stack(column) for name, column in zip(self.feeds, zip(*members, strict=True), strict=True)}

    @cached_property
    def _widths(self) -> list[int]:
        return [batch.shape[1] for batch in self.batch(1).values()]

    def checked(self, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        """The inputs in float64, or a ValueError that names the bad one."""
        if len(inputs) != len(self.feeds):
            raise ValueError(f"{type(self).__name__} takes {', '.join(self.feeds)}; got {len(inputs)} inputs")
        for name, value, width in zip(self.feeds, inputs, self._widths, strict=True):
            require_tensor(name, value, inputs[0])
            if value.shape != (*inputs[0].shape[:1], width):
                raise ValueError(f"{name} must have shape (B, {width}), got {tuple(value.shape)}")
            require_finite(name, value.detach())
        return [value.double() for value in inputs]

    def predictor(self, values: Tensor) -> nn.Module:
        """The model of an epoch. It is trained through the layer to bring the solution towards a target."""
        return Correction(values)


class Correction(nn.Module):
    """Predicts a batch of inputs as their true values plus a small linear function of fixed random features."""

    features: Tensor
    values: Tensor

    def __init__(self, values: Tensor, features: int = 8) -> None:
        super().__init__()
        self.register_buffer("values", values.detach())
        self.register_buffer("features", torch.randn(len(values), features).to(values))
        self.linear = nn.Linear(features, values.shape[1]).to(values)

    def forward(self) -> Tensor:
        # Relative and bounded, so that no prediction makes a bounded problem unbounded by changing a sign.
        return self.values * (1 + 0.01 * self.linear(self.features).tanh())
