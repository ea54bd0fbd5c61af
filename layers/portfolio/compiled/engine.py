"""Calls the compiled kernels on PyTorch tensors, with PyTorch's number of threads."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ....problems import ProblemSpec
from ....problems.portfolio.costs import COSTS
from ....problems.portfolio.covariance import screen_with_lapack
from ....problems.portfolio.inputs import PortfolioBatch
from ...interface.base import SolveInfo
from ...interface.errors import LayerUnavailableError
from ...runtime import LANES, load_kernels, threads
from ...runtime.records import Packed
from ..parts import Sensitivity, Solution, only_portfolio
from ..tolerances import ADJOINT_RESIDUAL_PER_TOL
from . import job, workspace
from .job import PortfolioJob

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
_LARGEST_SCREENED = 300  # beyond this the matrix leaves the cache, and LAPACK's blocking wins
_LARGEST_KEPT = 2**26  # doubles; fresh memory costs a page fault for each page that a solve touches
_LONG_WORK = 4e6  # weights; they take some tenths of a second, so the start of new threads does not count
_FEWEST_INTERLEAVED = 4
_RUN_LENGTHS = (16, 128)  # the least and the most members in one run of a chain
_COST_CODES = {COSTS[name]: code for code, name in enumerate(job.KERNEL_COSTS)}
_idle_memory: dict[tuple[int, ...], np.ndarray] = {}


@functools.cache
def _entry_point() -> "CFunc":
    return load_kernels(f"{__package__}.batch")


def require_kernel(spec: ProblemSpec) -> None:
    if type(spec.cost) not in _COST_CODES:
        raise LayerUnavailableError(
            f"the structured solver has no kernel for turnover={spec.turnover!r}; use solver='torch'"
        )


def _new_counters() -> np.ndarray:
    return np.zeros(2, np.int64)


def _launch(task: PortfolioJob, count: int) -> None:
    packed = Packed(task)
    if task.members * task.horizon * task.n > _LONG_WORK:
        empty_queue = functools.partial(task.counters.put, job.NEXT_MEMBER, task.members)
        threads.run_interruptibly(_entry_point(), packed.address, count, empty_queue)
    else:
        threads.run(_entry_point(), packed.address, count)


@functools.lru_cache(maxsize=16)
def _region(spec: ProblemSpec) -> Tensor:
    region = spec.region
    return torch.from_numpy(np.stack([region.lower, region.upper, region.centre]))


def _fits_a_lane(problem: PortfolioBatch) -> bool:
    return problem.spec.n_assets <= LANES and isinstance(problem.covariance, Tensor) and not problem.spec.cost.has_kink


def _run(task: int, tol: float, problem: PortfolioBatch, **fields: Any) -> tuple[Tensor, Tensor, Tensor]:
    """`fields` are numbers, or contiguous tensors. Returns iterations, residuals and convergence."""
    spec = problem.spec
    covariance = problem.covariance
    members = len(problem.holdings)
    if isinstance(covariance, Tensor):
        shape = (spec.horizon, spec.n_assets, covariance.shape[1], -1)
        fields["matrix"] = covariance.contiguous()
    else:
        shape = (spec.horizon, spec.n_assets, 1, covariance.loadings.shape[-1])
        fields["matrix"] = covariance.loadings.contiguous()
        fields["specific"] = covariance.specific.contiguous()
    for name in ("holdings", "risk_aversion", "penalty"):
        fields[name] = getattr(problem, name).contiguous()
    runs = -(-members // fields.get("run", 1))
    count = min(threads.available(), runs)
    each = workspace.memory_needed(*shape)
    if _fits_a_lane(problem) and members >= _FEWEST_INTERLEAVED:
        each += workspace.memory_needed(spec.horizon, LANES * spec.n_assets, *shape[2:])
        fields["interleaved"] = True
    report = np.zeros((3, members))
    region = _region(spec)
    memory = _idle_memory.pop((count, each, *shape), None)
    memory = workspace.aligned_zeros(count * each) if memory is None else memory
    described = PortfolioJob(
        task,
        members,
        *shape[:2],
        _new_counters(),
        *shape[2:],
        _COST_CODES[type(spec.cost)],
        aversions=len(problem.risk_aversion),
        penalties=len(problem.penalty),
        block_entries=workspace.block_entries(spec.horizon, spec.n_assets, shape[3]),
        tol=tol,
        smoothing=spec.smoothing,
        budget=spec.budget,
        region=region.data_ptr(),
        report=report.ctypes.data,
        memory=memory.ctypes.data,
        memory_each=each,
        **{name: value.data_ptr() if isinstance(value, Tensor) else value for name, value in fields.items()},
    )
    _launch(described, count)
    if 1 < runs < members:
        _launch(described._replace(counters=_new_counters(), run=members, repair=1, warm=1, interleaved=0), 1)
    converged = report[2] > 0
    if len(memory) <= _LARGEST_KEPT and converged.all():
        if len(_idle_memory) > 1:  # a backtest has one for training and one for trading
            _idle_memory.clear()
        _idle_memory[count, each, *shape] = memory
    return torch.from_numpy(report[0].astype(np.int64)), torch.from_numpy(report[1]), torch.from_numpy(converged)


def screen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """As `screen_with_lapack`, but several times faster and on every thread."""
    n = covariance.shape[-1]
    members = covariance.shape[0] * covariance.shape[1]
    if n > _LARGEST_SCREENED:
        return screen_with_lapack(covariance)
    matrices = covariance.contiguous()
    count = min(threads.available(), members)
    each = (n + 1) * (-(-n // 8) * 8 + 8)
    symmetric = torch.empty_like(matrices)
    suspect = matrices.new_empty(matrices.shape[:2], dtype=torch.bool)
    memory = matrices.new_empty(count * each)
    tensors = {"matrix": matrices, "result": symmetric, "report": suspect, "memory": memory}
    addresses = {name: tensor.data_ptr() for name, tensor in tensors.items()}
    _launch(PortfolioJob(job.SCREEN, members, 0, n, _new_counters(), memory_each=each, **addresses), count)
    return symmetric, suspect


def solve(
    tol: float, problem: PortfolioBatch, warm_start: Tensor | None, chained: bool = False
) -> tuple[Solution, SolveInfo]:
    """Solve a batch. If `chained`, `problem.holdings[b]` is multiplied in place by member b - 1's first step.

    A chain is cut into runs that start from a guess of their holdings, in parallel. One pass then solves again
    where a guess was wrong, which is soon over, since a portfolio forgets where it began.
    """
    require_kernel(problem.spec)
    if problem.spec.region.is_point:
        return only_portfolio(problem, "structured")
    forecast = problem.forecast.contiguous()
    weights = torch.empty_like(forecast)
    support = torch.empty_like(forecast, dtype=torch.bool)
    if warm_start is not None:
        weights.copy_(warm_start)
    options: dict[str, Any] = {"warm": warm_start is not None}
    if chained:
        # The runs are the same on any number of threads, so that the answers are too.
        length = min(max(math.ceil(len(forecast) / 2), _RUN_LENGTHS[0]), _RUN_LENGTHS[1])
        options |= {"run": length, "carried": problem.holdings.clone()}
        problem.holdings[1:] *= problem.holdings[0] if warm_start is None else warm_start[:-1, 0]
    report = _run(job.SOLVE, tol, problem, forecast=forecast, weights=weights, support=support, **options)
    return Solution(weights, support), SolveInfo("structured", *report)


def adjoint(
    tol: float, problem: PortfolioBatch, solution: Solution, cotangent: Tensor, start: Tensor | None, direct: bool
) -> Sensitivity:
    require_kernel(problem.spec)
    cotangent, weights, support = (tensor.contiguous() for tensor in (cotangent.double(), *solution))
    result = torch.empty_like(cotangent)
    to_holdings = cotangent.new_zeros(problem.holdings.shape)
    if start is not None:
        to_holdings.copy_(start)
    tensors = {"forecast": cotangent, "weights": weights, "support": support, "start": to_holdings, "result": result}
    report = _run(job.ADJOINT, ADJOINT_RESIDUAL_PER_TOL * tol, problem, direct=direct, **tensors)
    name = "riccati" if direct or problem.spec.cost.has_kink else "conjugate-gradients"
    return Sensitivity(result, SolveInfo(name, *report), to_holdings)
