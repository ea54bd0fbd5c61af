"""One side of a paired comparison, in its own process.

It is loaded by its path into any revision's environment, so it uses only what the first release has.
"""

# The imports are absolute, since they are of whichever revision is on the path.
# pyright: reportMissingImports=false

import importlib
import re
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from layerbench.harness.profiles import asv_cell
from layerbench.harness.workload import Workload
from layerbench.layers import LayerUnavailableError
from layerbench.layers.registry import find_factory

Fields = dict[str, Any]
_TURN_SECONDS = 0.015
_QUICK_SECONDS = 10 * _TURN_SECONDS


class LackingError(Exception):
    """This revision lacks the layer or the family whose name is the message."""


def _is_absent(name: str) -> bool:
    """Of `module:attribute`. A module that is there and fails to load is not absent: it is broken."""
    module, _, attribute = name.partition(":")
    try:
        return not hasattr(importlib.import_module(module), attribute)
    except ModuleNotFoundError as error:
        return f"{module}.".startswith(f"{error.name}.")


def _require_present(layer: str, problem: str) -> None:
    layer = layer.partition("+")[0].partition("@")[0]
    for name in (layer, problem):
        if re.fullmatch(r"[\w.]+:[^\W\d]\w*", name) and _is_absent(name):
            raise LackingError(name)
    if ":" not in layer:
        try:
            find_factory(layer)
        except ValueError as error:
            raise LackingError(layer) from error


def _medians(sample: Callable[[], list[float]]) -> list[float]:
    """Repeat for a moment. A quick first repeat only wakes the threads and fills the caches."""
    samples = [sample()]
    if sum(samples[0]) < _QUICK_SECONDS:
        samples = [sample()]
        while sum(map(sum, samples)) < _TURN_SECONDS:
            samples.append(sample())
    return [statistics.median(column) for column in zip(*samples, strict=True)]


class Contestant:
    def __init__(self, arguments: Fields, identity: Fields, data: object, cotangent: np.ndarray | None) -> None:
        """`arguments` are for `Cell.of`. The cell of a revision without that has the fields of `identity`."""
        _require_present(arguments["layer"], arguments["problem"])
        cell_type = type(asv_cell("mdfp", 1, 1, "quadratic", "cpu"))
        try:
            cell = cell_type.of(**arguments) if hasattr(cell_type, "of") else cell_type(**identity)
        except (TypeError, ValueError) as error:
            raise LayerUnavailableError(f"this revision does not know the cell: {error}") from error
        torch.set_num_threads(cell.threads)
        self.workload = Workload(cell, data)
        self.clock = getattr(self.workload, "clock", time.perf_counter)
        if cotangent is not None and cotangent.shape[1:] == self.workload.cotangent.shape[1:]:
            self._adopt(cotangent, cell.windows)

    def _adopt(self, cotangent: np.ndarray, members: int) -> None:
        """A member that the oracle did not check must add nothing to the gradient of a shared input."""
        workload = self.workload
        family = getattr(workload, "family", None)
        if hasattr(family, "shared_rows") and workload.family.shared_rows(members):
            workload.cotangent = torch.zeros_like(workload.cotangent)
        else:
            workload.cotangent = workload.cotangent.clone()
        workload.cotangent[: len(cotangent)] = torch.from_numpy(cotangent)

    def answer(self) -> tuple[Any, dict[str, Any], dict[str, float]]:
        """The weights and the gradients, as arrays, and the norm of each input. It is also the warm-up."""
        weights = self.workload.forward()
        self.workload.layer.checks_answers = False  # our own check of a peer is not the peer's time
        names = getattr(self.workload, "wanted", ("forecast", "covariance", "holdings"))
        arrays = [
            part if part is None else part.detach().cpu().double().numpy()
            for part in (weights, *self.workload.backward(weights))
        ]
        norms = {name: float(value.detach().norm()) for name, value in getattr(self.workload, "tensors", {}).items()}
        return arrays[0], dict(zip(names, arrays[1:], strict=True)), norms

    def _pass(self) -> list[float]:
        start = self.clock()
        weights = self.workload.forward()
        middle = self.clock()
        self.workload.backward(weights)
        return [middle - start, self.clock() - middle]

    def _epoch(self) -> list[float]:
        start = self.clock()
        self.workload.epoch()
        return [self.clock() - start]

    def turn(self, with_epoch: bool) -> dict[str, float]:
        forward, backward = _medians(self._pass)
        times = {"forward": forward, "backward": backward, "both": forward + backward}
        if with_epoch and getattr(self.workload, "trains", True):
            (times["epoch"],) = _medians(self._epoch)
        return times

    def modules(self) -> list[str]:
        return list(sys.modules)
