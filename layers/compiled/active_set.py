"""Primal-dual active-set Newton for a smooth cost: solve the model on a face, swap what has the wrong sign, repeat.

A step costs little if few assets are held, and the answer lies exactly on its bounds. The method can cycle,
so it gives up when it stops making progress, and `forward` turns to the interior-point method.
"""

import numpy as np

from . import face, system
from .job import KINKED, LANES, QUADRATIC
from .lanes import above, inlined, kernel, largest, load, maximum, splat, store, total, where
from .model import ON_BOUND, evaluate_gradient, kkt_residual, linearise, update_base
from .workspace import Work, combine, fill

_PATIENCE = 7  # steps without progress
_ROUGH_DIGITS, _FINE_DIGITS = 1.5, 3.0  # asked of conjugate gradients while the face changes, and once it stays


@inlined
def smoothing_decay(work: Work) -> float:
    """On the way to the exact L1 cost it is slower, so that the face keeps up."""
    return 0.4 if work.cost == KINKED else 0.25


@kernel
def _exchange(work: Work, careful: bool) -> int:
    """Drop the weights beyond a bound and admit those that would gain by leaving one. Returns how many changed.

    When `careful`, nothing enters until nothing is beyond a bound, which breaks most cycles.
    """
    z, gradient, free, lower, upper, gains = work.weights, work.gradient, work.free, work.lower, work.upper, work.line
    admit, changes, slack = 0.0 if careful and face.count_outside(work) > 0.0 else 1.0, splat(0.0), 0.25 * work.target
    # Entry takes this share of the stage's best gain: admitting every candidate inflates the blocks.
    share = 0.5 if work.cost == QUADRATIC else 0.0 if work.cost == KINKED else 0.25
    for k in range(1, work.horizon + 1):
        price, best = gradient[k, work.anchor[k]], splat(0.0)
        for j in range(0, work.n, LANES):
            discount = (price - load(gradient, (k, j))) * (1.0 - load(free, (k, j)))
            gain = where(load(upper, j) - load(z, (k, j)), discount, 0.0) - where(
                load(z, (k, j)) - load(lower, j), discount, 0.0
            )
            store(gains, j, gain)
            best = maximum(best, gain)
        threshold = max(share * largest(best), slack)
        for j in range(0, work.n, LANES):
            entering = above(load(gains, j), threshold) * admit
            leaving = above(maximum(load(lower, j) - load(z, (k, j)), load(z, (k, j)) - load(upper, j)), ON_BOUND)
            store(free, (k, j), load(free, (k, j)) + entering - leaving)
            changes += entering + leaving
    return int(total(changes))


@kernel
def iterate(work: Work, smoothing: float, final: float, limit: int) -> tuple[int, float]:
    """Run from the face, weights and model in `work`, narrowing `smoothing` to `final`.

    Returns the Newton steps taken and the KKT residual, which is infinite if the method gave up.
    """
    fill(work.diagonal, work.damping)
    steps, changes, fewest, stalled, careful, residual = 0, -1, work.weights.size, 0, False, np.inf
    while True:
        if changes != 0:
            face.choose_anchors(work)
        face.snap(work)
        evaluate_gradient(work, 1.0)
        is_final = smoothing <= final
        residual = kkt_residual(work) if is_final and changes == 0 else np.inf
        if stalled > _PATIENCE and not careful:
            careful, fewest, stalled = True, work.weights.size, 0
        if residual <= work.target or steps >= limit or stalled > _PATIENCE:
            break
        digits = _FINE_DIGITS if changes == 0 or work.cost == QUADRATIC else _ROUGH_DIGITS
        system.newton(work, work.gradient, -1.0, work.step, 10.0**-digits, digits, False)
        combine(work.weights, work.weights, work.step, 1.0)
        update_base(work)
        evaluate_gradient(work, 1.0)
        steps, changes = steps + 1, _exchange(work, careful)
        if is_final:
            stalled = 0 if changes < fewest else stalled + 1
            fewest = min(fewest, changes)
        if work.cost != QUADRATIC:
            smoothing = max(smoothing * smoothing_decay(work), final)
            linearise(work, smoothing, work.weights, 1.0)
    return steps, residual
