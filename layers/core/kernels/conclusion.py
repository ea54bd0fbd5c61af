"""Finishes members by Newton's method, judges their answers, and hands those to the batch."""

import numpy as np

from ...runtime.simd import Lanes, above, bits, kernel, maximum, where
from ..records import ERROR, LOST, RESIDUAL, SHORTFALL, WARM, Attempt, Group, Job
from . import members, newton, smoothing
from .estimate import estimate
from .lanes import LANES, get, load, put, splat, store

_MOST_CORRECTIONS = 6
_PROGRESS = 0.5  # a correction must shrink the error to this share, or it is the last
_MOST_LOST = 1e-7
_FAINT = 1e-10  # a multiplier that may be only rounding


@kernel
def _has_faint_multiplier(group: Group) -> Lanes:
    """Such a row may hold a warm start at one corner of a whole face of minimisers."""
    found = splat(0.0)
    if smoothing.is_smoothed(group):
        return found
    for i in range(group.layout.equalities, group.layout.linear):
        y = get(group.best_y, i)
        found = maximum(above(y, 0.0) * above(_FAINT, y), found)
    return found


@kernel
def _judge(group: Group, job: Job, going: Lanes, has_converged: Lanes, shift: float) -> None:
    """Fills in the report of these members' best points."""
    goals = job.goals
    report = group.report
    put(report, ERROR, where(going, np.inf, get(report, ERROR)))
    put(report, LOST, where(going, np.inf, get(report, LOST)))
    # Units from a point follow the multipliers of an infeasible problem outwards, and would shrink its residual.
    has_first_units = 1.0 - above(1.0, load(group.grain, 0))
    is_near = has_first_units * above(max(goals.tol, goals.inconsistency), get(report, RESIDUAL))
    hopeful = going * maximum(has_converged, is_near)
    if bits(hopeful):
        store(group.active, 0, hopeful)
        estimate(group, job, has_converged, shift)
    unmet = where(has_converged, 0.0, get(report, RESIDUAL))
    shortfall = maximum(get(report, ERROR) / goals.error, get(report, LOST) / _MOST_LOST)
    put(report, SHORTFALL, where(going, maximum(unmet / goals.enough, shortfall), get(report, SHORTFALL)))


@kernel
def conclude(group: Group, job: Job, first: int, going: Lanes, attempt: Attempt) -> Lanes:
    """Finishes these members from `iterate`, and gives the batch their answers. Returns 1 where Newton converged.

    A small residual can hide a long step. The step that estimates the error is then taken, and all is done again.
    """
    converged = splat(0.0)
    error = splat(np.inf)
    for _ in range(_MOST_CORRECTIONS):
        has_converged = newton.finish(group, going, job.goals, attempt)
        converged = maximum(has_converged, converged)
        _judge(group, job, going, has_converged, attempt.shift)
        is_settled = going * (1.0 - above(get(group.report, SHORTFALL), 1.0))
        is_kept = is_settled * (1.0 - _has_faint_multiplier(group)) if job.task == WARM else going
        for lane in range(LANES):
            if bits(is_kept) >> lane & 1:
                members.write_answer(group, job, lane, job.members[first + lane])
        store(group.pending, 0, load(group.pending, 0) - is_settled)
        earlier = error
        error = get(group.report, ERROR)
        going *= has_converged * above(error, job.goals.error) * above(_PROGRESS * earlier, error)
        if not bits(going):
            break
        newton.take_move(group, job.goals)
    return converged
