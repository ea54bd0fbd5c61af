"""Newton's method on the optimality conditions, which finishes an answer to rounding.

On a QP this is the primal-dual active-set method: a row is active where v is negative.
"""

import numpy as np

from ...runtime.simd import Lanes, above, bits, kernel, maximum, minimum, where
from ..records import RESIDUAL, STEPS, Attempt, Goals, Group
from . import residual, smoothing, system
from .lanes import get, load, put, splat, store
from .rows import copy_lanes, copy_rows, largest_row

_EXACT = 5e-14  # a residual that another step would not improve
_UNNOTICED = 1e-17  # a residual that a step need not be solved beyond
_NEGLIGIBLE = 0.1  # of the residual that is enough
_AMPLE = 1e-3  # of the residual that is enough; below it, one more factorisation is not worth its cost


@kernel
def start_from_interior(group: Group, attempt: Attempt) -> None:
    """An inequality keeps its multiplier or its slack, by its indicator. So does a cone if one of its two vanishes."""
    layout = group.layout
    n = layout.n
    copy_rows(group.point[:n], group.iterate)
    for i in range(layout.m):
        slack = get(group.slack, i)
        multiplier = get(group.point, n + i)
        if layout.equalities <= i < layout.linear and not smoothing.is_smoothed(group):
            put(group.iterate, n + i, where(get(group.indicator, i), 0.0 - multiplier, slack))
        else:
            put(group.iterate, n + i, slack - multiplier)
    vanishing = attempt.vanishing
    if vanishing == np.inf:
        return
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        trend = get(group.rates, first)
        for i in range(first, group.cones.rows[cone + 1]):
            v = where(trend - vanishing, 0.0 - get(group.point, n + i), get(group.iterate, n + i))
            put(group.iterate, n + i, where(0.0 - trend - vanishing, get(group.slack, i), v))


@kernel
def take_move(group: Group, goals: Goals) -> None:
    """A linear row that binds keeps no slack. The other rows take theirs from the new x.

    A row that is broken by a negligible share of its size stays out, or rounding would make dependent rows take turns.
    """
    layout = group.layout
    n = layout.n
    iterate = group.iterate
    for j in range(n):
        put(iterate, j, get(iterate, j) + get(group.move, j))
    for i in range(layout.m):
        excess = get(group.constants, n + i)
        for entry in range(np.uint64(layout.lower_starts[n + i]), np.uint64(layout.lower_starts[n + i + 1])):
            excess += get(group.values, entry) * get(iterate, layout.lower_columns[entry])
        if i < layout.equalities:
            excess = splat(0.0)
        elif i < layout.linear and not smoothing.is_smoothed(group):
            is_broken = excess - _NEGLIGIBLE * goals.enough * get(group.sizes, n + i)
            excess = where(get(group.y, i), 0.0, where(is_broken, excess, minimum(excess, 0.0)))
        put(iterate, n + i, 0.0 - excess - (get(group.y, i) + get(group.move, n + i)))


@kernel
def _keep_if_best(group: Group, found: Lanes) -> Lanes:
    is_best = load(group.active, 0) * above(get(group.report, RESIDUAL), found)
    put(group.report, RESIDUAL, where(is_best, found, get(group.report, RESIDUAL)))
    copy_lanes(is_best, group.iterate, group.best)
    copy_lanes(is_best, group.y, group.best_y)
    return is_best


@kernel
def finish(group: Group, going: Lanes, goals: Goals, attempt: Attempt) -> Lanes:
    """Steps from `iterate` until the residual stops shrinking, and keeps the best point. Returns 1 where it converged.

    Rounding in the data can leave dependent rows inconsistent. If no step mends them and none of them has slack, that
    proves it (Farkas), so they alone may keep more than is enough.
    """
    put(group.report, RESIDUAL, where(going, np.inf, get(group.report, RESIDUAL)))
    record = splat(np.inf)
    idle = has_converged = splat(0.0)
    patience = splat(attempt.patience)
    for steps in range(int(attempt.newton_steps) + 1):
        store(group.active, 0, going)
        of_broken, of_others = residual.evaluate(group)
        found = maximum(of_broken, of_others)
        if not steps and attempt.near < np.inf:
            patience = where(largest_row(group.residual) - attempt.near, 1.0, patience)
        is_enough = above(goals.inconsistency, of_broken) * above(goals.enough, of_others)
        has_converged = where(_keep_if_best(group, found), is_enough, has_converged)
        idle = where(0.5 * record - found, 0.0, idle + 1.0)
        record = minimum(found, record)
        going *= above(found, max(_EXACT, _AMPLE * goals.enough))
        going *= above(where(has_converged, 1.0, patience), idle)
        if not bits(going) or steps == attempt.newton_steps:
            break
        store(group.active, 0, going)
        system.factorise_face(group, attempt.shift)
        system.set_right(group, -1.0, group.residual)
        system.substitute(group)
        system.refine(group, maximum(_UNNOTICED / found, system.EXACT))
        system.read_move(group)
        take_move(group, goals)
        put(group.report, STEPS, get(group.report, STEPS) + going)
    return has_converged
