"""Mehrotra's predictor-corrector method, from a start that need not be feasible."""

import numpy as np

from ...runtime.simd import Lanes, above, bits, kernel, maximum, minimum, where
from ..records import GAP, LAG, STEPS, Attempt, Group
from . import floors, smoothing, system, trends
from .cones import every
from .cones.contract import CORRECT, LIMIT_STEP, MOVE_INSIDE, SCALE
from .lanes import get, load, put, splat, store
from .rows import add_rows, copy_rows, dot_rows, fill_rows, largest_row

_TO_BOUNDARY = 0.99
_TO_BOUNDARY_OF_CONES = 0.95
_PROGRESS = 0.7  # a step that does not shrink the gap to this share of its record is idle
_LATE = 1e-6  # a gap under which idle steps mean that rounding has ended the path
_LATE_PATIENCE = 5
_STALLED = 1e-4  # a step this short ends a member's path
_RESIDUAL_SHARE = 1e-2  # of the gap; Newton steps remove what is left of the residual
_OVERSHOOT = 1e-3  # of the target; a residual that has not followed the gap this far never will


@kernel
def _factorise(group: Group, shift: float) -> None:
    every.act(group, SCALE, splat(0.0))
    system.factorise(group, shift)


@kernel
def _solve(group: Group, negated_right: np.ndarray) -> None:
    system.set_right(group, -1.0, negated_right)
    system.substitute(group)
    system.read_move(group)


@kernel
def start(group: Group, shift: float, size: float) -> None:
    """The least-squares point, moved inside the cones by at least this size."""
    layout = group.layout
    n = layout.n
    store(group.active, 0, load(group.pending, 0))
    fill_rows(group.slack, 0.0)
    fill_rows(group.slack_move, 0.0)
    fill_rows(group.point, 0.0)
    fill_rows(group.indicator, 0.0)
    every.act(group, MOVE_INSIDE, splat(1.0))
    _factorise(group, shift)
    _solve(group, group.constants)
    copy_rows(group.move[: n + layout.m], group.point)
    for i in range(layout.equalities, layout.m):
        put(group.slack, i, 0.0 - get(group.point, n + i))
    every.act(group, MOVE_INSIDE, splat(size))


@kernel
def _find_residual(group: Group) -> Lanes:
    """Px + q + C'z, then Cx + s - d. Returns the largest."""
    layout = group.layout
    residual = group.residual
    for node in range(layout.n + layout.m):
        own = get(group.point, node)
        total = get(group.P_diagonal, node) * own if node < layout.n else get(group.slack, node - layout.n)
        for entry in range(np.uint64(layout.lower_starts[node]), np.uint64(layout.lower_starts[node + 1])):
            value = get(group.values, entry)
            column = layout.lower_columns[entry]
            total += value * get(group.point, column)
            put(residual, column, get(residual, column) + value * own)
        put(residual, node, total + get(group.constants, node))
    return largest_row(residual)


@kernel
def _move_slack(group: Group) -> None:
    """An inequality's follows from its multiplier's, which keeps a tiny slack accurate.

    A cone's follows from feasibility, because its H would magnify the error of the solve.
    """
    layout = group.layout
    n = layout.n
    for i in range(layout.equalities, layout.linear):
        put(group.slack_move, i, get(group.diagonal, n + i) * get(group.move, n + i) - get(group.offset, i))
    for i in range(layout.linear, layout.m):
        total = get(group.residual, n + i)
        for entry in range(np.uint64(layout.lower_starts[n + i]), np.uint64(layout.lower_starts[n + i + 1])):
            total += get(group.values, entry) * get(group.move, layout.lower_columns[entry])
        put(group.slack_move, i, 0.0 - total)


@kernel
def _find_move(group: Group, longest: float) -> Lanes:
    """For the cones' offsets. Returns how far it may be followed."""
    n = group.layout.n
    negated_right = group.sizes
    copy_rows(group.residual[:n], negated_right)
    for i in range(group.layout.m):
        put(negated_right, n + i, get(group.residual, n + i) - get(group.offset, i))
    _solve(group, negated_right)
    _move_slack(group)
    return every.act(group, LIMIT_STEP, where(load(group.active, 0), longest, 0.0))


@kernel
def _mean_gap(group: Group) -> Lanes:
    layout = group.layout
    total = dot_rows(group.slack[layout.linear :], group.point[layout.n + layout.linear :])
    for i in range(layout.equalities, layout.linear):
        total += smoothing.gap_of(group, i)
    return total / max(layout.degree, 1)


@kernel
def _aim_at_centres(group: Group) -> None:
    """Sets the predictor's offsets."""
    copy_rows(group.slack, group.offset)
    for i in range(group.layout.equalities, group.layout.equalities + len(group.centres)):
        put(group.offset, i, get(group.slack, i) - smoothing.centre(group, i) / get(group.point, group.layout.n + i))


@kernel
def _step(group: Group, attempt: Attempt, gap: Lanes) -> Lanes:
    """Moves the active members. Returns 1 for those that have not stalled."""
    to_boundary = _TO_BOUNDARY_OF_CONES if len(group.cones.kinds) else _TO_BOUNDARY
    _factorise(group, attempt.path_shift)
    _aim_at_centres(group)
    left = 1.0 - _find_move(group, 1.0)
    every.act(group, CORRECT, left * left * left * gap)
    step = minimum(to_boundary * _find_move(group, 1.0 / to_boundary), 1.0)
    going = load(group.active, 0) * above(step + 0.0 * largest_row(group.move), _STALLED)
    trends.indicate_by_step(group, going, attempt.slack_weight)
    add_rows(going, step, group.move, group.point)
    add_rows(going, step, group.slack_move, group.slack)
    put(group.report, STEPS, get(group.report, STEPS) + going)
    return going


@kernel
def follow(group: Group, attempt: Attempt) -> None:
    """Takes the pending members on, until s'z for each degree of the barrier is under the attempt's gap."""
    pending = going = load(group.pending, 0)
    fill_rows(group.floors, 0.0)
    first_gap = floors.gap_above(group, attempt.floor) if attempt.floor else _mean_gap(group)
    target = attempt.gap * (first_gap if attempt.floor else splat(1.0))
    if attempt.vanishing < np.inf:
        trends.start_rates(group)
    gap = merit = first_gap
    record = splat(np.inf)
    idle = splat(0.0)
    for steps in range(int(attempt.most_steps) + 1):
        left = _find_residual(group)
        if attempt.floor:  # a cone that rises off its floor must not take the light ones back up
            gap = merit = minimum(floors.gap_above(group, attempt.floor), gap)
        else:
            gap = _mean_gap(group)
            merit = maximum(gap, _RESIDUAL_SHARE * left)
        going *= above(merit, target)
        going *= above(gap, _OVERSHOOT * target)
        idle = where(_PROGRESS * record - merit, 0.0, idle + 1.0)
        record = where(idle, record, merit)
        going *= above(where(merit - _LATE, np.inf, _LATE_PATIENCE), idle)
        if not bits(going) or steps == attempt.most_steps:
            break
        store(group.active, 0, going)
        going = _step(group, attempt, gap)
    if attempt.vanishing < np.inf:
        trends.finish_rates(group, first_gap / gap)
    put(group.report, GAP, where(pending, gap, get(group.report, GAP)))
    put(group.report, LAG, where(pending, where(merit, merit / target, merit), get(group.report, LAG)))
