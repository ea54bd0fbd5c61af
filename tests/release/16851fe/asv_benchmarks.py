"""asv benchmarks. Set LAYERBENCH_ASV=full for the whole grid."""

import functools
import importlib
import itertools
import os

import torch

from layerbench.harness.compare import ERROR_FLOORS
from layerbench.harness.oracle import Reference
from layerbench.harness.profiles import BOTH, EVERY, FIVE, asv_cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import LayerUnavailableError

GRID = os.environ.get("LAYERBENCH_ASV", "default")
if GRID not in ("default", "full"):
    raise ValueError(f"LAYERBENCH_ASV must be default or full, got {GRID!r}")
FULL = GRID == "full"

# Adam imports this on first use. Here it is imported once, before asv forks a process for each benchmark.
importlib.import_module("torch._dynamo")


def in_grid(layer: str, n_assets: int, horizon: int, turnover: str, device: str) -> bool:
    """The default grid leaves out the general solvers where they take seconds."""
    largest = {"mdfp": 5000, "kkt": 5000, "cvxpylayers": 70}.get(layer, 350)
    return FULL or n_assets * horizon <= largest


@functools.cache
def warmed_up(*parameters: str | int) -> Workload:
    """asv calls `setup` before every repeat; the layer is built and compiled only the first time."""
    try:
        workload = Workload(asv_cell(*parameters))
        workload.epoch()
    except LayerUnavailableError as error:
        raise NotImplementedError(str(error)) from error  # asv's signal to skip
    return workload


class Layers:
    param_names = ("layer", "n_assets", "horizon", "turnover", "device")
    params = (
        list(EVERY if FULL else FIVE),
        [7, 100],
        [10, 30, 50, 100, 150] if FULL else [10, 50],
        list(BOTH),
        ["cpu", "cuda"],
    )
    timeout = 1800
    rounds = 2
    repeat = (5, 10, 1.0)
    sample_time = 0.03
    warmup_time = 0.1

    def setup_cache(self) -> dict[tuple[int, int, str], Reference]:
        """Runs in a process of its own, so compiling is in no benchmark's time or memory."""
        warmed_up("mdfp", 7, 10, "quadratic", "cpu")
        problems = itertools.product(*self.params[1:4])
        return {problem: cell_reference(asv_cell("mdfp", *problem, "cpu")) for problem in problems}

    def setup(self, references: dict[tuple[int, int, str], Reference], *parameters: str | int) -> None:
        if not in_grid(*parameters):
            raise NotImplementedError("only in the full grid")
        self.workload, self.reference = warmed_up(*parameters), references[parameters[1:4]]
        if not hasattr(self, "weights"):
            self.weights: torch.Tensor = self.workload.forward()

    def _error(self, name: str) -> float:
        """Raised to a floor, so that rounding never looks like a regression."""
        errors = self.workload.errors(self.reference, self.weights, self.workload.backward(self.weights, True))
        return max(errors[name], ERROR_FLOORS[name])

    def time_forward(self, *_: object) -> None:
        self.workload.forward()

    def time_backward(self, *_: object) -> None:
        self.workload.backward(self.weights, retain_graph=True)

    def time_epoch(self, *_: object) -> None:
        self.workload.epoch()

    def peakmem_epoch(self, *_: object) -> None:
        self.workload.epoch()

    def track_weight_error(self, *_: object) -> float:
        return self._error("weight_error")

    def track_gradient_error(self, *_: object) -> float:
        return self._error("gradient_error")

    def track_iterations(self, *_: object) -> float:
        iterations = self.workload.layer.info.iterations
        return float("nan") if iterations is None else float(iterations.double().mean())

    track_weight_error.unit = "absolute error"
    track_gradient_error.unit = "relative error"
    track_iterations.unit = "iterations"
