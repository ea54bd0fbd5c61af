"""Divides a thread's memory into a workspace, and loads an instance into it."""

import numpy as np

from ...runtime import LANES
from ...runtime.pointers import allocate, array_at, assign_rows
from ...runtime.simd import kernel, largest, load, maximum, padded, splat
from ..tolerances import DAMPING
from .grids import copy_rows
from .job import PortfolioJob
from .workspace import GRIDS, HUGE, LONGEST_FOR_CG, PROGRESS_ROWS, ROWS, SPARE_ROWS, Workspace

_assign_grids = assign_rows(GRIDS)
_assign_rows = assign_rows(ROWS)
_GRID_COUNT = len(GRIDS)
_ROW_COUNT = len(ROWS)


@kernel
def lay_out(work: Workspace, job: PortfolioJob, address: int, interleaved: bool) -> None:
    """Divide the memory at `address`. Rows 0 and H + 1 of its grids are zero, and only the holdings change that."""
    instances = LANES if interleaved else 1
    rows = job.horizon + SPARE_ROWS
    width = padded(job.n * instances)
    factors = padded(max(job.factors, 0))
    stages = padded(job.horizon) if job.horizon <= LONGEST_FOR_CG else 0
    risk_shape = (job.covariances, job.n, width) if job.factors < 0 else (job.covariances, width, factors)
    work.interleaved = interleaved
    work.n = job.n * instances
    work.horizon = job.horizon
    work.cost = job.cost
    work.factors = job.factors
    work.smoothing = job.smoothing
    work.budget = job.budget
    work.unused = address
    _assign_grids(work, allocate(work, (_GRID_COUNT, rows, width), np.float64))
    work.pairs = allocate(work, (4, 4, rows, width), np.float64)
    _assign_rows(work, allocate(work, (_ROW_COUNT, width), np.float64))
    work.variance = allocate(work, (job.covariances, width), np.float64)
    work.risk = allocate(work, risk_shape, np.float64)
    work.transposed = allocate(work, (factors, width), np.float64)
    work.exposure = allocate(work, (rows, factors), np.float64)
    work.asset = allocate(work, (rows, width), np.uint32)
    work.slot = allocate(work, (rows, width), np.uint32)
    work.before = allocate(work, (rows, width), np.uint32)
    work.nonzeros = allocate(work, width, np.uint32)
    work.basic = allocate(work, rows, np.int64)
    work.size = allocate(work, rows, np.int64)
    work.start = allocate(work, rows, np.int64)
    work.schur = allocate(work, stages * stages, np.float64)
    work.budget_sums = allocate(work, stages, np.float64)
    work.budget_multipliers = allocate(work, stages, np.float64)
    work.panel = allocate(work, 4 * (max(width, stages) + LANES), np.float64)
    work.progress = allocate(work, (PROGRESS_ROWS, LANES), np.float64)
    work.blocks = allocate(work, job.block_entries * instances, np.float64)


@kernel
def _set_loadings(work: Workspace, loadings: np.ndarray, specific: np.ndarray, aversion: float) -> None:
    transposed = work.transposed
    scaled = work.risk[0]
    copy_rows(scaled, 0, loadings, np.sqrt(aversion))
    for i in range(work.n):
        work.specific[i] = variance = aversion * specific[i]
        for f in range(work.factors):
            transposed[f, i] = scaled[i, f]
            variance += scaled[i, f] * scaled[i, f]
        work.variance[0, i] = variance


@kernel
def load_member(work: Workspace, job: PortfolioJob, b: int) -> None:
    """Load member b's risk, penalties and holdings, and the bounds."""
    n = work.n
    members = job.members
    aversion = array_at(job.risk_aversion, job.aversions, np.float64)[min(b, job.aversions - 1)]
    if work.factors >= 0:
        loadings = array_at(job.matrix, (members, n, work.factors), np.float64)
        _set_loadings(work, loadings[b], array_at(job.specific, (members, n), np.float64)[b], aversion)
    else:
        covariances = array_at(job.matrix, (members, job.covariances, n, n), np.float64)
        for s in range(job.covariances):
            copy_rows(work.risk[s], 0, covariances[b, s], aversion)
            for i in range(n):
                work.variance[s, i] = work.risk[s, i, i]
    region = array_at(job.region, (3, n), np.float64)
    holdings = array_at(job.holdings, (members, n), np.float64)
    penalty = array_at(job.penalty, (job.penalties, n), np.float64)[min(b, job.penalties - 1)]
    max_penalty = 0.0
    max_variance = splat(0.0)
    for i in range(n):
        work.lower[i] = max(region[0, i], -HUGE)
        work.upper[i] = min(region[1, i], HUGE)
        work.centre[i] = region[2, i]
        work.penalty[i] = penalty[i]
        work.inverse_penalty[i] = 1.0 / penalty[i] if penalty[i] > 1e-200 else 0.0
        work.weights[0, i] = holdings[b, i]
        max_penalty = max(max_penalty, penalty[i])
    for s in range(job.covariances):
        for j in range(0, n, LANES):
            max_variance = maximum(max_variance, load(work.variance, (s, j)))
    work.max_variance = largest(max_variance)
    work.cg_steps_per_digit = 0.0
    work.scale = work.max_variance + max_penalty
    work.damping = DAMPING * (work.scale if work.scale > 0.0 else 1.0)
