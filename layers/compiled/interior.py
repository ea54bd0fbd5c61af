"""Mehrotra's primal-dual interior-point method over a working set of assets: the safeguard.

It finds the support; `active_set` then finishes on it. s is the dual of z >= 0, and mu the mean of z * s.
"""

import numpy as np

from ..tolerances import DAMPING, WIDEST_SMOOTHING
from . import riccati
from .lanes import LANES, kernel, largest, load, maximum, splat, store, total
from .model import evaluate_gradient, kkt_residual, linearise, update_dual
from .workspace import Objective, Workspace, fill

_STEP_TO_BOUND = 0.99
_MAX_STEPS = 300


@kernel
def _direction(work: Workspace, goal: float, corrected: bool) -> float:
    """Newton step towards z * s = goal, into `step` and `spare[3]`. Returns the longest feasible length."""
    z, dz, free = work.weights, work.step, work.face.free
    s, ds = work.spare[2], work.spare[3]
    slope = work.diagonal  # free to reuse: the factorisation has consumed it
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            inside = load(free, (k, j))
            second_order = load(dz, (k, j)) * load(ds, (k, j)) * (1.0 if corrected else 0.0)
            barrier = (goal - second_order) * inside / (load(z, (k, j)) + (1.0 - inside))
            store(ds, (k, j), barrier)
            store(slope, (k, j), load(work.gradient, (k, j)) - barrier)
    riccati.solve(work.model.curvature, work.face, slope, dz, work.spare[1])
    shrink = splat(1e-3)
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            outside = 1.0 - load(free, (k, j))
            relative = load(dz, (k, j)) / (load(z, (k, j)) + outside)
            change = load(ds, (k, j)) - load(s, (k, j)) * (1.0 + relative)
            store(ds, (k, j), change)
            shrink = maximum(maximum(shrink, 0.0 - relative), (0.0 - change) / (load(s, (k, j)) + outside))
    return 1.0 / largest(shrink)


@kernel
def _gap(work: Workspace, length: float) -> float:
    """The sum of z * s after a step of this length."""
    z, s, ds, gap = work.weights, work.spare[2], work.spare[3], splat(0.0)
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            moved = load(z, (k, j)) + load(work.step, (k, j)) * length
            gap += moved * (load(s, (k, j)) + load(ds, (k, j)) * length)
    return total(gap)


@kernel
def _advance(work: Workspace, length: float) -> None:
    """Take the step, and leave in `step` the point that a full one would have reached."""
    z, s, ds = work.weights, work.spare[2], work.spare[3]
    for k in range(z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            now, move = load(z, (k, j)), load(work.step, (k, j))
            store(work.step, (k, j), now + move)
            store(z, (k, j), now + move * length)
            store(s, (k, j), load(s, (k, j)) + load(ds, (k, j)) * length)


@kernel
def _set_barrier_curvature(work: Workspace, damping: float) -> None:
    z, s = work.weights, work.spare[2]
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            outside = 1.0 - load(work.face.free, (k, j))
            store(work.diagonal, (k, j), load(s, (k, j)) / (load(z, (k, j)) + outside) + damping)


@kernel
def _dual_residual(work: Workspace, n: int) -> float:
    """The spread of gradient - s over each stage's working set, which is zero on the central path."""
    z, s, reduced = work.weights, work.spare[2], work.diagonal
    for k in range(1, z.shape[0] - 1):
        for i in range(n):
            reduced[k, i] = work.gradient[k, i] - s[k, i] if work.face.free[k, i] > 0.0 else 1e200
    return kkt_residual(z, reduced, n)


@kernel
def _start(work: Workspace, chosen: np.ndarray, n: int, dual_size: float) -> float:
    """Equal weights on the chosen assets. Returns the number of variables."""
    count, horizon = 0.0, work.weights.shape[0] - 2
    for i in range(n):
        count += chosen[i]
    for k in range(1, horizon + 1):
        for i in range(n):
            work.face.free[k, i] = chosen[i]
            work.weights[k, i] = chosen[i] / count
            work.spare[2, k, i] = chosen[i] * dual_size
    fill(work.spare[0], 0.0)
    fill(work.spare[3], 0.0)
    fill(work.step, 0.0)
    return count * horizon


@kernel
def iterate(
    work: Workspace,
    objective: Objective,
    chosen: np.ndarray,
    scale: float,
    spread: float,
    cautious: bool,
) -> int:
    """Solve over the assets with `chosen[i] == 1`, leaving z in `weights` and s in `spare[2]`.

    `cautious` keeps close to the central path. Returns the Newton steps taken.
    """
    model, face, z, dual = work.model, work.face, work.weights, work.spare[0]
    n, steps, smoothing = model.risk.shape[1], 0, max(WIDEST_SMOOTHING, objective.smoothing)
    variables, damping = _start(work, chosen, n, scale + spread), DAMPING * scale
    least_centring, lag, final_gap = (0.5, 0.1, 1e-25 * scale) if cautious else (0.0, 1e-4, 1e-17 * scale)
    while True:
        mu = _gap(work, 0.0) / variables
        if not objective.quadratic:
            # The cone program's own central path smooths the cost by about (mu / penalty)^2.
            smoothing = max(min(smoothing, (10.0 * mu / objective.penalty) ** 2), 0.1 * smoothing)
            smoothing = max(smoothing, objective.smoothing)
            linearise(model, objective.penalty, smoothing, z, dual)
        riccati.list_face(face, z, n)
        evaluate_gradient(model, face, z, work.gradient)
        if steps == _MAX_STEPS or not mu > final_gap:
            return steps
        # Closing the gap ahead of the nonlinear residual would pin z to the wrong bounds.
        lagging = 0.0
        if not objective.quadratic:
            residual = _dual_residual(work, n)
            lagging = lag * residual if residual > 1e-9 * (scale + spread) else 0.0
            lagging = max(lagging, 0.1 * mu if smoothing > objective.smoothing else 0.0)
        _set_barrier_curvature(work, damping)
        riccati.factor(model, face, work.diagonal, damping)
        length = min(1.0, _direction(work, 0.0, False))
        centring = min(1.0, _gap(work, length) / (mu * variables)) ** 3
        goal = max(max(centring, least_centring) * mu, min(lagging, mu))
        length = min(1.0, _STEP_TO_BOUND * _direction(work, goal, length > 0.1))
        _advance(work, length)
        if not objective.quadratic:
            update_dual(model, objective.penalty, work.step, length, dual)
        for i in range(n):
            work.step[0, i] = 0.0
        steps += 1
