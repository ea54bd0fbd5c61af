"""A batch in the general kernels: the arrays in which they keep its answers, and the tasks that they do on it."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problems.standard import Instance, Program
from ..interface.errors import ConvergenceError, SolveStatus
from . import pivoted
from .gradients import part_gradients
from .plan import Plan
from .records import DIFFERENTIATE, DOUBT, NO_SLACK, POLISH, PREPARE, REPORT_COLUMNS, RESIDUAL, SOLVE, Job

_SLIGHT_DOUBT = 1e-10
_GRADIENT_ERROR = 1e-4  # the most that is accepted of a pivoted solve
# A matrix's product with a null vector, over the size of its terms.
_ROUNDING_OF_SINGLES = 1e-6
_ROUNDING_OF_DOUBLES = 1e-14
_NO_NUMBERS = np.zeros((0, 0))
_NO_COUNTS = np.zeros(0, np.int64)


class Accuracy(NamedTuple):
    enough: float  # a residual at which to stop
    tolerable: float  # a residual that is accepted once nothing has improved it
    rounding: float  # how inconsistent the precision of the inputs may have left the data
    is_single: bool  # whether an input was float32


def _fill_members(gradients: Sequence[Tensor | None], members: Tensor | list[int], value: float) -> None:
    for gradient in gradients:
        if gradient is not None:
            gradient[members] = value


class Batch:
    def __init__(self, plan: Plan, program: Program, accuracy: Accuracy, skips_failures: bool) -> None:
        self.program = program
        self.accuracy = accuracy
        self.skips_failures = skips_failures
        self.outside_solvers: list[str] = []  # those that members have been handed to
        self.failures: dict[int, SolveStatus] = {}  # the members that have been given up
        self._plan = plan
        self._parts = [part if part.stride(1) == 1 else part.contiguous() for part in program.parts]
        size = len(program.q)
        width = sum(program.structure.constraints.shape)
        self.units = np.empty((size, width + 1))
        self.solution = np.zeros((size, width))
        self.report = np.full((size, REPORT_COLUMNS), np.inf)
        self._job = Job(
            task=SOLVE,
            members=np.arange(size),
            group_size=0,
            groups=_NO_COUNTS,
            counters=_NO_COUNTS,
            daqp=plan.daqp,
            enough=accuracy.enough,
            rounding=accuracy.rounding,
            parts=np.array([(part.data_ptr(), 8 * part.stride(0)) for part in self._parts], np.int64),
            units=self.units,
            state=np.empty((size, width)),
            solution=self.solution,
            report=self.report,
            given=_NO_NUMBERS,
            gradients=_NO_COUNTS,
        )

    def solve(self) -> None:
        self._plan.run(self._job)

    def prepare(self) -> None:
        """Finds the units and tests convexity, for a batch that another solver is to start."""
        self._plan.run(self._job._replace(task=PREPARE))

    def polish(self, members: np.ndarray, starts: np.ndarray) -> None:
        """Takes Newton steps from another solver's x, y and s for these members."""
        self._plan.run(self._job._replace(task=POLISH, members=members, given=np.ascontiguousarray(starts)))

    def short_of(self, residual: float) -> np.ndarray:
        """The members whose residual is above this, or whose answer rounding may have spoilt."""
        is_short = self.report[:, RESIDUAL] > residual
        return np.flatnonzero(is_short | (self.report[:, DOUBT] > self.accuracy.tolerable))

    @property
    def is_settled(self) -> bool:
        """Whether every member is solved beyond doubt. It is one quick test, since that is nearly always so."""
        worst = self.report.max(axis=0).tolist()
        return worst[RESIDUAL] <= self.accuracy.enough and worst[DOUBT] <= min(_SLIGHT_DOUBT, self.accuracy.tolerable)

    @property
    def in_doubt(self) -> np.ndarray:
        """The members whose cones may be too uneven for a good answer, and for a good gradient."""
        return np.flatnonzero(self.report[:, DOUBT] > _SLIGHT_DOUBT)

    def _differentiate_with_pivoting(self, member: int, cotangent: np.ndarray, found: Sequence[Tensor | None]) -> None:
        """Replaces the member's gradients, unless its solution is not unique."""
        structure = self.program.structure
        n = structure.variables
        instance = Instance(*(part.detach().numpy()[member] for part in self._parts))
        binds = self._job.state[member, n:] <= NO_SLACK
        binds[: len(instance.b)] = True
        has_rounded_matrices = self.accuracy.is_single and not set("PGA").isdisjoint(structure.varying)
        rounding = _ROUNDING_OF_SINGLES if has_rounded_matrices else _ROUNDING_OF_DOUBLES
        move = pivoted.solve_adjoint(
            structure, instance, self.units[member], binds, cotangent, rounding=rounding, tol=_GRADIENT_ERROR
        )
        if move is pivoted.Failure.NOT_UNIQUE:
            return
        if move is pivoted.Failure.NOT_CONVERGED:
            self._give_up_on_gradient(member, found)
            return
        x, dual = torch.from_numpy(self.solution[member : member + 1]).tensor_split([n], 1)
        u, w = torch.from_numpy(move[None]).tensor_split([n], 1)
        wanted = [gradient is not None for gradient in found]
        for gradient, own in zip(found, part_gradients(structure, wanted, x, dual, u, w), strict=True):
            if gradient is not None and own is not None:
                gradient[member] = own[0]

    def _give_up_on_gradient(self, member: int, found: Sequence[Tensor | None]) -> None:
        cause = f"the gradient at batch index {member} has not converged: the problem is too nearly flat for float64"
        if not self.skips_failures:
            raise ConvergenceError(cause)
        warnings.warn(f"{cause}. That member passes no gradient back", RuntimeWarning, stacklevel=2)
        _fill_members(found, [member], 0.0)

    def gradients(self, cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        pairs = zip(self._parts, wanted, strict=True)
        found = [part.new_empty(part.shape) if is_wanted else None for part, is_wanted in pairs]
        given = np.zeros_like(self.solution)
        given[:, : cotangent.shape[1]] = cotangent.numpy()
        addresses = np.array([0 if gradient is None else gradient.data_ptr() for gradient in found], np.int64)
        report = np.zeros_like(self.report)
        self._plan.run(self._job._replace(task=DIFFERENTIATE, given=given, gradients=addresses, report=report))
        if not self.program.structure.cones:
            for member in np.flatnonzero(report[:, RESIDUAL]).tolist():
                if member not in self.failures and np.isfinite(given[member]).all():
                    self._differentiate_with_pivoting(member, given[member], found)
        if self.failures:
            _fill_members(found, list(self.failures), 0.0)
        # Like any PyTorch operation, pass a non-finite cotangent on: loss scalers rely on it.
        if not np.isfinite(given.sum()):
            _fill_members(found, ~cotangent.isfinite().all(1), torch.nan)
        return found
