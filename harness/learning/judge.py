"""Judges trainings, off the clock and in a process of its own: regret by exact solves, and gradients by the oracle."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...layers import ConvergenceError, make_layer
from ...problems.dataset import Content
from ..cell import Cell
from ..measure.accuracy import as_array, measure_errors
from ..oracle import OracleError, Reference, family_reference
from .loop import Examples, Loss, predict
from .runner import Checkpoint, Probe
from .task import SEARCH, Draw, Exercise, Task

EXACT_LAYER = "kkt"
_LEAST_GAP = 1e-9  # of the losses' size, between the best decisions and the blind ones


class Quality(NamedTuple):
    loss: float
    regret: float
    """The loss beyond that of the best decisions, as a share of the same for a prediction that ignores the features."""


class _Yardstick(NamedTuple):
    examples: Examples
    loss: Loss
    best: float
    blind: float


class Judge:
    def __init__(self, task: Task, cell: Cell, data: Content) -> None:
        torch.set_num_threads(cell.threads)
        self.exercise = Exercise(task, cell, data)
        self.exact = make_layer(EXACT_LAYER, self.exercise.family.layer_spec)
        self.split = functools.lru_cache(maxsize=2)(self.exercise.split)
        self._yardstick = functools.lru_cache(maxsize=2)(self._new_yardstick)
        self.best_in_training = functools.lru_cache(maxsize=2)(lambda draw: self._best(self.split(draw).training))

    @torch.no_grad()
    def _decide(self, prediction: Tensor, examples: Examples) -> Tensor:
        return self.exercise.decide(self.exact, prediction, examples)

    def _best(self, examples: Examples) -> Tensor:
        try:
            return self._decide(examples.inputs[self.exercise.predicted], examples)
        except ConvergenceError as error:
            raise ValueError(f"an example cannot be solved with its true inputs: {error}") from error

    def _new_yardstick(self, draw: Draw) -> _Yardstick:
        examples = self.split(draw).judged
        decisions = self._best(examples)
        _, loss = self.exercise.loss_on(examples, decisions)
        best = float(loss(decisions).mean())
        blind = float(loss(self._decide(self.exercise.source.blind(examples), examples)).mean())
        if not blind - best > _LEAST_GAP * abs(blind):
            raise ValueError(
                f"there is nothing to learn: the loss is {best:.6g} with the true {self.exercise.predicted}, "
                f"and {blind:.6g} with a guess that ignores the features"
            )
        return _Yardstick(examples, loss, best, blind)

    def described(self) -> dict[str, str]:
        """The task in words. It raises a ValueError if the task cannot be raced."""
        training = self.split(SEARCH).training
        self._yardstick(Draw(0))
        predict(self.exercise.student(SEARCH, training), training, self.exercise.predicted)
        words, _ = self.exercise.loss_on(training, self.best_in_training(SEARCH))
        return {"predicted": self.exercise.predicted, "loss_is": words}

    @torch.no_grad()
    def qualities(self, draw: Draw, checkpoints: Sequence[Checkpoint]) -> tuple[list[Quality], str]:
        """They end at a model whose prediction cannot be solved, and the words then say why."""
        examples, loss, best, blind = self._yardstick(draw)
        model = self.exercise.student(draw, self.split(draw).training).eval()
        found = []
        for checkpoint in checkpoints:
            model.load_state_dict(checkpoint.state)
            try:
                decisions = self._decide(predict(model, examples, self.exercise.predicted), examples)
            except (ConvergenceError, ValueError) as error:
                return found, f"after epoch {checkpoint.epoch}, a prediction could not be solved: {error}"
            value = float(loss(decisions).mean())
            found.append(Quality(value, (value - best) / (blind - best)))
        return found, ""

    def _reference(self, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> Reference:
        family = self.exercise.family
        own = family.own_reference(inputs, cotangent)
        return own if isinstance(own, Reference) else family_reference(family, inputs, cotangent)

    def gradient_error(self, draw: Draw, probe: Probe) -> float | None:
        """Of the worst member that has a certified gradient, for the cotangent that training gave it."""
        exercise = self.exercise
        training = self.split(draw).training.to(getattr(torch, exercise.cell.dtype))
        known = {name: as_array(values) for name, values in exercise.layer_inputs(training).items()}
        errors = []
        for member in range(len(probe.prediction)):
            own = Probe(*(values[[member]] for values in probe))
            inputs = {name: values[[member]] for name, values in known.items()} | {exercise.predicted: own.prediction}
            try:
                reference = self._reference(inputs, own.cotangent)
            except OracleError:
                continue
            errors.append(
                measure_errors(reference, own.decisions, {exercise.predicted: own.gradient})["gradient_error"]
            )
        return max((error for error in errors if not np.isnan(error)), default=None)
