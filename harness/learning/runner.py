"""One training through one layer, against the clock. It runs in a process of its own, and judges nothing."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...layers import LayerUnavailableError, make_layer
from ...layers.interface import devices
from ...layers.interface.base import BaseLayer
from ...problems.dataset import Content
from ..cell import Cell
from ..jobs.code import loaded_modules
from ..jobs.load import LoadMeter
from ..measure.accuracy import as_array
from ..workload import differentiable_inputs, require_warm_start
from .loop import TWO_STAGE, Epoch, Examples, Lesson, train
from .task import Draw, Exercise, Task

_MOST_CHECKPOINTS = 100
_PROBED_MEMBERS = 4


class TrainingPlan(NamedTuple):
    cell: Cell
    draw: Draw
    learning_rate: float


class Probe(NamedTuple):
    """The first members of an epoch, as the layer met them."""

    prediction: np.ndarray
    decisions: np.ndarray
    cotangent: np.ndarray
    gradient: np.ndarray


class Checkpoint(NamedTuple):
    epoch: int
    seconds: float
    state: dict[str, Tensor]
    """Of the model, after that epoch."""
    probe: Probe | None = None


class Trained(NamedTuple):
    checkpoints: list[Checkpoint]
    failure: str
    """Why it stopped early, if the layer or the loss failed."""
    other_load: float
    loaded: list[str]


class _Decider:
    """A warm one starts each epoch but the first from the last one's answers."""

    def __init__(self, exercise: Exercise, layer: nn.Module) -> None:
        self.exercise = exercise
        self.layer = layer
        self.start: Tensor | bool | None = None

    def __call__(self, prediction: Tensor, examples: Examples) -> Tensor:
        options = {} if self.start is None else {"warm_start": self.start}
        decisions = self.exercise.decide(self.layer, prediction, examples, **options)
        if self.exercise.cell.is_warm:
            self.start = getattr(self.layer, "takes_warm_start", False) or decisions.detach()
        return decisions


def _layer(exercise: Exercise) -> nn.Module | None:
    cell = exercise.cell
    if cell.layer == TWO_STAGE:
        return None
    family = exercise.family
    layer = make_layer(cell.layer_name, family.layer_spec, tol=cell.tol).to(cell.device)
    if cell.is_warm:
        require_warm_start(layer, family)
    if not differentiable_inputs(layer, [exercise.predicted], family.feeds):
        raise LayerUnavailableError(f"it gives no gradient to {exercise.predicted}")
    return layer


def _state(model: nn.Module) -> dict[str, Tensor]:
    return {name: values.to("cpu", copy=True) for name, values in model.state_dict().items()}


def _probe(epoch: Epoch, members: int) -> Probe | None:
    if epoch.decisions is None or epoch.decisions.grad is None:
        return None
    gradient = torch.zeros_like(epoch.prediction) if epoch.prediction.grad is None else epoch.prediction.grad
    tensors = (epoch.prediction, epoch.decisions, epoch.decisions.grad, gradient)
    return Probe(*(as_array(values[:members]).copy() for values in tensors))


def run_training(task: Task, plan: TrainingPlan, data: Content, best: Tensor, seconds: float) -> Trained:
    """For the cell's epochs, or until it has had `seconds`. `best` are the exact decisions on its examples."""
    cell, draw, learning_rate = plan
    torch.set_num_threads(cell.threads)
    form = (devices.require_device(cell.device), getattr(torch, cell.dtype))
    exercise = Exercise(task, cell, data)
    training = exercise.split(draw).training
    examples = training.to(*form)
    lesson = Lesson(examples, exercise.loss_on(examples, best.to(*form))[1], learning_rate)
    layer = _layer(exercise)

    def clock() -> float:
        return time.perf_counter() - getattr(layer, "untimed_s", 0.0)

    def epochs(model: nn.Module) -> Iterator[Epoch]:
        decide = None if layer is None else _Decider(exercise, layer)
        return train(model, exercise.predicted, decide, itertools.repeat(lesson, cell.epochs), clock)

    next(epochs(exercise.student(draw, training).to(*form)))  # what a first call sets up is off the clock
    if isinstance(layer, BaseLayer):
        layer.checks_answers = False

    model = exercise.student(draw, training).to(*form)
    checkpoints = [Checkpoint(0, 0.0, _state(model))]
    stride = math.ceil(cell.epochs / _MOST_CHECKPOINTS)
    failure = ""
    meter = LoadMeter()
    try:
        for count, epoch in enumerate(epochs(model), 1):
            is_last = count == cell.epochs or epoch.seconds > seconds
            if is_last or count % stride == 0:
                probe = _probe(epoch, cell.checked or _PROBED_MEMBERS)
                checkpoints.append(Checkpoint(count, epoch.seconds, _state(model), probe))
            if is_last:
                break
    except Exception as error:  # the curve so far is a result too
        failure = f"{type(error).__name__}: {' '.join(str(error).split())}"
    return Trained(checkpoints, failure, meter.share_of_others(), loaded_modules())
