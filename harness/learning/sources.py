"""Where a race's examples and its model come from: a teacher, the user's own file, or a market."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...ipmo import RLinear
from ...problems.family import Family
from ...problems.standard import OF_THE_OBJECTIVE
from ..plan.portfolio import Portfolio
from .loop import Examples

FEATURES = "features"
_FEATURE_COUNT = 5
_TEACHER_WIDTH = 32
_ANCHORS = 8
_SHARPNESS = 1.5  # the spread of the scores, so that an example is mostly a mix of two or three anchors
_CALIBRATION_ROWS = 4096
_CONTEXTS = 256
_TRAINING_SHARE = 0.6
_VALIDATION_SHARE = 0.15


class Part(IntEnum):
    """Of the examples. The values enter the seeds."""

    TRAINING = 1
    VALIDATION = 2
    HELD_OUT = 3


class Split(NamedTuple):
    training: Examples
    judged: Examples


def inputs_by_member(family: Family, count: int) -> dict[str, Tensor]:
    """With a row for each member, also of an input that members share."""
    rows = family.shared_rows(count)
    batch = family.batch(count)
    return {name: torch.from_numpy(values[rows[name]] if name in rows else values) for name, values in batch.items()}


class ExampleSource(ABC):
    def __init__(self, family: Family, predicted: str) -> None:
        self.family = family
        self.predicted = predicted

    @abstractmethod
    def split(self, windows: int, seed: int, judged: Part, count: int) -> Split:
        """The seed chooses the training examples. The others are the same for every seed."""

    @abstractmethod
    def student(self, training: Examples) -> nn.Module: ...

    def blind(self, judged: Examples) -> Tensor:
        """A prediction that ignores the features."""
        true = judged.inputs[self.predicted]
        return true.mean(0).expand_as(true).contiguous()


class _Mixture(nn.Module):
    """A convex mix of values that the family has drawn, so that it stays within the input's domain."""

    anchors: Tensor

    def __init__(self, scores: nn.Module, anchors: Tensor) -> None:
        super().__init__()
        self.scores = scores
        self.register_buffer("anchors", anchors, persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        return _mixed(self.scores(features), self.anchors)


def _mixed(scores: Tensor, anchors: Tensor) -> Tensor:
    return torch.tensordot(scores.softmax(1), anchors, 1)


class Teacher(ExampleSource):
    """A network with a hidden layer scores the anchors, with noise. The student has only a linear layer for that."""

    def __init__(self, family: Family, predicted: str, noise: float) -> None:
        super().__init__(family, predicted)
        self.noise = noise
        # Other inputs vary only where no mix can make an instance infeasible.
        has_contexts = set(family.feeds[predicted]) <= OF_THE_OBJECTIVE
        drawn = inputs_by_member(family, _CONTEXTS if has_contexts else _ANCHORS)
        self.contexts = drawn if has_contexts else {name: values[:1] for name, values in drawn.items()}
        self.anchors = drawn[predicted][:_ANCHORS]
        if (self.anchors == self.anchors[0]).all():
            raise ValueError(
                f"a teacher mixes the first {_ANCHORS} values of {predicted}, and they are all the same; "
                "give the problem a sample in which they differ, or give --examples"
            )
        rng = np.random.default_rng([family.seed, 0])
        self.first = rng.standard_normal((_FEATURE_COUNT, _TEACHER_WIDTH)) / _FEATURE_COUNT**0.5
        self.offsets = rng.standard_normal(_TEACHER_WIDTH)
        self.second = rng.standard_normal((_TEACHER_WIDTH, _ANCHORS))
        usual = self._scores(rng.standard_normal((_CALIBRATION_ROWS, _FEATURE_COUNT)))
        self.mean = usual.mean(0)
        self.spread = usual.std(0)

    def _scores(self, features: np.ndarray) -> np.ndarray:
        return np.tanh(features @ self.first + self.offsets) @ self.second

    def _draw(self, count: int, part: Part, seed: int = 0) -> Examples:
        rng = np.random.default_rng([self.family.seed, part, seed])
        features = rng.standard_normal((count, _FEATURE_COUNT))
        scores = (self._scores(features) - self.mean) / self.spread
        scores += self.noise * rng.standard_normal(scores.shape)
        rows = torch.from_numpy(rng.integers(len(self.contexts[self.predicted]), size=count))
        inputs = {name: values[rows] for name, values in self.contexts.items()}
        inputs[self.predicted] = _mixed(torch.from_numpy(_SHARPNESS * scores), self.anchors)
        return Examples(torch.from_numpy(features), inputs)

    def split(self, windows: int, seed: int, judged: Part, count: int) -> Split:
        return Split(self._draw(windows, Part.TRAINING, seed), self._draw(count, judged))

    def student(self, training: Examples) -> nn.Module:
        return _Mixture(nn.Linear(_FEATURE_COUNT, _ANCHORS), self.anchors.clone())


class _StandardisedLinear(nn.Module):
    """It starts at the mean of the targets."""

    centre: Tensor
    scale: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, features: Tensor, targets: Tensor) -> None:
        super().__init__()
        flat = features.flatten(1)
        scale = flat.std(0, correction=0)
        self.register_buffer("centre", flat.mean(0))
        self.register_buffer("scale", scale.where(scale > 0, 1.0))
        self.register_buffer("mean", targets.mean(0))
        self.register_buffer("spread", targets.std(0, correction=0))
        self.linear = nn.Linear(flat.shape[1], targets[0].numel())
        for parameter in self.linear.parameters():
            parameter.data *= 0.1

    def forward(self, features: Tensor) -> Tensor:
        moves = self.linear((features.flatten(1) - self.centre) / self.scale)
        return self.mean + self.spread * moves.view(-1, *self.mean.shape)


class OwnExamples(ExampleSource):
    """The rows are split in their order, so that the model is judged on later ones than it learns from."""

    def __init__(self, family: Family, predicted: str, arrays: dict[str, np.ndarray]) -> None:
        super().__init__(family, predicted)
        shapes = {name: values.shape[1:] for name, values in family.batch(1).items()}
        lacking = [name for name in (FEATURES, *shapes) if name not in arrays]
        if lacking:
            raise ValueError(f"the examples lack {', '.join(lacking)}; they have {', '.join(arrays) or 'no array'}")
        features = np.atleast_1d(arrays[FEATURES]).astype(float)
        rows = len(features)
        inputs = {}
        for name, values in arrays.items():
            if name in shapes:
                values = values.astype(float)
                if name != predicted and values.shape == shapes[name]:
                    values = np.broadcast_to(values, (rows, *values.shape))
            wanted = (rows, *shapes.get(name, values.shape[1:]))
            if values.shape != wanted:
                raise ValueError(f"{name} in the examples must have shape {wanted}, got {values.shape}")
            inputs[name] = torch.from_numpy(values.astype(float if values.dtype.kind == "f" else np.int64))
        del inputs[FEATURES]
        self.examples = Examples(torch.from_numpy(features[:, None] if features.ndim == 1 else features), inputs)

    def split(self, windows: int, seed: int, judged: Part, count: int) -> Split:
        rows = len(self.examples.features)
        first = round(_TRAINING_SHARE * rows)
        second = round((_TRAINING_SHARE + _VALIDATION_SHARE) * rows)
        if windows > first or not first < second < rows:
            raise ValueError(
                f"the examples have {rows} rows, of which {first} are for training, and --windows is {windows}"
            )
        chosen = np.sort(np.random.default_rng(seed).choice(first, windows, replace=False))
        others = np.arange(first, second) if judged is Part.VALIDATION else np.arange(second, rows)
        return Split(self.examples.take(chosen), self.examples.take(others[:count]))

    def student(self, training: Examples) -> nn.Module:
        return _StandardisedLinear(training.features, training.inputs[self.predicted])


class MarketWindows(ExampleSource):
    """IPMO's own task: RLinear forecasts returns from their history. It is judged on the windows that it learns."""

    family: Portfolio  # pyright: ignore[reportIncompatibleVariableOverride]

    def split(self, windows: int, seed: int, judged: Part, count: int) -> Split:
        family = self.family.with_seed(seed)
        cut = family.windows(windows)
        inputs = inputs_by_member(family, windows) | {self.predicted: torch.from_numpy(cut.future)}
        examples = Examples(torch.from_numpy(cut.history), inputs)
        return Split(examples, examples)

    def student(self, training: Examples) -> nn.Module:
        return RLinear(self.family.n_assets, self.family.horizon)

    def blind(self, judged: Examples) -> Tensor:
        return torch.zeros_like(judged.inputs[self.predicted])
