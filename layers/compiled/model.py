"""The quadratic model of the objective, and the optimality test. Arrays are grids (see `workspace`)."""

import numpy as np

from .lanes import LANES, above, first, kernel, largest, load, maximum, minimum, splat, sqrt, store
from .workspace import Face, Model, Objective, fill

_DUAL_STEP_TO_BOUND = 0.8
_HUGE = 1e300


@kernel
def update_dual(model: Model, penalty: float, trial: np.ndarray, pace: float, dual: np.ndarray) -> None:
    """Move w, the estimate of d / sqrt(d^2 + smoothing), towards the model's slope at `trial`; |w| < 1."""
    for k in range(1, trial.shape[0] - 1):
        for j in range(0, trial.shape[1], LANES):
            trade = load(trial, (k, j)) - load(trial, (k - 1, j))
            slope = load(model.offset, (k, j)) + load(model.curvature, (k, j)) * trade
            w = load(dual, (k, j))
            move = (slope * (1.0 / penalty) - w) * pace
            move = minimum(maximum(move, (-1.0 - w) * _DUAL_STEP_TO_BOUND), (1.0 - w) * _DUAL_STEP_TO_BOUND)
            store(dual, (k, j), w + move)


@kernel
def linearise(model: Model, penalty: float, smoothing: float, z: np.ndarray, dual: np.ndarray) -> None:
    """Fit the smooth L1 cost at z: exact slope, and curvature penalty * (1 - w d / rho) / rho."""
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            trade = load(z, (k, j)) - load(z, (k - 1, j))
            inverse_rho = 1.0 / sqrt(trade * trade + smoothing)
            slope = trade * inverse_rho
            curvature = (1.0 - load(dual, (k, j)) * slope) * inverse_rho * penalty
            store(model.curvature, (k, j), curvature)
            store(model.offset, (k, j), slope * penalty - curvature * trade)


@kernel
def expand_exactly(model: Model, objective: Objective, z: np.ndarray, dual: np.ndarray) -> None:
    """Make the model the second-order Taylor expansion at z, and w its exact value there."""
    if objective.quadratic:
        fill(model.offset, 0.0)
        fill(model.curvature, 2.0 * objective.penalty)
        return
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            trade = load(z, (k, j)) - load(z, (k - 1, j))
            inverse_rho = 1.0 / sqrt(trade * trade + objective.smoothing)
            curvature = inverse_rho * inverse_rho * inverse_rho * (objective.penalty * objective.smoothing)
            store(dual, (k, j), trade * inverse_rho)
            store(model.curvature, (k, j), curvature)
            store(model.offset, (k, j), trade * (inverse_rho * objective.penalty - curvature))


@kernel
def evaluate_gradient(model: Model, face: Face, z: np.ndarray, gradient: np.ndarray) -> None:
    """The model's gradient, for every asset, at a point z that is zero off the face."""
    offset, c = model.offset, model.curvature
    for k in range(1, z.shape[0] - 1):
        s = min(k, model.risk.shape[0]) - 1
        for j in range(0, z.shape[1], LANES):
            now = load(z, (k, j))
            arriving = load(offset, (k, j)) + load(c, (k, j)) * (now - load(z, (k - 1, j)))
            leaving = load(offset, (k + 1, j)) + load(c, (k + 1, j)) * (load(z, (k + 1, j)) - now)
            slope = arriving - leaving - load(model.forecast, (k, j))
            for p in range(face.size[k]):
                i = face.asset[k, p]
                slope += load(model.risk, (s, i, j)) * z[k, i]
            store(gradient, (k, j), slope)


@kernel
def kkt_residual(z: np.ndarray, gradient: np.ndarray, n: int) -> float:
    """The most by which a held asset's slope exceeds the smallest slope of its stage. Zero at the optimum."""
    worst = 0.0
    for k in range(1, z.shape[0] - 1):
        highest_held, minus_lowest = splat(-_HUGE), splat(-_HUGE)
        for j in range(0, z.shape[1], LANES):
            slope = load(gradient, (k, j))
            highest_held = maximum(highest_held, slope - (1.0 - above(load(z, (k, j)), 0.0)) * _HUGE)
            minus_lowest = maximum(minus_lowest, (first(n - j) - 1.0) * _HUGE - slope)
        spread = largest(highest_held) + largest(minus_lowest)
        if not spread >= 0.0:  # NaN, or a stage that holds nothing
            return np.inf
        worst = max(worst, spread)
    return worst
