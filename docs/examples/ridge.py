"""A family of your own: non-negative ridge regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch

from layerbench.problems.qp import Family
from layerbench.problems.standard import Pattern, Program, Structure


@dataclass(frozen=True)
class Ridge(Family):
    """Minimise |Dx - y|^2 / 2 + penalty |x|^2 / 2 subject to x >= 0."""

    feeds: ClassVar = {"D": ("P", "q"), "y": ("q",)}
    predicted: ClassVar = "y"

    features: int = 5
    samples: int = 20
    penalty: float = 0.1

    @cached_property
    def structure(self) -> Structure:
        n = self.features
        P, G, A = (Pattern.of(matrix)[0] for matrix in (np.ones((n, n)), np.eye(n), np.zeros((0, n))))
        return Structure(P, G, A)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return rng.standard_normal(self.samples * self.features), rng.standard_normal(self.samples)

    def program(self, *inputs: torch.Tensor) -> Program:
        D, y = inputs[0].unflatten(1, (self.samples, self.features)), inputs[1]
        P = D.mT @ D + self.penalty * torch.eye(self.features).to(D)
        q = -(y[:, None] @ D)[:, 0]
        return Program(self.structure, P.flatten(1), q, -torch.ones_like(q), torch.zeros_like(q), q[:, :0], q[:, :0])
