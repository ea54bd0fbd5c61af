"""The order in which the method tries its means. Each stage gets only the members that are not yet settled."""

import numpy as np

from ...problems.precision import SINGLE, precision_of
from ...problems.standard import Structure
from .batch import ProgramBatch, Stage
from .records import ERROR, FOLLOW, GAP, LAG, NOT_CONVEX, POLISH, REFINE, RESIDUAL, SOLVE, START, STEPS, WARM, Attempt

# A smaller gap tells the rows that bind from the others more finely.
_QP_PATH = (
    Attempt(start_size=1.0, gap=1e-7),
    Attempt(gap=1e-10),
    Attempt(gap=1e-14, path_shift=1e-12),
    Attempt(gap=1e-18, path_shift=1e-12, patience=5.0),
)
# Rounding ends their paths sooner. At a cone's cusp, Newton's method is slow unless rows that barely bind are left out.
_CONE_PATH = (
    Attempt(start_size=1.0, gap=1e-6, slack_weight=0.25, patience=5.0),
    Attempt(gap=1e-8, slack_weight=0.25, vanishing=0.15, patience=6.0),
    Attempt(gap=1e-11, path_shift=1e-12, slack_weight=0.25, patience=6.0),
    Attempt(gap=1e-13, path_shift=1e-12, patience=6.0),
)
_FAR = 1e4  # a path stalls if it starts far nearer to zero than the solution is


def _from_afar(path: tuple[Attempt, ...]) -> tuple[Attempt, ...]:
    return path[0]._replace(start_size=_FAR), *path[1:]


_STALLED = 1e3  # times the gap that was aimed at
_FIRST_LEGS = (
    _CONE_PATH[0]._replace(most_steps=40.0, most_lag=_STALLED),
    _CONE_PATH[1],
    _CONE_PATH[1]._replace(gap=1e-10),
)

_PREPARE = Stage.of(SOLVE)
_SOLVE_QP = Stage.of(SOLVE, *_QP_PATH, *_from_afar(_QP_PATH))
_SOLVE_CONES = Stage.of(SOLVE, *_FIRST_LEGS)
_SOLVE_CONES_AT_LENGTH = Stage.of(SOLVE, *_CONE_PATH, *_from_afar(_CONE_PATH))
# After a long move Newton's method wanders, and each of its steps costs more than one on the path.
WARM_START = Stage.of(WARM, Attempt(patience=3.0, newton_steps=4.0, near=0.03))
_POLISH = Stage.of(POLISH, *(Attempt(patience=6.0, shift=shift) for shift in (1e-8, 1e-10, 1e-12)))

_RESTART = Stage.of(FOLLOW, *_FIRST_LEGS[:2])
_MOST_RESTARTS = 4
# The rates are taken late, when more of the light cones have been resolved.
_NEXT_LEG = Stage.of(
    FOLLOW,
    Attempt(gap=1e-3, floor=1e-8, slack_weight=0.25, patience=0.0),
    Attempt(gap=1e-2, floor=1e-8, slack_weight=0.25, vanishing=0.15, patience=5.0),
)
_MOST_LEGS_WITHOUT_AN_ANSWER = 12
_MOST_LEGS = 60
_LEG_STALLED = 80.0  # at 100, its last attempt has made no progress

SMALLER_SHIFTS = (1e-11, 1e-14)
PIVOTED_SHIFTS = ((1e-12, 1e-12), (1e-24, 1e-13), (1e-24, 1e-24))
"""Of the variables and of the rows. Dependent rows need more than none."""
_REFINE = Stage.of(REFINE, *(Attempt(shift=shift) for shift in SMALLER_SHIFTS))
_REFINE_PIVOTED = [Stage.of(REFINE, Attempt(shift=shift), row_shift=of_rows) for shift, of_rows in PIVOTED_SHIFTS]
_NEAR = 1e-1  # a residual from which Newton's method may get to the solution

# How far rounding may have moved P's eigenvalues, against its largest curvature.
_ROUNDINGS_OF_DOUBLES = (1e-11, 1e-8)
_ROUNDING_OF_SINGLES = 1e-5


def _pivoted_path(path: tuple[Attempt, ...]) -> Stage:
    shift, of_rows = PIVOTED_SHIFTS[1]
    return Stage.of(FOLLOW, *(attempt._replace(path_shift=shift, shift=shift) for attempt in path), row_shift=of_rows)


_PIVOTED_QP_PATH = _pivoted_path((*_QP_PATH, Attempt(gap=1e-22, patience=5.0), Attempt(gap=1e-26, patience=5.0)))
_PIVOTED_CONE_PATH = _pivoted_path(_CONE_PATH)


class NotConvexError(ValueError):
    def __init__(self, member: int) -> None:
        super().__init__(member)
        self.member = member

    def __str__(self) -> str:
        return f"the problem at batch index {self.member} is not convex: P has a negative eigenvalue"


def first_stage(structure: Structure) -> Stage:
    return _SOLVE_CONES if structure.cones else _SOLVE_QP


def _not_convex(batch: ProgramBatch) -> np.ndarray:
    return np.flatnonzero(batch.report[:, START] == NOT_CONVEX)


def _start(batch: ProgramBatch, stage: Stage, members: np.ndarray, is_single: bool, **changes: int) -> None:
    """The data is taken as exact. Only a member whose P is then not convex is allowed its rounding."""
    batch.run(stage, members, **changes)
    if batch.is_settled:
        return
    for rounding in _ROUNDINGS_OF_DOUBLES:
        members = _not_convex(batch)
        if not len(members):
            return
        for member in members.tolist():
            has_singles = is_single or precision_of(batch.program.P[member]) == SINGLE
            batch.roundings[member] = _ROUNDING_OF_SINGLES if has_singles else rounding
        batch.report[members, :STEPS] = np.inf
        batch.run(stage, members, **changes)
    refused = _not_convex(batch)
    if len(refused):
        raise NotConvexError(int(refused[0]))


def _follow_in_own_units(batch: ProgramBatch, members: np.ndarray) -> None:
    """The path in legs, with new units from the end of each. One that has stalled starts again in those."""
    for _ in range(_MOST_RESTARTS):
        stalled = members[~(batch.report[members, LAG] < _STALLED)]
        if not len(stalled):
            break
        batch.run(_RESTART, stalled)
        members = batch.unsettled(members)
    members = members[batch.report[members, LAG] < _STALLED]
    for leg in range(_MOST_LEGS):
        if leg == _MOST_LEGS_WITHOUT_AN_ANSWER:  # the rest only resolve the least of the data, for the gradient
            members = np.setdiff1d(members, batch.unsolved(members))
        if not len(members):
            break
        batch.run(_NEXT_LEG, members)
        _refine_if_flat(batch, members)
        members = batch.unsettled(members)
        members = members[(batch.report[members, GAP] > 0) & (batch.report[members, LAG] < _LEG_STALLED)]


def _follow_afresh(batch: ProgramBatch, members: np.ndarray) -> None:
    batch.report[members, LAG] = np.inf
    _follow_in_own_units(batch, members)


def _near(batch: ProgramBatch, members: np.ndarray) -> np.ndarray:
    members = batch.unsettled(members)
    return members[batch.report[members, RESIDUAL] < _NEAR]


def _refine_if_flat(batch: ProgramBatch, members: np.ndarray) -> None:
    """Those that only lack an estimate, since the shift hides some of their curvature."""
    report = batch.report[members]
    batch.run(_REFINE, members[(report[:, RESIDUAL] <= batch.goals.enough) & (report[:, ERROR] == np.inf)])


def _refine(batch: ProgramBatch, members: np.ndarray) -> None:
    for stage in (_REFINE, *_REFINE_PIVOTED):
        batch.run(stage, _near(batch, members))


def _solve_at_length(batch: ProgramBatch, members: np.ndarray) -> None:
    batch.run(_SOLVE_CONES_AT_LENGTH, members)


def _solve_as_written(batch: ProgramBatch, members: np.ndarray) -> None:
    batch.run(first_stage(batch.program.structure), members, as_written=1)


def _follow_pivoted(batch: ProgramBatch, members: np.ndarray) -> None:
    batch.run(_PIVOTED_CONE_PATH if batch.program.structure.cones else _PIVOTED_QP_PATH, _near(batch, members))


_FOR_A_HARD_QP = (_refine, _follow_pivoted, _solve_as_written, _refine, _follow_pivoted)
_FOR_HARD_CONES = (
    _follow_afresh,
    _solve_as_written,
    _follow_in_own_units,
    _refine,
    _solve_at_length,
    _refine,
    _follow_pivoted,
)


def prepare(batch: ProgramBatch, is_single: bool) -> None:
    """Finds the units and tests convexity, for a batch that another solver is to start."""
    _start(batch, _PREPARE, batch.everyone, is_single, daqp=0)


def polish(batch: ProgramBatch, members: np.ndarray, starts: np.ndarray) -> None:
    """Finishes another solver's x, y and s for these members."""
    given = np.empty((len(batch.everyone), starts.shape[1]))
    given[members] = starts
    batch.run(_POLISH, members, given=given)


def solve(batch: ProgramBatch, is_single: bool, starts: np.ndarray | None) -> None:
    members = batch.everyone
    if starts is not None:
        batch.run(WARM_START, members[~np.isnan(starts[:, 0])], given=starts)
        if batch.is_settled:
            return
        members = batch.unsettled(members)
    _start(batch, first_stage(batch.program.structure), members, is_single)


def rescale(batch: ProgramBatch) -> None:
    """The first means for a cone program that is not settled. They are quick, and nearly always enough."""
    if batch.program.structure.cones:
        _refine_if_flat(batch, batch.unsettled(batch.everyone))
        _follow_in_own_units(batch, batch.unsettled(batch.everyone))


def far_from_solved(batch: ProgramBatch) -> np.ndarray:
    """Their paths have stalled. Most such members have no solution."""
    return np.flatnonzero(~(batch.report[:, RESIDUAL] < _NEAR) & ~(batch.report[:, LAG] < _STALLED))


def persevere(batch: ProgramBatch, members: np.ndarray) -> None:
    """All else that our own method has for those of these members that are not settled."""
    for means in _FOR_HARD_CONES if batch.program.structure.cones else _FOR_A_HARD_QP:
        members = batch.unsettled(members)
        if not len(members):
            return
        means(batch, members)
