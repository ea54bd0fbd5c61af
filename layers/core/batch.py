"""A batch in the general kernels: the arrays in which they keep its answers, and the tasks that they do on it."""

from typing import Any, NamedTuple

import numpy as np

from ...problems.standard import ArrayProgram
from ..interface.errors import SolveStatus
from ..runtime.records import Packed
from .plan import Plan
from .records import ERROR, FAR_OUT, LOST, REPORT_COLUMNS, SHORTFALL, STEPS, Attempt, Goals, Job, table_widths

BLANK_REPORT = np.where(np.arange(REPORT_COLUMNS) == STEPS, 0.0, np.inf)
_SHIFT_PER_ROUNDING = 10.0
_RESIDUAL_PER_ROUNDING = 0.1
_BLIND = 1e-3  # with more of a datum lost, an estimate of the error may mean nothing
_SHIFTS = [Attempt._fields.index(name) for name in ("path_shift", "shift")]


class Stage(NamedTuple):
    """Some attempts that the kernels make in one call."""

    task: int
    attempts: np.ndarray
    row_shift: float | None = None  # for a pivoted factorisation; None for the kernels' own

    @classmethod
    def of(cls, task: int, *attempts: Attempt, row_shift: float | None = None) -> "Stage":
        return cls(task, np.array(attempts).reshape(-1, len(Attempt._fields)), row_shift)

    def after_one_for(self, rounding: float) -> "Stage":
        """Its attempts come twice, first with shifts that cover negative eigenvalues of this size."""
        covering = self.attempts.copy()
        covering[:, _SHIFTS] = covering[:, _SHIFTS].clip(min=_SHIFT_PER_ROUNDING * rounding)
        return self._replace(attempts=np.vstack([covering, self.attempts]))


def unsettled_in(report: np.ndarray, members: np.ndarray) -> np.ndarray:
    return members[~(report[members, SHORTFALL] <= 1)]


class ProgramBatch:
    def __init__(self, plan: Plan, program: ArrayProgram, sources: np.ndarray, goals: Goals) -> None:
        self.program = program
        self.goals = goals
        self.outside_solvers: list[str] = []  # those that members have been handed to
        self.failures: dict[int, SolveStatus] = {}  # the members that have been given up
        self.roundings: dict[int, float] = {}  # of each member whose P is convex only to within its rounding
        self.parts = [part if part.strides[1] == part.itemsize else part.copy() for part in program.parts]
        self._plan = plan
        self._sources = sources
        size = len(program.q)
        m, n = program.structure.constraints.shape
        self.everyone = np.arange(size)
        tables: dict[str, Any] = {name: np.empty((size, width)) for name, width in table_widths(n, m).items()}
        self.units = tables["units"]
        self._points = tables["state"]
        self.solution = tables["solution"]
        self.solution.fill(0.0)
        self.report = tables["report"]
        self.report[:] = BLANK_REPORT
        parts = np.array([(part.ctypes.data, part.strides[0]) for part in self.parts], np.int64)
        self._job = Packed(Job(goals, sources, parts, daqp=plan.daqp, **tables))

    def take(self, members: np.ndarray) -> "ProgramBatch":
        """These members, which may repeat, with all that their backward pass needs."""
        other = ProgramBatch(self._plan, self.program.take(members), self._sources, self.goals)
        other.units[:] = self.units[members]
        other._points[:] = self._points[members]
        other.solution[:] = self.solution[members]
        other.report[:] = self.report[members]
        places = list(enumerate(members.tolist()))
        other.failures = {new: self.failures[old] for new, old in places if old in self.failures}
        other.roundings = {new: self.roundings[old] for new, old in places if old in self.roundings}
        return other

    def run(self, stage: Stage, members: np.ndarray, **changes: object) -> None:
        """The changes are to the fields of the `Job`."""
        if not self.roundings:
            self._run(stage, members, changes)
            return
        roundings = np.array([self.roundings.get(member, 0.0) for member in members.tolist()])
        self._run(stage, members[roundings == 0], changes)
        for rounding in set(self.roundings.values()):
            goals = self._goals_within(rounding)
            self._run(stage.after_one_for(rounding), members[roundings == rounding], changes | {"goals": goals})

    def _goals_within(self, rounding: float) -> Goals:
        least = _RESIDUAL_PER_ROUNDING * rounding
        return Goals(*(max(goal, least) for goal in self.goals))._replace(rounding=rounding)

    def _run(self, stage: Stage, members: np.ndarray, changes: dict[str, object]) -> None:
        if not len(members):
            return
        changes = changes | {"task": stage.task, "attempts": stage.attempts}
        if stage.row_shift is None:
            self._plan.run(self._job, members, changes)
        else:
            self._plan.run_pivoted(self._job, members, changes, stage.row_shift)

    @property
    def is_settled(self) -> bool:
        """Whether every member is solved beyond doubt. It is one quick test, since that is nearly always so."""
        return self.report[:, SHORTFALL].max() <= 1

    def unsettled(self, members: np.ndarray) -> np.ndarray:
        return unsettled_in(self.report, members)

    def unsolved(self, members: np.ndarray) -> np.ndarray:
        """Those whose error may be above the tolerance."""
        tols = [self._goals_within(self.roundings.get(member, 0.0)).tol for member in members.tolist()]
        is_blind = (self.report[members, LOST] > _BLIND) & (self._reaches(members) > FAR_OUT)
        return members[is_blind | ~(self.report[members, ERROR] <= tols)]

    def _reaches(self, members: np.ndarray) -> np.ndarray:
        """The largest entry of each one's x, in the units that its data gave."""
        n = self.program.structure.variables
        return np.abs(self.solution[members, :n] / self.units[members, :n]).max(axis=1, initial=0.0)
