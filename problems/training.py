"""The training epoch that a family has unless it brings its own."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn


class Training(Protocol):
    def epoch(self) -> float:
        """One step of the optimiser. Returns the loss."""
        ...


class Correction(nn.Module):
    """Predicts a batch of inputs as their true values plus a small linear function of fixed random features."""

    features: Tensor
    values: Tensor

    def __init__(self, values: Tensor, features: int = 8) -> None:
        super().__init__()
        self.register_buffer("values", values.detach())
        self.register_buffer("features", torch.randn(len(values), features).to(values))
        self.linear = nn.Linear(features, values[0].numel()).to(values)

    def forward(self) -> Tensor:
        # Relative and bounded, so that no prediction makes a bounded problem unbounded by changing a sign.
        return self.values * (1 + 0.01 * self.linear(self.features).tanh())


class Imitation:
    """A model predicts one input, `solve` maps that to the outputs, and Adam brings those towards a target."""

    def __init__(self, model: nn.Module, solve: Callable[[Tensor], Tensor], target: Tensor) -> None:
        self.model, self.solve, self.target = model, solve, target
        self.optimiser = torch.optim.Adam(model.parameters(), lr=1e-2)

    def epoch(self) -> float:
        self.optimiser.zero_grad()
        loss = (self.solve(self.model()) - self.target).square().mean()
        loss.backward()
        if not all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.model.parameters()):
            raise ValueError("the layer gave NaN or Inf in its solution or its gradient")
        self.optimiser.step()
        return loss.item()
