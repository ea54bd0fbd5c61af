"""Calls the compiled kernels on PyTorch tensors, with PyTorch's number of threads."""

import functools
import os
import sys
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems import ProblemSpec
from ..base import SolveInfo
from ..inputs import Problem
from ..parts import Solution
from ..tolerances import ADJOINT_RESIDUAL_PER_TOL

# Numba's fallback thread pool aborts the process if two Python threads enter it.
_ONE_CALL_AT_A_TIME = threading.Lock()


def _numba_config() -> Any:
    from numba.core import config

    return config


@functools.cache
def _kernels() -> Any:
    import numba

    from . import batch

    if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
        # OpenMP shares PyTorch's pool, whose idle workers would otherwise spin on our cores.
        _numba_config().THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]
    threads = torch.get_num_threads()
    numba.get_num_threads()  # starts the pool, which resets OpenMP's thread count
    torch.set_num_threads(threads)
    return batch


def _load(kernel: Any, arguments: tuple[Any, ...], what: str) -> None:
    """Fetch a kernel from the disk cache, or compile it and say so."""
    from numba.core import event

    class Announcement(event.Listener):
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is kernel:
                print(f"layerbench: compiling the {what}; this happens once", file=sys.stderr, flush=True)

        def on_end(self, event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcement()):
        kernel.compile(tuple(kernel.typeof_pyval(argument) for argument in arguments))


def _run(
    name: str, spec: ProblemSpec, threads: int, options: tuple[Any, ...], inputs: list[Tensor], output: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Run an entry point of `batch` into `output`. Returns iterations, residuals and convergence."""
    import numba

    kernels = _kernels()
    kernel, report = getattr(kernels, name), np.zeros((len(output), 3))
    threads = min(threads, len(output), _numba_config().NUMBA_NUM_THREADS)
    objective = kernels.Objective(spec.risk_aversion, spec.turnover_penalty, spec.smoothing, spec.is_quadratic)
    arrays = tuple(tensor.contiguous().numpy() for tensor in inputs)
    arguments = (threads, np.zeros(1, np.int64), objective, options, arrays, (output.numpy(), report))
    with _ONE_CALL_AT_A_TIME:
        if not kernel.signatures:
            _load(kernel, arguments, "forward solver" if name == "solve" else "backward solver")
        previous = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            kernel(*arguments)
        finally:
            numba.set_num_threads(previous)
    steps, residual, converged = report[:, 0].astype(np.int64), report[:, 1].copy(), report[:, 2] > 0
    return torch.from_numpy(steps), torch.from_numpy(residual), torch.from_numpy(converged)


def solve(
    spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None, chained: bool = False
) -> tuple[Solution, SolveInfo]:
    """Solve a batch. If `chained`, `problem.holdings[b]` is multiplied in place by member b - 1's first step."""
    weights = problem.forecast.new_empty(problem.forecast.shape)
    if warm_start is not None:
        weights.copy_(warm_start)
    inputs = [problem.forecast, problem.covariance, problem.holdings]
    threads = 1 if chained else torch.get_num_threads()
    report = _run("solve", spec, threads, (tol, warm_start is not None, chained), inputs, weights)
    return Solution(weights, weights > 0), SolveInfo("structured", *report)


def adjoint(
    spec: ProblemSpec, tol: float, problem: Problem, solution: Solution, cotangent: Tensor, direct: bool
) -> tuple[Tensor, SolveInfo]:
    result = cotangent.new_empty(cotangent.shape)
    inputs = [problem.covariance, problem.holdings, solution.weights, solution.support, cotangent]
    options = (ADJOINT_RESIDUAL_PER_TOL * tol, direct)
    report = _run("adjoint", spec, torch.get_num_threads(), options, inputs, result)
    return result, SolveInfo("riccati" if direct else "conjugate-gradients", *report)
