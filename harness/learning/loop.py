"""The training loop of `curves` and `planted`: a model predicts one input of a layer, and learns by Adam."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...layers.interface import devices

TWO_STAGE = "two-stage"
"""Training on the prediction's squared error, with no layer."""
_ADAM_EPS = 1e-12  # the usual one rivals a portfolio's gradients

Loss = Callable[[Tensor], Tensor]
"""From a batch of decisions to each one's loss."""
Decide = Callable[[Tensor, "Examples"], Tensor]
"""From a prediction for some examples to the decisions."""


class Examples(NamedTuple):
    features: Tensor
    inputs: dict[str, Tensor]
    """The true inputs of the layer, and anything else that the loss reads. Each has a row for each example."""

    def to(self, *form: Any) -> "Examples":
        """Floating-point tensors go to this type or device."""

        def moved(values: Tensor) -> Tensor:
            return values.to(*form) if values.is_floating_point() else values.to(torch.empty(0).to(*form).device)

        return Examples(moved(self.features), {name: moved(values) for name, values in self.inputs.items()})

    def take(self, rows: Any) -> "Examples":
        return Examples(self.features[rows], {name: values[rows] for name, values in self.inputs.items()})


class Lesson(NamedTuple):
    """What one epoch trains on."""

    examples: Examples
    loss: Loss
    learning_rate: float


class Epoch(NamedTuple):
    """Each tensor's `grad` is the one that this epoch learnt from."""

    seconds: float
    """Of all training so far."""
    prediction: Tensor
    decisions: Tensor | None


def predict(model: nn.Module, examples: Examples, predicted: str) -> Tensor:
    prediction = model(examples.features)
    wanted = examples.inputs[predicted].shape
    if prediction.shape != wanted:
        raise ValueError(f"the model must predict {predicted} in shape {tuple(wanted)}, got {tuple(prediction.shape)}")
    return prediction


def train(
    model: nn.Module,
    predicted: str,
    decide: Decide | None,
    lessons: Iterable[Lesson],
    clock: Callable[[], float] = time.perf_counter,
) -> Iterator[Epoch]:
    """A step for each lesson. Without `decide`, it is two-stage. The clock stands while the caller has an epoch."""
    optimiser = torch.optim.Adam(model.parameters(), eps=_ADAM_EPS)
    seconds = 0.0
    for examples, loss, learning_rate in lessons:
        optimiser.param_groups[0]["lr"] = learning_rate
        start = clock()
        optimiser.zero_grad()
        prediction = predict(model, examples, predicted)
        prediction.retain_grad()
        if decide is None:
            decisions = None
            mean = (prediction - examples.inputs[predicted]).square().mean()
        else:
            decisions = decide(prediction, examples)
            if not decisions.requires_grad:
                raise ValueError(f"the layer gives no gradient to {predicted}")
            decisions.retain_grad()
            mean = loss(decisions).mean()
        mean.backward()
        if not (mean.isfinite() and (prediction.grad is None or prediction.grad.isfinite().all())):
            raise ValueError("the loss or its gradient has NaN or Inf")
        optimiser.step()
        devices.synchronise(prediction.device)
        seconds += clock() - start
        yield Epoch(seconds, prediction, decisions)
