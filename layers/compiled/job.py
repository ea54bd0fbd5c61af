"""What Python hands to the compiled code: one record of sizes and addresses, and memory to work in."""

from typing import NamedTuple

import numpy as np

LANES = 8
SCREEN, SOLVE, ADJOINT = range(3)
KERNEL_COSTS = ("quadratic", "smooth_l1", "l1")
QUADRATIC, SMOOTH, KINKED = range(3)

GRIDS = 36  # in each thread's memory
VECTORS = 9
PROGRESS_ROWS = 13
SPARE_ROWS = 2  # the past, and a row of zeros
LONGEST_FOR_PATHS = 512  # beyond this horizon the budgets' dense system costs more than it saves
_WIDEST_FORMED = 256  # a factor covariance is formed only on faces of about this many assets or fewer


class Job(NamedTuple):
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
    abreast: int = 0  # solve eight members at a time
    direct: int = 0
    aversions: int = 1  # how many there are: one, or one for each member
    penalties: int = 1
    block_entries: int = 0
    numbers: int = 0  # tol, smoothing, budget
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


def _padded(count: int) -> int:
    return -(-count // LANES) * LANES


def block_entries(horizon: int, n: int, factors: int) -> int:
    width = _padded(n if factors < 0 else min(n, _WIDEST_FORMED))
    return (horizon + SPARE_ROWS) * width * width


def memory_needed(horizon: int, n: int, covariances: int, factors: int) -> int:
    """Doubles for one workspace, as `workspace.carve` divides them. Pages that are never touched cost nothing."""
    rows, width, exposures = horizon + SPARE_ROWS, _padded(n), _padded(max(factors, 0))
    stages = _padded(horizon) if horizon <= LONGEST_FOR_PATHS else 0
    risk = covariances * n * width if factors < 0 else (2 * width + rows) * exposures
    lists = 2 * rows * width + 3 * _padded(rows) + width
    scratch = stages * (stages + 2) + 4 * (max(width, stages) + LANES) + PROGRESS_ROWS * LANES
    return (GRIDS * rows + VECTORS + covariances) * width + risk + lists + scratch + block_entries(horizon, n, factors)


def aligned_zeros(count: int) -> np.ndarray:
    """They start on a cache line."""
    memory = np.zeros(count + LANES)
    return memory[-memory.ctypes.data % 64 // 8 :][:count]
