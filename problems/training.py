"""A family's training epoch: a model predicts one input, and learns through the layer."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

Tensors = Mapping[str, Tensor]
_LARGEST_CORRECTION = 0.01
_LEARNING_RATE = 1e-2


class Training(Protocol):
    def epoch(self) -> float:
        """One step of the optimiser. Returns the loss."""
        ...

    def prediction(self) -> Tensor:
        """Of the predicted input, by the model as it now is."""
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
        return self.values * (1 + _LARGEST_CORRECTION * self.linear(self.features).tanh())


class Imitation:
    """A model predicts one input, `solve` maps that to the outputs, and Adam brings those towards a target."""

    def __init__(self, model: nn.Module, solve: Callable[[Tensor], Tensor], target: Tensor) -> None:
        self.model = model
        self.solve = solve
        self.target = target
        self.optimiser = torch.optim.Adam(model.parameters(), lr=_LEARNING_RATE)

    def prediction(self) -> Tensor:
        return self.model()

    def epoch(self) -> float:
        self.optimiser.zero_grad()
        loss = (self.solve(self.model()) - self.target).square().mean()
        loss.backward()
        if not all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.model.parameters()):
            raise ValueError("the layer gave NaN or Inf in its solution or its gradient")
        self.optimiser.step()
        return loss.item()


class TrainingTask:
    """The base of `Family` that says how its layer is called and trained through."""

    predicted: ClassVar[str]
    """The input that an epoch learns to predict."""
    starts_from_outputs: ClassVar[bool] = False
    """Whether a warm start is given as earlier outputs. Otherwise a layer is told to start from its last call."""

    def predictor(self, values: Tensor) -> nn.Module:
        """The model of an epoch. It is trained through the layer to bring the solution towards a target."""
        return Correction(values)

    def cost_of_decisions(self, inputs: Tensors) -> Callable[[Tensor], Tensor] | None:
        """What each member's outputs cost if these are its true inputs, where standard form cannot tell that."""
        return None

    def call_layer(self, layer: nn.Module, inputs: Tensors, **options: Any) -> Tensor:
        return layer(*inputs.values(), **options)

    def caller(self, count: int) -> Callable[..., Tensor]:
        """`call_layer`, for a batch of this size."""
        return self.call_layer

    def make_training(self, layer: nn.Module, inputs: Tensors, target: Tensor, warm: bool) -> Training:
        fixed = {name: value.detach() for name, value in inputs.items()}
        model = self.predictor(fixed[self.predicted])
        call = self.caller(len(target))
        options = {"warm_start": True} if warm else {}
        return Imitation(model, lambda prediction: call(layer, fixed | {self.predicted: prediction}, **options), target)
