"""The structured solver for one instance: a warm start, a cold start, then the safeguard, as needed."""

import numpy as np

from ..tolerances import DAMPING, RESIDUAL_PER_TOL, ROUNDING, WIDEST_SMOOTHING
from . import active_set, interior, riccati
from .lanes import LANES, kernel
from .model import evaluate_gradient, expand_exactly, kkt_residual, linearise
from .workspace import Objective, Workspace, copy_in, copy_out, fill, set_forecast, set_risk

_MAX_ACTIVE_SET_STEPS = 60


@kernel
def _guess_face(work: Workspace, objective: Objective, scale: float) -> None:
    """Start each stage on its best few assets, by forecast less a share of variance."""
    model, free, n = work.model, work.face.free, work.model.risk.shape[1]
    score, best = work.step, work.face.asset
    fill(free, 0.0)
    fill(work.weights, 0.0)
    for k in range(1, free.shape[0] - 1):
        s, count = min(k, model.risk.shape[0]) - 1, 0
        for i in range(n):
            value = model.forecast[k, i] - 0.25 * model.risk[s, i, i]
            if model.forecast[k, i] < -8.0 * scale or (count == LANES and value <= score[k, LANES - 1]):
                continue
            p = min(count, LANES - 1)
            while n > LANES and p > 0 and score[k, p - 1] < value:
                score[k, p], best[k, p] = score[k, p - 1], best[k, p - 1]
                p -= 1
            score[k, p], best[k, p] = value, i
            count = min(count + 1, LANES)
        for p in range(count):
            free[k, best[k, p]] = 1.0
            work.weights[k, best[k, p]] = 1.0 / count
    fill(work.spare[0], 0.0)
    fill(model.offset, 0.0)
    widest = max(WIDEST_SMOOTHING, objective.smoothing)
    fill(model.curvature, objective.penalty * (2.0 if objective.quadratic else 1.0 / np.sqrt(widest)))


@kernel
def _adopt_weights(work: Workspace, objective: Objective) -> None:
    """Start from the weights in `work`, on the face of those that are positive."""
    z, n = work.weights, work.model.risk.shape[1]
    for k in range(1, z.shape[0] - 1):
        invested = 0.0
        for i in range(n):
            z[k, i] = z[k, i] if z[k, i] > 0.0 else 0.0
            invested += z[k, i]
        for i in range(n):
            z[k, i] = z[k, i] / invested if 0.0 < invested < np.inf else 1.0 / n
            work.face.free[k, i] = z[k, i] > 0.0
    expand_exactly(work.model, objective, z, work.spare[0])


@kernel
def _relax_dual(work: Workspace, objective: Objective) -> None:
    """Give large trades some curvature, so that the first step from a warm start does not overshoot."""
    if not objective.quadratic:
        dual = work.spare[0]
        for k in range(1, dual.shape[0] - 1):
            for i in range(dual.shape[1]):
                dual[k, i] *= 0.97
        linearise(work.model, objective.penalty, objective.smoothing, work.weights, dual)


@kernel
def _choose_held(work: Workspace, chosen: np.ndarray) -> None:
    """Add to `chosen` every asset on the face at some stage."""
    for k in range(1, work.weights.shape[0] - 1):
        for i in range(work.model.risk.shape[1]):
            chosen[i] = max(chosen[i], work.face.free[k, i])


@kernel
def _choose_attractive(work: Workspace, chosen: np.ndarray) -> bool:
    """Add to `chosen` every asset with a negative reduced cost at some stage. True if there was one."""
    found = False
    for k in range(1, work.weights.shape[0] - 1):
        price = work.gradient[k, work.face.asset[k, work.face.size[k] - 1]]
        for i in range(work.model.risk.shape[1]):
            if chosen[i] == 0.0 and work.gradient[k, i] < price:
                chosen[i], found = 1.0, True
    return found


@kernel
def _zero_dominated(work: Workspace, scale: float) -> None:
    """Zero each weight that is smaller than its dual, the two being made comparable by the curvature."""
    z, s, c = work.weights, work.spare[2], work.model.curvature
    for k in range(1, z.shape[0] - 1):
        for i in range(z.shape[1]):
            if z[k, i] * (scale + c[k, i] + c[k + 1, i]) < s[k, i]:
                z[k, i] = 0.0


@kernel
def _safeguard(
    work: Workspace, objective: Objective, scale: float, spread: float, target: float, out: np.ndarray
) -> tuple[int, float]:
    """Interior point on a growing working set, then the active-set finish. `out` is scratch, (H, N)."""
    chosen, n = work.spare[1, 0], out.shape[1]  # row 0 of a scratch grid is never a stage
    for i in range(n):
        chosen[i] = 0.0
    _choose_held(work, chosen)
    steps, residual = 0, np.inf
    for cautious in (False, True):  # long steps first; short ones if those found the wrong support
        growing = True
        while growing:
            steps += interior.iterate(work, objective, chosen, scale, spread, cautious)
            growing = _choose_attractive(work, chosen)
        _zero_dominated(work, scale)
        _adopt_weights(work, objective)
        copy_out(work.weights, out)
        more, residual = active_set.iterate(
            work, objective, objective.smoothing, DAMPING * scale, target, _MAX_ACTIVE_SET_STEPS
        )
        steps += more
        if not residual <= target:  # on a flat objective Newton can wander away from a good point
            copy_in(work.weights, out)
            _adopt_weights(work, objective)
            riccati.list_face(work.face, work.weights, n)
            evaluate_gradient(work.model, work.face, work.weights, work.gradient)
            residual = kkt_residual(work.weights, work.gradient, n)
        if residual <= target:
            break
    return steps, residual


@kernel
def solve(
    work: Workspace,
    objective: Objective,
    tol: float,
    forecast: np.ndarray,
    covariance: np.ndarray,
    holdings: np.ndarray,
    warm: bool,
    weights: np.ndarray,
) -> tuple[int, float, bool]:
    """Solve into `weights` (H, N), which hold the starting point if `warm`.

    Returns the Newton steps, the KKT residual over the objective's scale, and whether it met the target.
    """
    spread = set_forecast(work.model.forecast, forecast)
    scale = max(set_risk(work, objective, covariance, holdings), 1e-6 * spread)
    scale = scale if scale > 0.0 else 1.0
    reach = 1.0
    for i in range(holdings.size):
        reach = max(reach, abs(holdings[i]))
    stiffness = objective.penalty * (reach if objective.quadratic else 1.0 / np.sqrt(objective.smoothing))
    target = max(RESIDUAL_PER_TOL * tol * scale, ROUNDING * (scale + stiffness))

    steps, residual = 0, np.inf
    for attempt in range(0 if warm else 1, 2):
        smoothing = objective.smoothing
        if attempt == 0:
            copy_in(work.weights, weights)
            _adopt_weights(work, objective)
            _relax_dual(work, objective)
        else:
            _guess_face(work, objective, scale)
            smoothing = smoothing if objective.quadratic else max(smoothing, WIDEST_SMOOTHING)
        more, residual = active_set.iterate(work, objective, smoothing, DAMPING * scale, target, _MAX_ACTIVE_SET_STEPS)
        steps += more
        if residual <= target:
            break
    if not residual <= target:
        more, residual = _safeguard(work, objective, scale, spread, target, weights)
        steps += more
    copy_out(work.weights, weights)
    return steps, residual / scale, residual <= target < np.inf
