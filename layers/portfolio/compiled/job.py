"""What Python hands to the compiled code: one record of sizes and addresses."""

from typing import NamedTuple

SCREEN, SOLVE, ADJOINT = range(3)
KERNEL_COSTS = ("quadratic", "smooth_l1", "l1")
QUADRATIC, SMOOTH, KINKED = range(3)


class PortfolioJob(NamedTuple):
    """Every field is a 64-bit integer. An array is given by its address, and is contiguous."""

    task: int
    members: int
    horizon: int
    n: int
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
    constants: int = 0  # tol, smoothing, budget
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
    next_member: int = 0
    next_thread: int = 0
