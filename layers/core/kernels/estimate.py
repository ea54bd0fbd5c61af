"""An estimate of an answer's error: the length of one more Newton step, from a residual that has its rounding.

It holds only if the system's shift hides no curvature, so that is tested first.
"""

import numpy as np

from ...runtime.simd import Lanes, above, bits, kernel, magnitude, maximum, where
from ..records import ERROR, LOST, OPTIMALITY_RESIDUAL, SHIFT, WARM, Group, Job
from . import null_space, residual, system, terms
from .divergence import has_diverged
from .lanes import get, load, put, splat
from .lost import share_lost
from .rows import copy_rows, largest_row

_LEAST_SIZE = 1e-6  # of the outputs, as a share of the whole iterate; a zero has no relative error


@kernel
def _add_rounding(group: Group) -> None:
    """A sample of what the residual's sums may have lost. A projection mixes all the entries of its cone."""
    n = group.layout.n
    for cone in range(len(group.cones.exponents)):
        mixed = terms.mixed_rounding(group, cone)
        for node in range(n + group.cones.rows[cone], n + group.cones.rows[cone + 1]):
            put(group.residual, node, get(group.residual, node) + group.probe[node] * mixed)
    if group.pivoted[0]:  # its sums have extended precision
        return
    for node in range(len(group.residual)):
        rounding = terms.EPSILON * group.probe[node] * magnitude(get(group.sizes, node))
        put(group.residual, node, get(group.residual, node) + rounding)


@kernel
def _relative_length(group: Group, sources: np.ndarray) -> Lanes:
    n = group.layout.n
    size = _LEAST_SIZE * largest_row(group.iterate)
    length = splat(0.0)
    for node in sources:
        size = maximum(magnitude(get(group.iterate, node) if node < n else get(group.y, node - n)), size)
        length = maximum(magnitude(get(group.move, node)), length)
    return length / where(size, size, 1.0) + 0.0 * largest_row(group.move)


@kernel
def _find_step(group: Group, sources: np.ndarray, without_drift: Lanes) -> Lanes:
    """Leaves it in `move`, and returns its relative length."""
    system.set_right(group, -1.0, group.residual)
    system.substitute(group)
    if bits(without_drift):
        null_space.remove_drift(group, without_drift)
    system.read_move(group)
    return _relative_length(group, sources)


@kernel
def _factorise_and_examine(group: Group, job: Job, shift: float) -> Lanes:
    """Factorises at this shift, and reports it for each member of which it hides no curvature. Returns 1 for those."""
    system.factorise_face(group, shift)
    is_regular, is_singular = null_space.examine(group, job.sources, job.goals.rounding)
    # Of many minimisers, a warm start would find the nearest, and so change the answer.
    is_clear = is_regular if job.task == WARM else is_regular + is_singular
    put(group.report, SHIFT, where(is_clear, 0.0 if group.pivoted[0] else shift, get(group.report, SHIFT)))
    return is_clear


@kernel
def estimate(group: Group, job: Job, has_converged: Lanes, shift: float) -> None:
    """Reports the ERROR and what is LOST at the active members' best points, and leaves the step in `move`.

    If a member has not converged, its step keeps any drift: a slope that is left along a flat face may lead far.
    """
    active = load(group.active, 0)
    copy_rows(group.best, group.iterate)
    residual.find(group)
    system.delegate(group, OPTIMALITY_RESIDUAL)
    put(group.report, LOST, where(active, share_lost(group), get(group.report, LOST)))
    is_finite = 1.0 - has_diverged(group, job.goals)
    _add_rounding(group)

    is_clear = is_finite * _factorise_and_examine(group, job, shift)
    if not bits(is_clear):
        return
    length = _find_step(group, job.sources, splat(0.0))
    may_drift = is_clear * has_converged * above(length, job.goals.error)
    if bits(may_drift):
        length = _find_step(group, job.sources, may_drift)
    put(group.report, ERROR, where(is_clear * above(np.inf, length), length, get(group.report, ERROR)))
