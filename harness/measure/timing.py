"""Times one cell and measures its errors. It runs in the cell's own process."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from ...layers import SolveInfo
from ...layers.interface.base import BaseLayer
from ...problems.dataset import Content
from ..cell import Cell
from ..jobs.code import loaded_modules
from ..jobs.environment import timing_variables
from ..jobs.load import LoadMeter, present_load
from ..oracle import Reference
from ..verdicts.noise import MOST_LOAD, Quartiles, is_noisy, is_spread
from ..workload import Workload
from .accuracy import describe_instances
from .convergence import trace_convergence
from .memory import DeviceMemoryMeter, MemoryMeter

Value = TypeVar("Value")
_MOST_REPEATS = 200
_MOST_MEASUREMENTS = 3
_SECONDS_TO_TRACE = 10


def _timed(function: Callable[[], Value], clock: Callable[[], float] = time.perf_counter) -> tuple[float, Value]:
    start = clock()
    value = function()
    return clock() - start, value


def _summary(name: str, samples: list[float]) -> dict[str, Any]:
    low, median, high = (float(value) for value in np.percentile(samples, (25, 50, 75)))
    return {f"{name}_s": median, f"{name}_q25_s": low, f"{name}_q75_s": high}


def _layer_report(workload: Workload) -> dict[str, Any]:
    layer = workload.layer
    report = {"solves_on_host": getattr(layer, "solves_on_host", None), "general": getattr(layer, "is_general", False)}
    build_s = getattr(layer, "build_s", None)
    if build_s is not None:
        report["build_s"] = build_s
    if workload.differentiable != list(workload.tensors):
        report["differentiates_only"] = " ".join(workload.differentiable) or "nothing"
    module = getattr(getattr(layer, "backend", None), "module", None)
    if module is not None:
        report["backend_version"] = getattr(sys.modules.get(module.partition(".")[0]), "__version__", None)
    for prefix, info in (("", getattr(layer, "info", None)), ("backward_", getattr(layer, "backward_info", None))):
        if isinstance(info, SolveInfo):
            report[f"{prefix}solver"] = info.solver
            report[f"{prefix}iterations"] = None if info.iterations is None else float(info.iterations.double().mean())
            report[f"{prefix}residual"] = float(info.residual.max().nan_to_num())
            report[f"{prefix}converged"] = float(info.converged.double().mean())
    return report


class _Sampler:
    def __init__(self, workload: Workload, reference: Reference | None) -> None:
        self.workload = workload
        self.reference = reference
        self.samples: dict[str, list[float]] = {}
        self.errors: dict[str, float] = {}
        self.times_epochs = workload.trains and workload.cell.epochs > 0
        self._has_trained = False

    def epoch(self) -> None:
        workload = self.workload
        if not self._has_trained:  # the optimiser sets itself up
            workload.epoch()
            self._has_trained = True
        before = workload.predicted() if workload.cell.is_warm else None
        self.samples["epoch"].append(_timed(workload.epoch, workload.clock)[0])
        if before is not None:  # the next pass starts as far from its answer as this epoch moved the forecast
            workload.start_warm(workload.predicted() - before)

    def repeat(self, checked: bool) -> None:
        """A pass of the layer alone, and an epoch. The first pass is so on a batch that the layer has not seen."""
        if self.times_epochs and self.workload.cell.is_warm:  # its start comes from the epoch
            self.epoch()
            self.both_passes(checked)
            return
        self.both_passes(checked)
        if self.times_epochs:
            self.epoch()

    def both_passes(self, checked: bool) -> None:
        workload = self.workload
        forward, weights = _timed(workload.forward, workload.clock)
        backward, gradients = _timed(lambda: workload.backward(weights), workload.clock)
        self.samples["forward"].append(forward)
        if workload.wanted:
            self.samples["backward"].append(backward)
        if checked and self.reference is not None:
            errors = workload.errors(self.reference, weights, gradients)
            self.errors = {name: max(value, self.errors.get(name, value)) for name, value in errors.items()}

    def measure(self, sampling: float, stop_by: float, checked: bool) -> dict[str, Any]:
        """One set of samples, as the columns of a record."""
        fewest = max(self.workload.cell.epochs, 1)
        self.samples = {"forward": [], "backward": [], "epoch": []}
        meter = LoadMeter()
        start = time.perf_counter()
        for count in range(max(fewest, _MOST_REPEATS)):
            if count >= fewest and time.perf_counter() - start >= sampling:
                break
            cost, _ = _timed(partial(self.repeat, checked=checked and count < fewest))
            if time.time() + cost > stop_by:
                break
        columns: dict[str, Any] = {"other_load": meter.share_of_others(), "samples": self.samples}
        for name, values in self.samples.items():
            if values:
                columns |= _summary(name, values)
        return columns | {"passes_timed": len(self.samples["forward"]), "epochs_timed": len(self.samples["epoch"])}

    def measure_quietly(self, sampling: float, stop_by: float) -> dict[str, Any]:
        """The first measurement that is not noisy, or else the fastest, since noise only adds time."""
        cost, last = _timed(partial(self.measure, sampling, stop_by, checked=True))
        found = [last]
        while is_noisy(last) and len(found) < _MOST_MEASUREMENTS and time.time() + cost < stop_by:
            if not is_spread(last) and present_load() > MOST_LOAD:  # steady load would only slow the next one too
                break
            last = self.measure(sampling, stop_by, checked=False)
            found.append(last)
        best = min(found, key=lambda columns: (is_noisy(columns), Quartiles.of(columns).median))
        return best | {"measurements": len(found)}


def loading(warm: Callable[[Cell], None], cells: Sequence[Cell]) -> tuple[float, list[str]]:
    """The time that it takes, and the modules that it imports."""
    known = set(sys.modules)
    seconds = sum(_timed(lambda cell=cell: warm(cell))[0] for cell in cells)
    return seconds, [name for name in loaded_modules() if name not in known]


def warm_family(cell: Cell) -> None:
    _ = cell.family.feeds


def warm_layer(cell: Cell) -> None:
    """Run a miniature cell, so that what the layer compiles reaches its cache."""
    torch.set_num_threads(cell.threads)
    workload = Workload(cell)
    if isinstance(workload.layer, BaseLayer):
        workload.layer.compile_ahead()
    workload.backward(workload.forward())
    if workload.trains:
        workload.epoch()


def workload_for(cell: Cell, data: Content, reference: Reference | None) -> Workload:
    """It differentiates the reference's loss, and only where the reference has a gradient."""
    torch.set_num_threads(cell.threads)
    if reference is None:
        return Workload(cell, data)
    existing = [name for name, gradient in reference.gradients.items() if not np.isnan(gradient).all()]
    workload = Workload(cell, data, None if cell.family.times_every_gradient else existing)
    workload.adopt(reference)
    return workload


def measure_cell(
    cell: Cell, data: Content, reference: Reference | None, sampling: float, stop_by: float
) -> dict[str, Any]:
    """Repeats go on for `cell.epochs` and `sampling` seconds; but after one, none passes the clock time `stop_by`."""
    known = set(sys.modules)
    construction, workload = _timed(lambda: workload_for(cell, data, reference))
    rehearse = workload.rehearsal()
    memory = MemoryMeter()
    device_memory = DeviceMemoryMeter(workload.layer, workload.device)
    sampler = _Sampler(workload, reference)
    warm_up, _ = _timed(rehearse)
    start = time.perf_counter()
    times = sampler.measure_quietly(sampling, stop_by)
    record = {"setup_s": construction, "warm_up_s": warm_up} | memory.columns()
    record |= device_memory.columns()
    record |= times
    record |= {name: error for name, error in sampler.errors.items() if not math.isnan(error)}
    record |= {"checked_windows": 0} if reference is None else describe_instances(reference, workload.family.predicted)
    record |= _layer_report(workload)
    if cell.layer == "mdfp-paper" and reference is not None and time.time() + _SECONDS_TO_TRACE < stop_by:
        record |= {"convergence": trace_convergence(workload.family, cell.windows, reference)}
    return record | {
        "loaded": [name for name in loaded_modules() if name not in known],
        "variables_set": timing_variables(),
        "measuring_s": warm_up + time.perf_counter() - start,
    }
