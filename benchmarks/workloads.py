"""What the benchmarks share. asv runs this folder against old commits too, so it skips what a commit lacks."""

import functools
import hashlib
import importlib
import inspect
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import layerbench
from layerbench import layers
from layerbench.harness import profiles
from layerbench.harness.cell import Cell
from layerbench.harness.oracle import Reference
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import LayerUnavailableError, layer_names

try:
    from layerbench.harness.verdicts.errors import ERROR_FLOORS
except ImportError:  # where the first three releases have it
    from layerbench.harness.compare import ERROR_FLOORS

# Counting the GPUs does not start CUDA, which would not survive asv's forks.
DEVICES = ["cpu", "cuda"] if torch.cuda.device_count() else ["cpu"]
BATCHES = ["socp", "small-qps"]
MID_SIZED = ["denoise", "dispatch", "matching", "logistic", "robust-fit", "risk-cap", "max-cut", "transport"]
PUBLISHED = ["optnet-qp", "bpqp-qp", "bpqp-socp", "scqpth-qp", "dqp-dense", "dqp-simplex"]
_RELEASE = tuple(int(part) for part in getattr(layerbench, "__version__", "0.1").split(".")[:2])
_FIRST_RELEASES = dict.fromkeys(BATCHES, (0, 2)) | dict.fromkeys(MID_SIZED + PUBLISHED, (0, 3))
_IMPORTER = os.getpid()

# For each problem, what `signature` gives. A commit that times other work does not match, and its benchmarks
# fail; changing a line here changes their version, so that asv starts a new series.
SIGNATURES = {
    "portfolio": (24.8172, 0.00269977, 0.000133165),
    "random-qp": (22.759, 1.89019, 0.00180551),
    "projection": (2.41369, 1.00488, 1.91291e-05),
    "mpc": (16.0322, 1.33454, 7.8186e-05),
    "l1-capped-7": (24.297, 0.00100241, 9.36767e-05),
    "l1-capped-100": (21.2358, 0.000737669, 0.000263673),
    "factors-300": (30.5487, 0.0111454, 0.00276282),
    "socp": (7.05116, 1.68906, 0.0),
    "small-qps": (25.0384, 1.93856, 0.000812475),
    "denoise": (10.4267, 1.7163, 0.0),
    "dispatch": (5.29, 1.38727, 0.0),
    "matching": (4.45763, 1.0165, 0.0),
    "logistic": (1.51034, 1.13365, 0.0),
    "robust-fit": (-0.0684466, 1.15531, 0.0),
    "risk-cap": (1.47793, 1.00214, 0.0),
    "max-cut": (3.3778, 1.75984, 0.0),
    "transport": (3.62667, 0.92306, 0.0),
    "optnet-qp": (12.1057, 2.54128, 0.000772949),
    "bpqp-qp": (3.82781, 1.43445, 0.00202796),
    "bpqp-socp": (3.01367, 2.24564, 0.0),
    "scqpth-qp": (17.8568, 1.93288, 0.000823943),
    "dqp-dense": (25.8951, 70.0563, 0.000822337),
    "dqp-simplex": (0.982043, 1.01661, 4.09535e-05),
}

# Loaded once, before asv forks a process for each benchmark. Adam imports the first on first use.
importlib.import_module("torch._dynamo")
_LAYERS = Path(layers.__file__).parent
for _kernels in ("portfolio/compiled/batch", "compiled/batch"):  # the second is where earlier commits have them
    if (_LAYERS / _kernels).is_dir() or (_LAYERS / f"{_kernels}.py").is_file():
        importlib.import_module(f"layerbench.layers.{_kernels.replace('/', '.')}")
        break


def _trust_openmp() -> None:
    """After a fork our kernels avoid OpenMP, which users get. It is safe here: asv's server only imports and forks."""
    for name, module in list(sys.modules.items()):
        if name.startswith("layerbench.") and name.endswith(".threads") and hasattr(module, "trust_openmp"):
            module.trust_openmp()


def make_cell(*parameters: Any) -> Cell:
    """From (layer, N, H, turnover, device), or from (layer, case, device)."""
    maker = getattr(profiles, "asv_cell" if len(parameters) == 5 else "asv_case", None)
    if maker is None or _FIRST_RELEASES.get(parameters[1], (0, 1)) > _RELEASE:
        raise NotImplementedError("this commit lacks the problem")  # asv's signal to skip
    if os.getppid() == _IMPORTER:
        _trust_openmp()
    return maker(*parameters)


@functools.cache
def workload(*parameters: Any) -> Workload:
    """asv calls `setup` before every repeat; the layer is built only the first time."""
    if parameters[0].partition("@")[0] not in layer_names():
        raise NotImplementedError("this commit lacks the layer")
    try:
        return Workload(make_cell(*parameters))
    except LayerUnavailableError as error:
        raise NotImplementedError(str(error)) from error


@functools.cache
def solved(*parameters: Any) -> torch.Tensor:
    """A first forward pass, which is not timed."""
    return workload(*parameters).forward()


@functools.cache
def trained(*parameters: Any) -> float:
    """A first epoch, which is not timed."""
    return workload(*parameters).epoch()


def signature(problem: str) -> tuple[float, ...]:
    """Numbers that change with the instances, the gradients asked for, the model, its loss or its optimiser."""
    probe = Workload(make_cell(*(("kkt", 7, 5, "smooth_l1") if problem == "portfolio" else ("kkt", problem)), "cpu"))
    gradients = [gradient for gradient in probe.backward(probe.forward()) if gradient.numel()]
    first = probe.epoch()
    second = probe.epoch()
    return sum(math.log(gradient.norm()) for gradient in gradients), first, first - second


def is_pinned(problem: str) -> bool:
    return all(math.isclose(*pair, rel_tol=1e-4) for pair in zip(signature(problem), SIGNATURES[problem], strict=True))


@functools.cache
def _reference(*problem: Any) -> Reference:
    return cell_reference(make_cell("kkt", *problem, "cpu"))


def tracked(*parameters: Any) -> dict[str, float]:
    """Errors are raised to a floor, so that rounding never looks like a regression."""
    work = Workload(make_cell(*parameters))  # a layer that has not seen the batch
    if hasattr(work, "rehearsal"):  # older commits have none
        work.rehearsal()()
    weights = work.forward()
    errors = work.errors(_reference(*parameters[1:-1]), weights, work.backward(weights))
    found = {name: max(errors[name], floor) for name, floor in ERROR_FLOORS.items()}
    iterations = work.layer.info.iterations
    return found | {"iterations": math.nan if iterations is None else float(iterations.double().mean())}


def versioned(problems: list[str]) -> Callable[[type], type]:
    """Give a class its own copy of each benchmark, with a version made of the code and the work that it times."""

    def decorate(suite: type) -> type:
        for name, method in inspect.getmembers(suite, inspect.isfunction):
            if name.startswith(("time_", "peakmem_", "track_")):
                copy = functools.wraps(method)(lambda *arguments, method=method: method(*arguments))
                described = inspect.getsource(method) + repr([SIGNATURES[problem] for problem in problems])
                copy.version = hashlib.sha256(described.encode()).hexdigest()[:16]
                setattr(suite, name, copy)
        return suite

    return decorate
