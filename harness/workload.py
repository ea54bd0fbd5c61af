"""The work that is timed. The command line, asv and pytest-benchmark all time these methods."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import LayerUnavailableError, QPLayer, make_layer
from ..layers.interface import devices
from ..layers.interface.base import BaseLayer
from ..problems.dataset import Content
from ..problems.family import Family
from ..problems.standard import PARTS
from .cell import Cell
from .measure.accuracy import measure_errors
from .oracle import OracleError, Reference, family_reference
from .oracle.own_model import require_agreement

_CHECKED_AGAINST_THE_MODEL = 2  # members; a model that is misread is misread for all


def cell_reference(cell: Cell, returns: Content = None) -> Reference:
    """Has the oracle solve a cell's inputs as the layer gets them, that is, after any rounding to float32.

    Args:
        cell, returns: As for a `Workload`.

    Returns:
        The `Reference` of the members that the cell checks.

    Raises:
        OracleError: An answer could not be certified.

    Example:
        >>> cell_reference(Cell.of("kkt", "projection", variables=5, windows=2)).weights.shape
        (2, 5)
    """
    return reference_of(cell, cell.family.on_data(returns))


def reference_of(cell: Cell, family: Family, balanced: bool = False, seconds: float = math.inf) -> Reference:
    """Unless the cell says how many members to check, this stops before one that would take it past `seconds`."""
    batch = family.batch(cell.windows)
    cotangents = family.draw_cotangent(cell.windows)
    shared = family.shared_rows(cell.windows)
    members = []
    start = time.monotonic()
    for b in range(cell.checked_windows):
        expected_end = (time.monotonic() - start) * (b + 1) / max(b, 1)
        if b > 0 and cell.checked is None and expected_end > seconds:
            break
        inputs = {}
        for name, values in batch.items():
            row = shared[name][b] if name in shared else b
            inputs[name] = values[[row]].astype(cell.dtype)
        cotangent = cotangents[b : b + 1].astype(cell.dtype)
        try:
            own = family.own_reference(inputs, cotangent)
            members.append(own or family_reference(family, inputs, cotangent, balanced))
            if b < _CHECKED_AGAINST_THE_MODEL:
                require_agreement(family, inputs, members[-1])
        except OracleError as error:
            raise type(error)(f"batch index {b}: {error}" if cell.windows > 1 else error) from None
    return Reference.joined(members).summed({name: rows for name, rows in shared.items() if name in family.learned})


def differentiable_inputs(layer: nn.Module, names: Collection[str], feeds: Mapping[str, tuple[str, ...]]) -> list[str]:
    """Those of the inputs that reach only parts of standard form that the layer differentiates."""
    return [name for name in names if set(feeds[name]) <= set(getattr(layer, "differentiates", PARTS))]


def require_warm_start(layer: nn.Module, family: Family) -> None:
    takes_outputs = family.starts_from_outputs and not isinstance(layer, QPLayer)
    if not (takes_outputs or getattr(layer, "takes_warm_start", False)):
        raise LayerUnavailableError("it takes no warm start")


class Workload:
    """A cell's layer and data, with `forward`, `backward` and `epoch`. Each returns once the device has finished.

    Args:
        cell: What to run.
        returns: The content of the cell's dataset, such as a market's returns. A generated family needs none.
        only: If given, only these inputs get a gradient.

    Raises:
        LayerUnavailableError: The layer cannot run on this machine or this problem.

    Example:
        >>> workload = Workload(Cell.of("kkt", "projection", variables=5, windows=2))
        >>> workload.backward(workload.forward())[0].shape
        torch.Size([2, 5])
    """

    def __init__(self, cell: Cell, returns: Content = None, only: Collection[str] | None = None) -> None:
        self.cell = cell
        self.device = devices.require_device(cell.device)
        self.family = family = cell.family.on_data(returns)
        self.layer = make_layer(cell.layer_name, family.layer_spec, tol=cell.tol).to(self.device)
        if cell.is_warm:
            require_warm_start(self.layer, family)
        inputs = family.batch(cell.windows)
        self.differentiable = differentiable_inputs(self.layer, inputs, family.feeds)
        unwanted = set(family.feeds) - set(family.learned)
        self.wanted = [name for name in self.differentiable if name not in unwanted and (only is None or name in only)]
        dtype = getattr(torch, cell.dtype)
        self.tensors = self._as_tensors(inputs)
        self.cotangent = torch.from_numpy(family.draw_cotangent(cell.windows)).to(self.device, dtype)
        self.options = {}
        self._call = family.caller(cell.windows)
        torch.manual_seed(cell.seed)
        self.trainer: Any = family.make_training(self.layer, self.tensors, self.cotangent, cell.is_warm)

    def _as_tensors(self, inputs: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
        dtype = getattr(torch, self.cell.dtype)
        return {
            name: torch.from_numpy(batch).to(self.device, dtype).requires_grad_(name in self.wanted)
            for name, batch in inputs.items()
        }

    def rehearsal(self) -> Callable[[], None]:
        """Both passes on another batch. A layer that keeps something of it is then wrong on the one that is judged."""
        tensors = self._as_tensors(self.family.other_batch(self.cell.windows))

        def rehearse() -> None:
            with suppress(Exception):  # these may have no solution; a fault of the layer's shows on the judged batch
                weights = self._call(self.layer, tensors)
                self._finish()
                self._gradients(weights, tensors, retain_graph=False)

        return rehearse

    @property
    def trains(self) -> bool:
        """Whether the input that an epoch predicts has a gradient."""
        return self.family.predicted in self.wanted

    def adopt(self, reference: Reference) -> None:
        """Differentiate the reference's loss. A member that it does not check adds nothing to a shared input."""
        # A new tensor, since the epoch keeps the first as its target.
        self.cotangent = torch.zeros_like(self.cotangent) if reference.shared_rows else self.cotangent.clone()
        self.cotangent[: len(reference.cotangent)] = torch.from_numpy(reference.cotangent)

    def clock(self) -> float:
        """Seconds, less those that the layer says were not its own."""
        return time.perf_counter() - getattr(self.layer, "untimed_s", 0.0)

    def _finish(self) -> None:
        """Only the first call, which is the warm-up, pays for our own check of a peer's answer."""
        devices.synchronise(self.device)
        if isinstance(self.layer, BaseLayer) and self.layer.checks_answers:
            self.layer.checks_answers = False

    def epoch(self) -> float:
        """Predictor, layer, loss, backward pass and Adam step. Returns the loss."""
        loss = self.trainer.epoch()
        self._finish()
        return loss

    def forward(self) -> Tensor:
        weights = self._call(self.layer, self.tensors, **self.options)
        self._finish()
        return weights

    def backward(self, weights: Tensor, retain_graph: bool = False) -> tuple[Tensor | None, ...]:
        """The gradients of the `wanted` inputs."""
        return self._gradients(weights, self.tensors, retain_graph)

    def _gradients(
        self, weights: Tensor, tensors: Mapping[str, Tensor], retain_graph: bool
    ) -> tuple[Tensor | None, ...]:
        if not self.wanted:
            return ()
        leaves = [tensors[name] for name in self.wanted]
        gradients = torch.autograd.grad(weights, leaves, self.cotangent, retain_graph, allow_unused=True)
        devices.synchronise(self.device)
        return gradients

    @torch.no_grad()
    def predicted(self) -> Tensor:
        return self.trainer.prediction()

    @torch.no_grad()
    def start_warm(self, change: Tensor) -> None:
        """Let `forward` start from the answer to a prediction that differs from its own by `change`."""
        name = self.family.predicted
        moved = self.tensors | {name: self.tensors[name] - change}
        outputs = self._call(self.layer, moved)
        self.options = {"warm_start": outputs if self.family.starts_from_outputs else True}

    def errors(self, reference: Reference, weights: Tensor, gradients: tuple[Tensor | None, ...]) -> dict[str, float]:
        return measure_errors(reference, weights, dict(zip(self.wanted, gradients, strict=True)))
