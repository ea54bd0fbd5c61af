"""The batch as a queue: threads take runs of members from it, and hand back their answers."""

import numpy as np

from ....runtime.pointers import array_at, fetch_and_increment
from ....runtime.simd import kernel, merged
from ...tolerances import NEGLIGIBLE_WEIGHT
from ..job import KINKED, PortfolioJob
from ..layout import load_member
from ..solvers import backward, forward
from ..workspace import Workspace


@merged
def stages_of(job: PortfolioJob, address: int, b: int) -> np.ndarray:
    """Member b of a (B, H, N) array of doubles."""
    return array_at(address, (job.members, job.horizon, job.n), np.float64)[b]


@merged
def support_of(job: PortfolioJob, b: int) -> np.ndarray:
    return array_at(job.support, (job.members, job.horizon, job.n), np.uint8)[b]


@merged
def row_of(job: PortfolioJob, address: int, b: int) -> np.ndarray:
    """Member b of a (B, N) array of doubles."""
    return array_at(address, (job.members, job.n), np.float64)[b]


@kernel
def inherit(job: PortfolioJob, b: int) -> bool:
    """Set member b's holdings to the first weights of the member before it. Returns whether they changed."""
    holdings = row_of(job, job.holdings, b)
    carried = row_of(job, job.carried, b)
    change = 0.0
    before = stages_of(job, job.weights, b - 1)[0]
    for i in range(job.n):
        bought = carried[i] * before[i]
        change = max(change, abs(bought - holdings[i]))
        holdings[i] = bought
    return change > (0.0 if job.cost == KINKED else NEGLIGIBLE_WEIGHT)  # a trade at a kink is exactly zero


@kernel
def following(job: PortfolioJob, counter: np.ndarray, b: int) -> int:
    """The member to solve after b: the next of its run, or the first of a new one. -1 stands for none."""
    while True:
        b = b + 1 if (b + 1) % job.run else fetch_and_increment(counter) * job.run
        if b >= job.members:
            return -1
        changed = b % job.run > 0 and inherit(job, b)
        if changed or not job.repair:
            return b


@kernel
def report(job: PortfolioJob, b: int, steps: int, residual: float, converged: bool) -> None:
    table = array_at(job.report, (3, job.members), np.float64)
    table[0, b] = table[0, b] + steps
    table[1, b] = residual
    table[2, b] = converged


@kernel
def write_support(work: Workspace, job: PortfolioJob, b: int) -> None:
    lower = work.lower
    upper = work.upper
    support = support_of(job, b)
    weights = stages_of(job, job.weights, b)
    for k in range(job.horizon):
        slack = support[k]
        row = weights[k]
        for i in range(job.n):
            slack[i] = (lower[i] < row[i]) & (row[i] < upper[i])


@kernel
def solve(work: Workspace, job: PortfolioJob, tol: float, b: int, earliest: int) -> None:
    """Member b alone, from its `earliest` attempt."""
    load_member(work, job, b)
    forecast = stages_of(job, job.forecast, b)
    weights = stages_of(job, job.weights, b)
    steps, residual, converged = forward.solve(work, tol, forecast, earliest, weights)
    report(job, b, steps, residual, converged)
    write_support(work, job, b)


@kernel
def solve_adjoint(work: Workspace, job: PortfolioJob, tol: float, b: int) -> None:
    load_member(work, job, b)
    weights = stages_of(job, job.weights, b)
    cotangent = stages_of(job, job.forecast, b)
    start = row_of(job, job.start, b)
    result = stages_of(job, job.result, b)
    steps, residual = backward.solve(work, tol, job.direct > 0, weights, support_of(job, b), cotangent, start, result)
    report(job, b, steps, residual, residual <= tol)
