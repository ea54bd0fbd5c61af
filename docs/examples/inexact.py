"""Layers whose answers are exact, and whose gradients are off by `error` times their length, on purpose."""

from typing import Any

import torch
from torch import Tensor, nn

from layerbench.layers import make_layer


class Noisy(nn.Module):
    """The error has a fresh random direction for each member at each step, so it tends to cancel."""

    def __init__(self, spec: Any, tol: float, error: float = 0.1) -> None:
        super().__init__()
        self.exact = make_layer("kkt", spec, tol)
        self.error = error
        self.generator = torch.Generator().manual_seed(torch.initial_seed())

    def direction(self, gradient: Tensor) -> Tensor:
        return torch.randn(gradient.shape, generator=self.generator).to(gradient)

    def spoil(self, gradient: Tensor) -> Tensor:
        rows = gradient.reshape(len(gradient), -1)
        errors = nn.functional.normalize(self.direction(rows), eps=1e-300) * rows.norm(dim=1, keepdim=True)
        return (rows + self.error * errors).view_as(gradient)

    def forward(self, *inputs: Tensor) -> Any:
        watched = [value.clone() if value.requires_grad else value for value in inputs]
        for value in watched:
            if value.requires_grad:
                value.register_hook(self.spoil)
        return self.exact(*watched)


class Biased(Noisy):
    """The error has the same direction for every member at every step, so it adds up."""

    def direction(self, gradient: Tensor) -> Tensor:
        fixed = torch.randn(gradient.shape[1], generator=torch.Generator().manual_seed(0))
        return fixed.to(gradient).expand_as(gradient)
