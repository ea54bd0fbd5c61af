"""What is learnt in a race: which input is predicted, from what, by which model, and on which loss."""

import hashlib
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...layers.registry import import_object, outside_module
from ...problems.dataset import Content
from ...problems.validation import require_count, require_number
from ..cell import Cell
from ..plan.portfolio import covariance_in
from . import losses
from .loop import Examples, Loss
from .sources import ExampleSource, MarketWindows, OwnExamples, Part, Split, Teacher

_SEARCH_SEED = 1_000_003  # beyond those of the race


def read_examples(path: Path) -> dict[str, np.ndarray]:
    """Pickles are refused, so reading runs no code."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
    except (ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} must be a file of named arrays of numbers, as numpy.savez writes it") from error
    for name, values in arrays.items():
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
            raise ValueError(f"{name} in {path} must hold real numbers")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} in {path} has NaN or Inf")
    return arrays


@dataclass(frozen=True)
class Task:
    """The examples are a market's windows, or the user's own, or else a teacher's."""

    is_of_a_market: bool = False
    examples: Mapping[str, np.ndarray] | None = field(default=None, repr=False)
    predicted: str | None = None
    loss: str | None = None
    model: str | None = None
    """Each of these two is `module:function`."""
    noise: float = 0.2
    held_out: int = 256
    target: float = 0.5

    def __post_init__(self) -> None:
        require_number("--noise", self.noise)
        require_count("--held-out", self.held_out, least=2, most=100_000)
        require_number("--target", self.target, positive=True)
        for flag, name in (("--loss", self.loss), ("--model", self.model)):
            if name is not None and (":" not in name or not callable(import_object(name))):
                raise ValueError(f"{flag} must name a function, as module:function; got {name!r}")

    @property
    def modules(self) -> tuple[str, ...]:
        return tuple(filter(None, (outside_module(name) for name in (self.loss, self.model) if name)))

    @property
    def identity(self) -> dict[str, Any]:
        """What must stay the same for a race to resume, where it differs from IPMO's own task."""
        found = {
            name: value for name, value in vars(self).items() if value is not None and value != getattr(Task, name)
        }
        if self.examples is not None:
            contents = (f"{name}{values.shape}".encode() + values.tobytes() for name, values in self.examples.items())
            found["examples"] = hashlib.sha256(b"".join(contents)).hexdigest()[:16]
        if not found.pop("is_of_a_market", False):
            found["judged_on"] = "held-out examples"
        return found


class Draw(NamedTuple):
    """One choice of the training examples and of the model's start."""

    repeat: int | None
    """None for the one on which learning rates are tried."""

    @property
    def part(self) -> Part:
        return Part.VALIDATION if self.repeat is None else Part.HELD_OUT

    def seed(self, cell: Cell) -> int:
        return cell.seed + (_SEARCH_SEED if self.repeat is None else self.repeat)


SEARCH = Draw(None)


class Exercise:
    """A task on a cell's problem. Each process that needs one builds its own, and all are alike."""

    def __init__(self, task: Task, cell: Cell, data: Content) -> None:
        self.task = task
        self.cell = cell
        self.family = cell.family.on_data(data)
        self.names = list(self.family.batch(1))
        self.predicted = task.predicted or self.family.predicted
        if self.predicted not in self.names:
            raise ValueError(f"--predicted must be one of {', '.join(self.names)}, got {self.predicted!r}")
        self.source = self._source()

    def _source(self) -> ExampleSource:
        if self.task.is_of_a_market:
            return MarketWindows(self.family, self.predicted)
        if self.task.examples is not None:
            return OwnExamples(self.family, self.predicted, dict(self.task.examples))
        return Teacher(self.family, self.predicted, self.task.noise)

    def split(self, draw: Draw) -> Split:
        return self.source.split(self.cell.windows, draw.seed(self.cell), draw.part, self.task.held_out)

    def student(self, draw: Draw, training: Examples) -> nn.Module:
        """In float64, on the host."""
        torch.manual_seed(draw.seed(self.cell))
        if self.task.model is None:
            return self.source.student(training).double()
        model = import_object(self.task.model)(training.features, training.inputs[self.predicted])
        if not isinstance(model, nn.Module):
            raise ValueError(f"{self.task.model} must return a torch.nn.Module, got {type(model).__name__}")
        return model.double()

    def layer_inputs(self, examples: Examples) -> dict[str, Tensor]:
        return {name: examples.inputs[name] for name in self.names}

    def decide(self, layer: nn.Module, prediction: Tensor, examples: Examples, **options: Any) -> Tensor:
        return self.family.call_layer(layer, self.layer_inputs(examples) | {self.predicted: prediction}, **options)

    def loss_on(self, examples: Examples, best: Tensor) -> tuple[str, Loss]:
        """What it is, in words, and the loss. `best` are the exact decisions from the true inputs."""
        if self.task.loss is not None:
            return self.task.loss, losses.own_loss(import_object(self.task.loss), examples.inputs)
        inputs = self.layer_inputs(examples)
        if isinstance(self.source, MarketWindows):
            spec = self.source.family.layer_spec
            return "IPMO's decision loss", losses.ipmo_loss(spec, inputs["forecast"], covariance_in(inputs))
        cost = self.family.cost_of_decisions(inputs) or losses.true_objective(self.family, self.predicted, inputs)
        if cost is not None:
            return "the decision's true cost", cost
        return "the squared distance from the best decision", losses.squared_distance(best)
