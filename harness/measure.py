"""Times one cell and measures its errors. It runs in the cell's own process."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from ..layers import SolveInfo
from .cell import Cell
from .convergence import trace_convergence
from .environment import peak_rss_mb
from .oracle.portfolio import Reference
from .workload import Workload

Value = TypeVar("Value")
_SHORTEST_SAMPLING = 1.0  # seconds: a fast layer's passes are repeated for this long
_MOST_PASSES = 200


def _timed(function: Callable[[], Value]) -> tuple[float, Value]:
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def _summary(name: str, samples: list[float]) -> dict[str, Any]:
    low, median, high = (float(value) for value in np.percentile(samples, (25, 50, 75)))
    return {f"{name}_s": median, f"{name}_q25_s": low, f"{name}_q75_s": high}


def _solver_report(layer: torch.nn.Module) -> dict[str, Any]:
    report = {"solves_on_host": getattr(layer, "solves_on_host", None)}
    for prefix, info in (
        ("", getattr(layer, "info", None)),
        ("backward_", getattr(layer, "backward_info", None)),
    ):
        if isinstance(info, SolveInfo):
            report[f"{prefix}solver"] = info.solver
            report[f"{prefix}iterations"] = None if info.iterations is None else float(info.iterations.double().mean())
            report[f"{prefix}residual"] = float(info.residual.max().nan_to_num())
            report[f"{prefix}converged"] = float(info.converged.double().mean())
    return report


class _Sampler:
    def __init__(self, workload: Workload, reference: Reference) -> None:
        self.workload, self.reference = workload, reference
        self.samples: dict[str, list[float]] = {"forward": [], "backward": [], "epoch": []}
        self.errors: dict[str, float] = {}
        self.report: dict[str, Any] = {}

    def epoch(self) -> None:
        workload = self.workload
        before = workload.predicted() if workload.cell.is_warm else None
        self.samples["epoch"].append(_timed(workload.epoch)[0])
        if before is not None:  # the next pass starts as far from its answer as this epoch moved the forecast
            workload.start_warm(workload.predicted() - before)

    def layer_pass(self, checked: bool) -> None:
        forward, weights = _timed(self.workload.forward)
        backward, gradients = _timed(lambda: self.workload.backward(weights))
        self.samples["forward"].append(forward)
        self.samples["backward"].append(backward)
        if checked:
            errors = self.workload.errors(self.reference, weights, gradients)
            self.errors = {name: max(value, self.errors.get(name, value)) for name, value in errors.items()}
            self.report = _solver_report(self.workload.layer)


def measure_cell(cell: Cell, returns: pd.DataFrame | None, reference: Reference, stop_by: float) -> dict[str, Any]:
    """Repeats end early, after at least one, if another would pass the wall-clock time `stop_by`."""
    torch.set_num_threads(cell.threads)
    construction, workload = _timed(lambda: Workload(cell, returns))
    baseline_rss = peak_rss_mb()
    warm_up, _ = _timed(workload.epoch)
    sampler = _Sampler(workload, reference)
    for _ in range(cell.epochs):
        cost, _ = _timed(lambda: (sampler.epoch(), sampler.layer_pass(checked=True)))
        if time.time() + cost > stop_by:
            break
    samples = sampler.samples
    # A warm pass is never repeated from one start, so those stay one for each epoch.
    while not cell.is_warm and len(samples["forward"]) < _MOST_PASSES and time.time() < stop_by:
        if sum(samples["forward"]) + sum(samples["backward"]) >= _SHORTEST_SAMPLING:
            break
        sampler.layer_pass(checked=False)
    measured = {
        "setup_s": construction,
        "warm_up_s": warm_up,
        "peak_rss_mb": peak_rss_mb(),
        "baseline_rss_mb": baseline_rss,
    }
    if workload.device.type == "cuda":
        measured["peak_device_mb"] = torch.cuda.max_memory_allocated(workload.device) / 2**20
        sampler.report["gpu"] = torch.cuda.get_device_name(workload.device)
    for name, values in samples.items():
        measured |= _summary(name, values)
    counts = {"passes_timed": len(samples["forward"]), "epochs_timed": len(samples["epoch"])}
    record = measured | counts | sampler.errors | sampler.report | {"samples": samples}
    if cell.layer == "mdfp-paper" and time.time() + 10 < stop_by:
        record["convergence"] = trace_convergence(cell.spec, workload.windows, reference)
    return record
