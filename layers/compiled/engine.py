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
from ...problems.portfolio.covariance import screen_with_lapack
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..errors import LayerUnavailableError
from ..parts import Sensitivity, Solution
from ..tensor import adjoint as tensor_adjoint
from ..tensor import forward as tensor_forward
from ..tolerances import ADJOINT_RESIDUAL_PER_TOL

# Numba's fallback thread pool aborts the process if two Python threads enter it.
_ONE_CALL_AT_A_TIME = threading.Lock()
_PURPOSES = {"screen": "input checks", "solve": "forward solver", "adjoint": "backward solver"}
_LARGEST_SCREENED = 300  # beyond this the matrix leaves the cache, and LAPACK's blocking wins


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


def _call(name: str, threads: int, *arguments: Any) -> None:
    import numba

    kernel = getattr(_kernels(), name)
    threads = min(threads, _numba_config().NUMBA_NUM_THREADS)
    arguments = (threads, np.zeros(1, np.int64), *arguments)
    with _ONE_CALL_AT_A_TIME:
        if not kernel.signatures:
            _load(kernel, arguments, _PURPOSES[name])
        previous = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            kernel(*arguments)
        finally:
            numba.set_num_threads(previous)


def _run(
    name: str, spec: ProblemSpec, threads: int, options: tuple[Any, ...], inputs: list[Tensor], output: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Run a solve into `output`. Returns iterations, residuals and convergence."""
    objective = _kernels().Objective(spec.risk_aversion, spec.turnover_penalty, spec.smoothing, spec.is_quadratic)
    arrays, report = tuple(tensor.contiguous().numpy() for tensor in inputs), np.zeros((len(output), 3))
    _call(name, min(threads, len(output)), objective, options, arrays, (output.numpy(), report))
    steps, residual, converged = report[:, 0].astype(np.int64), report[:, 1].copy(), report[:, 2] > 0
    return torch.from_numpy(steps), torch.from_numpy(residual), torch.from_numpy(converged)


def screen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """As `screen_with_lapack`, but several times faster and on every thread."""
    n = covariance.shape[-1]
    if n > _LARGEST_SCREENED or not covariance.is_cpu:
        return screen_with_lapack(covariance)
    matrices = covariance.contiguous().numpy().reshape(-1, n, n)
    symmetric, suspect = covariance.new_empty(covariance.shape), np.empty(len(matrices), bool)
    threads = min(torch.get_num_threads(), len(matrices))
    _call("screen", threads, matrices, symmetric.numpy().reshape(-1, n, n), suspect)
    return symmetric, torch.from_numpy(suspect).view(covariance.shape[:2])


def _fits(problem: Problem) -> bool:
    """The kernels take the paper's problem; the PyTorch engine takes the rest."""
    spec = problem.spec
    own_values = (problem.risk_aversion == spec.risk_aversion).all() and (problem.penalty == spec.penalties[0]).all()
    return not spec.extensions and isinstance(problem.covariance, Tensor) and bool(own_values)


def solve(tol: float, problem: Problem, warm_start: Tensor | None, chained: bool = False) -> tuple[Solution, SolveInfo]:
    """Solve a batch. If `chained`, `problem.holdings[b]` is multiplied in place by member b - 1's first step."""
    if not _fits(problem):
        if chained:
            raise LayerUnavailableError("solve_chain takes only the paper's problem")
        return tensor_forward.solve(tol, problem, warm_start)
    weights = problem.forecast.new_empty(problem.forecast.shape)
    if warm_start is not None:
        weights.copy_(warm_start)
    inputs = [problem.forecast, problem.covariance, problem.holdings]
    threads = 1 if chained else torch.get_num_threads()
    report = _run("solve", problem.spec, threads, (tol, warm_start is not None, chained), inputs, weights)
    return Solution(weights, weights > 0), SolveInfo("structured", *report)


def adjoint(
    tol: float, problem: Problem, solution: Solution, cotangent: Tensor, start: Tensor | None, direct: bool
) -> Sensitivity:
    if not _fits(problem):
        return tensor_adjoint.solve(tol, problem, solution, cotangent, start, direct)
    result = cotangent.new_empty(cotangent.shape)
    inputs = [problem.covariance, problem.holdings, solution.weights, solution.support, cotangent]
    options = (ADJOINT_RESIDUAL_PER_TOL * tol, direct)
    report = _run("adjoint", problem.spec, torch.get_num_threads(), options, inputs, result)
    return Sensitivity(result, SolveInfo("riccati" if direct else "conjugate-gradients", *report))
