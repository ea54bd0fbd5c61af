"""The memory in which one thread solves one instance after another.

A *grid* has shape (H + 2, padded N). Rows 1..H are the stages; row 0 is the past (the holdings) and
row H + 1 is zero, so no kernel treats the ends of the horizon specially. A padding column is an asset
whose bounds are both zero.

A workspace may instead hold eight members *abreast*, one in each lane: column 8i + m is member m's asset i. Work
entry by entry is the same either way. A sum or maximum over a stage's assets then stays within its lane.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..tolerances import DAMPING, LEAST_RISK_SHARE, TIE_STIFFNESS
from .job import GRIDS, LANES, LONGEST_FOR_PATHS, PROGRESS_ROWS, SPARE_ROWS, VECTORS
from .runtime.pointers import array_at, end_of
from .runtime.simd import inlined, kernel, largest, load, maximum, merged, padded, splat, store, total

Work = Any  # a reference to a Workspace
HUGE = 1e300


class Progress(IntEnum):
    """The rows of `Workspace.progress`."""

    SCALE = 0
    TARGET = 1
    DAMPING = 2
    FINAL = 3  # the smoothing to end with
    LIMIT = 4  # on the steps
    SMOOTHING = 5
    STEPS = 6
    RESIDUAL = 7
    CHANGES = 8  # to the face, in the last step
    FEWEST = 9  # changes in any step
    STALLED = 10  # steps since then
    CAREFUL = 11
    MEMBER = 12  # of the batch that has the lane, or -1


class Workspace(NamedTuple):
    abreast: bool
    n: int  # columns in use
    horizon: int
    cost: int
    factors: int  # -1 for a dense covariance
    smoothing: float
    budget: float
    scale: float  # of the objective's slopes
    damping: float
    riskiest: float  # the largest variance, times risk aversion
    target: float  # the KKT residual that ends the solve
    by_paths: bool  # whether the present Newton system goes to conjugate gradients, and not a Riccati sweep
    allowance: float  # the steps of conjugate gradients that cost as much as that sweep
    needed: float  # the steps that they last took for each digit
    oldest: int  # in a chain abreast: the lane of the first member
    linked: int  # and how many follow it, lane after lane
    progress: np.ndarray  # (PROGRESS_ROWS, 8): the active-set method's state, for each lane
    # One number for each asset.
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray  # a portfolio well inside the bounds
    penalty: np.ndarray
    inverse_penalty: np.ndarray  # zero where there is no penalty
    specific: np.ndarray
    chosen: np.ndarray  # the interior-point method's working set
    carried: np.ndarray  # in a chain abreast: the share of the weight before that each member holds
    line: np.ndarray  # scratch
    # Risk aversion times covariance.
    variance: np.ndarray  # (1 or H, padded N)
    risk: np.ndarray  # (1 or H, N, padded N); with factors, the scaled loadings as (1, padded N, padded K)
    transposed: np.ndarray  # (padded K, padded N): the same loadings
    exposure: np.ndarray  # (H + 2, padded K): scratch
    # The model: the turnover cost of a trade d has slope offset + curvature * d.
    forecast: np.ndarray
    offset: np.ndarray
    curvature: np.ndarray
    estimate: np.ndarray  # of the smooth cost's slope, before the penalty
    diagonal: np.ndarray  # damping, or the barrier's curvature
    # The iterate.
    weights: np.ndarray
    base: np.ndarray  # risk times weights, less the forecast
    gradient: np.ndarray
    step: np.ndarray
    tied: np.ndarray  # 1 where a trade is held at the kink
    scratch: np.ndarray
    saved: np.ndarray
    pull: np.ndarray
    # The face: the entries free to move.
    free: np.ndarray  # 1 on the face, 0 off it
    anchor: np.ndarray  # (H + 2,): the free asset that pays for the others' moves
    size: np.ndarray  # (H + 2,)
    asset: np.ndarray  # slot -> asset, with the anchor last
    slot: np.ndarray  # asset -> slot; meaningless off the face
    before: np.ndarray  # slot -> the same asset's slot one stage earlier
    listed: np.ndarray  # (padded N,): scratch
    # The Riccati sweep.
    start: np.ndarray  # (H + 2,): where a stage's block begins in `blocks`
    blocks: np.ndarray  # flat: a size x padded(size) matrix for each stage
    panel: np.ndarray  # scratch
    # Conjugate gradients.
    krylov: np.ndarray  # four grids
    inverse_pivot: np.ndarray
    carry: np.ndarray
    budgets: np.ndarray  # flat, H x padded(H)
    prices: np.ndarray  # (2, padded H)
    # The interior-point method: (slack, multiplier, and their steps) x (floor, cap, purchase, sale) grids.
    pairs: np.ndarray


@merged
def carve(job: Any, address: int, abreast: bool) -> Workspace:
    """Divide the memory at `address`. Rows 0 and H + 1 of its grids are zero, and all but the weights' stay so."""
    side_by_side = LANES if abreast else 1
    n, h, count, dense = job.n * side_by_side, job.horizon, job.covariances, job.factors < 0
    rows, width, k = h + SPARE_ROWS, padded(n), padded(max(job.factors, 0))
    stages, numbers = padded(h) if h <= LONGEST_FOR_PATHS else 0, array_at(job.numbers, 3, np.float64)
    g = array_at(address, (GRIDS, rows, width), np.float64)
    pairs = array_at(end_of(g[: GRIDS - 16]), (4, 4, rows, width), np.float64)
    v = array_at(end_of(g), (VECTORS + count, width), np.float64)
    risk = array_at(end_of(v), (count, job.n if dense else width, width if dense else k), np.float64)
    transposed = array_at(end_of(risk), (k, width), np.float64)
    exposure = array_at(end_of(transposed), (rows, k), np.float64)
    lists = array_at(end_of(exposure), (4, rows, width), np.uint32)
    counts = array_at(end_of(lists), (3, padded(rows)), np.int64)
    budgets = array_at(end_of(counts), stages * stages, np.float64)
    prices = array_at(end_of(budgets), (2, stages), np.float64)
    panel = array_at(end_of(prices), 4 * (max(width, stages) + LANES), np.float64)
    progress = array_at(end_of(panel), (PROGRESS_ROWS, LANES), np.float64)
    blocks = array_at(end_of(progress), job.block_entries * side_by_side, np.float64)
    return Workspace(
        abreast, n, h, job.cost, job.factors, numbers[1], numbers[2], 0.0, 0.0, 0.0, 0.0, False, 0.0, 0.0,
        0, 0, progress,
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8],
        v[VECTORS:], risk, transposed, exposure,
        g[0], g[1], g[2], g[3], g[4],
        g[5], g[6], g[7], g[8], g[9], g[10], g[11], g[12],
        g[13], counts[0], counts[1], lists[0], lists[1], lists[2], lists[3, 0],
        counts[2], blocks, panel,
        g[14:18], g[18], g[19], budgets, prices,
        pairs,
    )  # fmt: skip


@kernel
def fill(grid: np.ndarray, value: float) -> None:
    """Set the stages of a grid to one value."""
    for k in range(1, grid.shape[0] - 1):
        for j in range(0, grid.shape[1], LANES):
            store(grid, (k, j), value)


@kernel
def combine(target: np.ndarray, a: np.ndarray, b: np.ndarray, multiple: float) -> None:
    """target = a + multiple * b, on the stages."""
    for k in range(1, target.shape[0] - 1):
        for j in range(0, target.shape[1], LANES):
            store(target, (k, j), load(a, (k, j)) + load(b, (k, j)) * multiple)


@kernel
def scale_into(target: np.ndarray, source: np.ndarray, multiple: float) -> None:
    for k in range(1, target.shape[0] - 1):
        for j in range(0, target.shape[1], LANES):
            store(target, (k, j), load(source, (k, j)) * multiple)


@kernel
def copy_rows(target: np.ndarray, first: int, source: np.ndarray, multiple: float) -> None:
    """A multiple of `source`, into the wider rows of `target` from `first`, with zero padding."""
    whole = source.shape[1] & -LANES
    for k in range(source.shape[0]):
        for j in range(0, whole, LANES):
            store(target, (first + k, j), load(source, (k, j)) * multiple)
        for i in range(whole, target.shape[1]):
            target[first + k, i] = source[k, i] * multiple if i < source.shape[1] else 0.0


@inlined
def trade_at(grid: np.ndarray, k: int, j: int) -> Any:
    return load(grid, (k, j)) - load(grid, (k - 1, j))


@inlined
def member_total(work: Work, vector: Any) -> Any:
    """In each lane, the sum over the lanes of the same member."""
    return vector if work.abreast else splat(total(vector))


@inlined
def member_largest(work: Work, vector: Any) -> Any:
    return vector if work.abreast else splat(largest(vector))


@inlined
def tie_stiffness(work: Work) -> float:
    return TIE_STIFFNESS * max(work.riskiest, LEAST_RISK_SHARE * work.scale)


@kernel
def _set_loadings(work: Work, loadings: np.ndarray, specific: np.ndarray, aversion: float) -> None:
    scaled, transposed = work.risk[0], work.transposed
    copy_rows(scaled, 0, loadings, np.sqrt(aversion))
    for i in range(work.n):
        work.specific[i] = variance = aversion * specific[i]
        for f in range(work.factors):
            transposed[f, i] = scaled[i, f]
            variance += scaled[i, f] * scaled[i, f]
        work.variance[0, i] = variance


@kernel
def load_member(work: Work, job: Any, b: int) -> None:
    """Load member b's risk, penalties and holdings, and the bounds."""
    n, members = work.n, job.members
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
    region, holdings = (
        array_at(job.region, (3, n), np.float64),
        array_at(job.holdings, (members, n), np.float64),
    )
    penalty = array_at(job.penalty, (job.penalties, n), np.float64)[min(b, job.penalties - 1)]
    dearest, riskiest = 0.0, splat(0.0)
    for i in range(n):
        work.lower[i], work.upper[i], work.centre[i] = max(region[0, i], -HUGE), min(region[1, i], HUGE), region[2, i]
        work.penalty[i], work.inverse_penalty[i] = penalty[i], 1.0 / penalty[i] if penalty[i] > 1e-200 else 0.0
        work.weights[0, i], dearest = holdings[b, i], max(dearest, penalty[i])
    for s in range(job.covariances):
        for j in range(0, n, LANES):
            riskiest = maximum(riskiest, load(work.variance, (s, j)))
    work.riskiest, work.needed = largest(riskiest), 0.0
    work.scale = work.riskiest + dearest
    work.damping = DAMPING * (work.scale if work.scale > 0.0 else 1.0)
