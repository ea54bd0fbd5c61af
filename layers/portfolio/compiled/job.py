"""What Python hands to the compiled code: one record of sizes and addresses."""

from typing import NamedTuple

from ...runtime.records import Counts

SCREEN, SOLVE, ADJOINT = range(3)
KERNEL_COSTS = ("quadratic", "smooth_l1", "l1")
QUADRATIC, SMOOTH, KINKED = range(3)
NEXT_MEMBER, NEXT_THREAD = range(2)


class PortfolioJob(NamedTuple):
    """A tensor is given by its address, and is contiguous."""

    task: int
    members: int
    horizon: int
    n: int
    counters: Counts  # the threads share them
    covariances: int = 1
    factors: int = -1  # or how many the covariance has
    cost: int = 0
    warm: int = 0
    run: int = 1  # a thread takes this many members at a time, each but the first holding what the one before bought
    repair: int = 0  # solve only the members whose holdings that changes
    interleaved: int = 0  # solve eight members at a time, one in each SIMD lane
    direct: int = 0
    aversions: int = 1  # how many there are: one, or one for each member
    penalties: int = 1
    block_entries: int = 0
    tol: float = 0.0
    smoothing: float = 0.0
    budget: float = 0.0
    region: int = 0  # (3, N): lower, upper, centre
    forecast: int = 0  # or the cotangent
    matrix: int = 0
    specific: int = 0
    holdings: int = 0
    carried: int = 0  # (B, N): the share of each weight that carries over, in a run
    risk_aversion: int = 0
    penalty: int = 0
    weights: int = 0
    support: int = 0
    start: int = 0  # (B, N): on entry a move of the holdings, and on exit the gradient to them
    result: int = 0
    report: int = 0  # (3, B): steps, residual, converged
    memory: int = 0
    memory_each: int = 0  # doubles for each thread
