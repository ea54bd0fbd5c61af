"""The quadratic model of the objective, and the optimality test. Arrays are grids (see `workspace`)."""

from typing import Any

import numpy as np

from ...tolerances import NEGLIGIBLE_WEIGHT
from ..job import LANES, QUADRATIC
from ..kkt.products import add_risk
from ..runtime.simd import clip, kernel, load, magnitude, maximum, splat, sqrt, store, where
from ..workspace import HUGE, Work, member_largest, member_total, scale_into, trade_at

ON_BOUND = NEGLIGIBLE_WEIGHT / 10
_STEP_TO_BOUND = 0.8


@kernel
def update_base(work: Work) -> None:
    scale_into(work.base, work.forecast, -1.0)
    add_risk(work, work.weights, work.base)


@kernel
def linearise(work: Work, smoothing: Any, trial: np.ndarray, pace: float) -> None:
    """Fit the smooth L1 cost at the weights: exact slope, and curvature penalty * (1 - w d / rho) / rho.

    First w, the estimate of d / rho, moves by `pace` towards the old model's slope at `trial`; |w| < 1.
    """
    z, offset, c, estimate, penalty, inverse = (
        work.weights,
        work.offset,
        work.curvature,
        work.estimate,
        work.penalty,
        work.inverse_penalty,
    )
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            w, trade = load(estimate, (k, j)), trade_at(z, k, j)
            wanted = (load(offset, (k, j)) + load(c, (k, j)) * trade_at(trial, k, j)) * load(inverse, j)
            w += clip((wanted - w) * pace, (-1.0 - w) * _STEP_TO_BOUND, (1.0 - w) * _STEP_TO_BOUND)
            inverse_rho = 1.0 / sqrt(trade * trade + smoothing)
            slope = trade * inverse_rho
            curvature = (1.0 - w * slope) * inverse_rho * load(penalty, j)
            store(estimate, (k, j), w)
            store(c, (k, j), curvature)
            store(offset, (k, j), slope * load(penalty, j) - curvature * trade)


@kernel
def set_parabola(work: Work, curvature: float) -> None:
    """Make the model's cost curvature * penalty * d^2 / 2."""
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            store(work.curvature, (k, j), load(work.penalty, j) * curvature)
            store(work.offset, (k, j), 0.0)
            store(work.estimate, (k, j), 0.0)


@kernel
def expand_exactly(work: Work, smoothing: float) -> None:
    """Make the model the second-order Taylor expansion at the weights, and w its exact value there."""
    if work.cost == QUADRATIC:
        set_parabola(work, 2.0)
        return
    z, offset, c, estimate, penalty = work.weights, work.offset, work.curvature, work.estimate, work.penalty
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            trade = trade_at(z, k, j)
            inverse_rho = 1.0 / sqrt(trade * trade + smoothing)
            curvature = inverse_rho * inverse_rho * inverse_rho * load(penalty, j) * smoothing
            store(estimate, (k, j), trade * inverse_rho)
            store(c, (k, j), curvature)
            store(offset, (k, j), trade * (inverse_rho * load(penalty, j) - curvature))


@kernel
def evaluate_gradient(work: Work, curved: float) -> None:
    """The model's gradient at the weights, whose `base` is up to date. With `curved` 0, the slopes are the offsets."""
    z, offset, c, base, gradient = work.weights, work.offset, work.curvature, work.base, work.gradient
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            bent = load(c, (k, j)) * trade_at(z, k, j) - load(c, (k + 1, j)) * trade_at(z, k + 1, j)
            store(
                gradient, (k, j), load(base, (k, j)) + load(offset, (k, j)) - load(offset, (k + 1, j)) + bent * curved
            )


@kernel
def kkt_residual(work: Work) -> Any:
    """In each lane, the most by which, in a stage, an asset that can be sold is steeper than one that can be bought."""
    z, gradient, lower, upper = work.weights, work.gradient, work.lower, work.upper
    worst, outside, anything = splat(0.0), splat(0.0), splat(0.0)
    for k in range(1, work.horizon + 1):
        dearest, minus_cheapest = splat(-HUGE), splat(-HUGE)
        for j in range(0, work.n, LANES):
            slope, weight = load(gradient, (k, j)), load(z, (k, j))
            below, above = weight - load(lower, j), load(upper, j) - weight
            dearest = maximum(dearest, where(below - ON_BOUND, slope, -HUGE))
            minus_cheapest = maximum(minus_cheapest, where(above - ON_BOUND, 0.0 - slope, -HUGE))
            outside, anything = maximum(outside, maximum(0.0 - below, 0.0 - above)), anything + slope
        worst = maximum(worst, member_largest(work, dearest) + member_largest(work, minus_cheapest))
    worst = where(member_largest(work, outside) - 2 * ON_BOUND, np.inf, worst)
    return where(np.inf - magnitude(member_total(work, anything)), worst, np.inf)  # NaN is not above zero
