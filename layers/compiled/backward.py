"""The adjoint of one instance: u minimises u'Gu / 2 - v'u over the moves on the support that sum to zero."""

import numpy as np

from ..tolerances import DAMPING
from . import conjugate, riccati
from .lanes import kernel
from .model import expand_exactly
from .workspace import Objective, Workspace, copy_in, fill, set_risk


@kernel
def prepare(
    work: Workspace,
    objective: Objective,
    covariance: np.ndarray,
    holdings: np.ndarray,
    weights: np.ndarray,
    support: np.ndarray,
) -> float:
    """Load the Hessian at `weights` (H, N) and list the support. Returns the damping."""
    scale = set_risk(work, objective, covariance, holdings)
    damping = DAMPING * (scale if scale > 0.0 else 1.0)
    copy_in(work.weights, weights)
    copy_in(work.face.free, support)
    fill(work.diagonal, damping)
    expand_exactly(work.model, objective, work.weights, work.spare[0])
    riccati.list_face(work.face, work.weights, holdings.size)
    return damping


@kernel
def solve(
    work: Workspace,
    cotangent: np.ndarray,
    direct: bool,
    tol: float,
    damping: float,
    packed: conjugate.Packed,
    adjoint: np.ndarray,
) -> tuple[int, float]:
    """Write u into `adjoint` (H, N), by a Riccati sweep or by conjugate gradients.

    Returns the steps and the relative residual; a direct solve reports one step and no residual.
    """
    horizon, n = cotangent.shape
    size = 0.0  # v is scaled to one, so that no square of it overflows or vanishes
    for k in range(horizon):
        for i in range(n):
            size = max(size, abs(cotangent[k, i]))
    size = max(size, 1e-300)
    factor = (-1.0 if direct else 1.0) / size
    for k in range(horizon):
        for i in range(n):
            work.gradient[k + 1, i] = cotangent[k, i] * factor
    steps, residual = 1, 0.0
    if direct:
        riccati.factor(work.model, work.face, work.diagonal, damping)
        riccati.solve(work.model.curvature, work.face, work.gradient, work.step, work.spare[1])
    else:
        steps, residual = conjugate.solve(work, work.gradient, tol, packed)
    for k in range(horizon):
        for i in range(n):
            adjoint[k, i] = work.step[k + 1, i] * size
    return steps, residual
