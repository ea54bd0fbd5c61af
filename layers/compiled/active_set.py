"""Primal-dual active-set Newton: solve the model on a face, swap the entries with the wrong sign, repeat.

A step costs the cube of the assets *held*, and the answer has exact zeros. The method can cycle, so it
gives up when it stops making progress, and `forward` turns to the interior-point method.
"""

import numpy as np

from . import riccati
from .lanes import LANES, above, first, kernel, largest, load, maximum, splat, store, total, unit
from .model import evaluate_gradient, kkt_residual, linearise, update_dual
from .workspace import Face, Objective, Workspace, fill

_SMOOTHING_DECAY = 0.25
_ENTRY_SHARE = 0.25  # of the stage's worst reduced cost; admitting every candidate inflates the blocks
_PATIENCE = 7


@kernel
def snap_to_face(face: Face, z: np.ndarray) -> None:
    """Zero the weights off the face, and let each stage's largest weight restore the budget."""
    for k in range(1, z.shape[0] - 1):
        invested = splat(0.0)
        for j in range(0, z.shape[1], LANES):
            kept = load(z, (k, j)) * load(face.free, (k, j)) + 0.0  # adding zero turns -0.0 into 0.0
            store(z, (k, j), kept)
            invested += kept
        anchor = face.asset[k, face.size[k] - 1]
        j = anchor & -LANES
        store(z, (k, j), load(z, (k, j)) + unit(anchor - j) * (1.0 - total(invested)))


@kernel
def _exchange(face: Face, z: np.ndarray, gradient: np.ndarray, n: int, slack: float, careful: bool) -> int:
    """Drop negative weights and admit assets with negative reduced cost. Returns how many changed.

    When `careful`, nothing enters until nothing is negative, which breaks most cycles.
    """
    admit = 1.0
    if careful:
        negative = splat(0.0)
        for k in range(1, z.shape[0] - 1):
            for j in range(0, z.shape[1], LANES):
                negative += above(0.0, load(z, (k, j)))
        admit = 0.0 if total(negative) > 0.0 else 1.0
    changes = splat(0.0)
    for k in range(1, z.shape[0] - 1):
        price = gradient[k, face.asset[k, face.size[k] - 1]]
        best_gain = splat(0.0)
        for j in range(0, z.shape[1], LANES):
            outside = first(n - j) - load(face.free, (k, j))
            best_gain = maximum(best_gain, (price - load(gradient, (k, j))) * outside)
        threshold = max(_ENTRY_SHARE * largest(best_gain), slack)
        for j in range(0, z.shape[1], LANES):
            free = load(face.free, (k, j))
            entering = above(price - load(gradient, (k, j)), threshold) * (first(n - j) - free) * admit
            leaving = above(0.0, load(z, (k, j)))
            store(face.free, (k, j), free + entering - leaving)
            changes += entering + leaving
    return int(total(changes))


@kernel
def _add(z: np.ndarray, step: np.ndarray) -> None:
    for k in range(1, z.shape[0] - 1):
        for j in range(0, z.shape[1], LANES):
            store(z, (k, j), load(z, (k, j)) + load(step, (k, j)))


@kernel
def iterate(
    work: Workspace, objective: Objective, smoothing: float, damping: float, target: float, limit: int
) -> tuple[int, float]:
    """Run from the face, weights, model and dual in `work`, narrowing `smoothing` to the objective's.

    Returns the Newton steps taken and the KKT residual, which is infinite if the method gave up.
    """
    model, face, z, gradient = work.model, work.face, work.weights, work.gradient
    dual, packed, n = work.spare[0], work.spare[1], model.risk.shape[1]
    fill(work.diagonal, damping)
    steps, changes, fewest, stalled, careful = 0, -1, z.size, 0, False
    while True:
        if changes != 0:
            riccati.list_face(face, z, n)
        snap_to_face(face, z)
        evaluate_gradient(model, face, z, gradient)
        final = smoothing <= objective.smoothing
        if final and changes == 0:
            residual = kkt_residual(z, gradient, n)
            if residual <= target:
                return steps, residual
        if stalled > _PATIENCE and not careful:
            careful, fewest, stalled = True, z.size, 0
        if steps >= limit or stalled > _PATIENCE:
            return steps, np.inf
        riccati.factor(model, face, work.diagonal, damping)
        riccati.solve(model.curvature, face, gradient, work.step, packed)
        _add(z, work.step)
        steps += 1
        evaluate_gradient(model, face, z, gradient)
        changes = _exchange(face, z, gradient, n, 0.25 * target, careful)
        if final:
            stalled = 0 if changes < fewest else stalled + 1
            fewest = min(fewest, changes)
        if not objective.quadratic:
            smoothing = max(smoothing * _SMOOTHING_DECAY, objective.smoothing)
            update_dual(model, objective.penalty, z, 1.0, dual)
            linearise(model, objective.penalty, smoothing, z, dual)
