"""The general `kkt`: an interior-point method, Newton steps that finish its answer, and one adjoint solve."""

import warnings
from collections.abc import Collection, Sequence
from contextvars import ContextVar
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problems.boundary import checked_program
from ...problems.cones import KINDS
from ...problems.problem import Returned
from ...problems.specs import Spec
from ...problems.standard import Program
from ...problems.tensors import is_transforming
from ...problems.validation import require_number
from ..core import handover, stages
from ..core.backward import differentiate
from ..core.barrier import Barrier
from ..core.batch import ProgramBatch
from ..core.plan import Plans
from ..core.records import ERROR, FROM_DAQP, FROM_PATH, RESIDUAL, START, STEPS, Goals
from ..interface import autograd
from ..interface.base import SolveInfo
from ..interface.errors import ConvergenceError, SolveStatus
from ..interface.qp_layer import QPLayer
from ..outside.choice import make_pool
from .rule import ProgramRule, Solved

_RESIDUAL_PER_TOL = 1e-4
_ERROR_PER_TOL = 1e-2  # an estimate is a sample, and a user's variable may be smaller than the others
_LEAST_RESIDUAL = 1e-13
_LEAST_ERROR = 1e-11
_INCONSISTENCY = 1e-6  # rounding to float32 can leave dependent equations this far apart
_ROUNDING = 1e-14
_ONLY_ROUNDING = 1e-13  # of a typical limit
_has_single_inputs = ContextVar("has_single_inputs", default=False)  # of this thread's call


def _without_rounding(program: Program, members: list[int]) -> Program | None:
    """Zero for each linear limit that is only rounding, as in 0 x <= -1e-17. None if these members have none."""
    limits = torch.cat([program.h, program.b], 1).detach()
    sizes = limits[members].abs()
    if not sizes.numel():
        return None
    typical = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
    is_rounding = (sizes > 0) & (sizes < _ONLY_ROUNDING * typical)
    is_rounding[:, program.structure.linear_rows : program.h.shape[1]] = False  # a cone's may carry a gradient
    if not is_rounding.any():
        return None
    limits[members] = limits[members].where(~is_rounding, 0.0)
    h, b = limits.tensor_split([program.h.shape[1]], 1)
    return program._replace(h=h, b=b)


class _Request(NamedTuple):
    sources: np.ndarray  # the entries of x and the multipliers that are asked for
    is_single: bool  # whether an input was float32


class OnFailure(StrEnum):
    RAISE = "raise"
    SKIP = "skip"


def _cause(batch: ProgramBatch, tol: float) -> str:
    """Of the first failure."""
    member = min(batch.failures)
    residual = batch.report[member, RESIDUAL]
    if batch.failures[member] != SolveStatus.NOT_CONVERGED:
        cause = f"is {batch.failures[member]}"
    elif residual > tol:
        cause = f"has not converged: its scaled KKT residual is {residual:.2g}, above tol={tol:g}"
    else:
        error = batch.report[member, ERROR]
        amount = f"{error:.0e}" if error < np.inf else "any amount"
        cause = (
            f"has not converged: it is so nearly flat, or so badly scaled, that its answer may be off by {amount}, "
            f"above tol={tol:g}"
        )
    return f"the problem at batch index {member} {cause}"


def _converged(members: int, failed: Collection[int]) -> Tensor:
    converged = torch.ones(members, dtype=torch.bool)
    if failed:
        converged[list(failed)] = False
    return converged


def _zero_where_failed(output: Tensor) -> Tensor:
    return output.masked_fill(output.isnan(), 0.0)


class KktLayer(QPLayer):
    """`solver` names a library that is to propose each answer, in place of our interior-point method.

    With `on_failure="skip"`, a member that is not solved gets zeros and passes no gradient back. With `smoothing`, the
    answer is the point of the central path at that weight of the barrier.
    """

    sparse = True
    takes_cones = KINDS
    _gives_multipliers = True
    # A layer that an earlier release pickled has none of its own.
    on_failure = OnFailure.RAISE
    smoothing = 0.0
    _has_warned = False

    def __init__(
        self,
        spec: Spec,
        tol: float = 1e-6,
        solver: str | None = None,
        on_failure: str = "raise",
        smoothing: float = 0.0,
    ) -> None:
        super().__init__(spec, tol)
        if on_failure not in list(OnFailure):
            raise ValueError(f'on_failure must be "raise" or "skip", got {on_failure!r}')
        self.on_failure = OnFailure(on_failure)
        self.smoothing = require_number("smoothing", smoothing)
        self._named = None if solver is None else make_pool(solver, self._outline)
        if self._named is not None and self.smoothing and not self._named.solver.takes_cones:
            raise ValueError(f"smoothing needs exponential cones, which {solver} does not take; name no solver")

    def forward(self, *inputs: Any, **options: Any) -> Returned:
        earlier = _has_single_inputs.set(any(getattr(value, "dtype", None) == torch.float32 for value in inputs))
        try:
            outputs = super().forward(*inputs, **options)
        finally:
            _has_single_inputs.reset(earlier)
        if self.on_failure is OnFailure.RAISE:
            return outputs
        return _zero_where_failed(outputs) if isinstance(outputs, Tensor) else tuple(map(_zero_where_failed, outputs))

    def solve_program(self, program: Program) -> Tensor:
        """A user's layer may call this with a program of its own making."""
        if not program.q.is_cpu:
            raise ValueError(f"kkt solves on the host, and q is on {program.q.device}")
        program = checked_program(program, program.q, "the caller of solve_program")
        x = self._solution(program, np.arange(program.structure.variables))[:, : program.structure.variables]
        return x if self.on_failure is OnFailure.RAISE else _zero_where_failed(x)

    def _solution(self, program: Program, sources: np.ndarray | None = None) -> Tensor:
        """A member that has failed has NaN, since the outputs that follow from a zero need not be zero."""
        if len(program.q) == 0:
            return super()._solution(program)
        request = _Request(self._sources(program) if sources is None else sources, _has_single_inputs.get())
        wants_multipliers = self._outline.returns_multipliers
        if is_transforming():
            rule = ProgramRule(program.structure, partial(self._smoothed, request, True))
            solution = autograd.solve(rule, *program.parts)
            batch = rule.batch
        else:
            solution, batch = self._smoothed(request, wants_multipliers, program)
        if self.checks_answers:
            self.info = self._described(batch)
        if batch.failures:
            self._report_failure(batch)
        is_as_wanted = wants_multipliers or solution.shape == program.q.shape
        return solution if is_as_wanted else solution[:, : program.q.shape[1]]

    def _sources(self, program: Program) -> np.ndarray:
        sources = self._general_problem.sources
        return np.arange(program.structure.variables) if sources is None else np.ascontiguousarray(sources, np.int64)

    def _goals(self, is_single: bool) -> Goals:
        enough = max(_RESIDUAL_PER_TOL * self.tol, _LEAST_RESIDUAL)
        error = max(_ERROR_PER_TOL * self.tol, _LEAST_ERROR)
        inconsistency = _INCONSISTENCY if is_single else min(self.tol, _INCONSISTENCY)
        return Goals(enough, error, max(self.tol, error), max(inconsistency, enough), _ROUNDING)

    def _smoothed(self, request: _Request, with_multipliers: bool, program: Program) -> Solved:
        if not self.smoothing or not program.h.shape[1]:
            return self._solved(request, with_multipliers, program)
        barrier = self._compiled.get("barrier")
        if barrier is None or barrier.structure is not program.structure:
            barrier = self._compiled["barrier"] = Barrier(program.structure)
        request = request._replace(sources=request.sources[request.sources < program.structure.variables])
        solution, batch = self._solved(request, True, barrier.lifted(program, self.smoothing))
        return Solved(barrier.lowered(solution), batch)

    def _solved(self, request: _Request, with_multipliers: bool, program: Program) -> Solved:
        batch = self._batch(program, request)
        found = batch.solution if with_multipliers else batch.solution[:, : program.q.shape[1]]
        solution = autograd.attach(torch.from_numpy(found), partial(self._gradients, batch), *program.parts)
        if batch.failures:
            solution = solution.where(_converged(len(solution), batch.failures)[:, None], torch.nan)
        return Solved(solution, batch)

    def _batch(self, program: Program, request: _Request) -> ProgramBatch:
        """Each of its members is solved, or is among its failures."""
        plans = self._compiled.get("plans")
        if plans is None or plans.structure is not program.structure:
            plans = self._compiled["plans"] = Plans(program.structure)
        batch = ProgramBatch(plans.suited_to(program), program, request.sources, self._goals(request.is_single))
        if self._named is None:
            stages.solve(batch, request.is_single)
        else:
            stages.prepare(batch, request.is_single)
            handover.hand_over(batch, batch.everyone, self._named, self.tol, reach=1.0)
        if batch.is_settled:
            return batch
        batch.failures = handover.complete(batch)
        cleaned = _without_rounding(program, list(batch.failures))
        return batch if cleaned is None else self._batch(cleaned, request)

    def _gradients(self, batch: ProgramBatch, cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        gradients, residuals, statuses = differentiate(batch, cotangent, wanted)
        failed = [member for member, status in statuses.items() if status == SolveStatus.NOT_CONVERGED]
        converged = _converged(len(residuals), failed)
        self.backward_info = SolveInfo("adjoint", None, torch.from_numpy(residuals), converged, failures=statuses)
        newly_failed = [member for member in failed if member not in batch.failures]
        if newly_failed:
            cause = (
                f"the gradient at batch index {min(newly_failed)} has not converged: "
                "the problem is too nearly flat, or too badly scaled, for float64"
            )
            if self.on_failure is OnFailure.RAISE:
                raise ConvergenceError(cause, status=self.backward_info.status)
            message = f"{cause}. That member passes no gradient back; see backward_info.status"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return gradients

    def _described(self, batch: ProgramBatch) -> SolveInfo:
        starts = batch.report[:, START].tolist()
        own = [name for start, name in ((FROM_DAQP, "daqp"), (FROM_PATH, "interior")) if start in starts]
        solvers = own + batch.outside_solvers if self._named is None else batch.outside_solvers
        report = torch.from_numpy(batch.report)
        solver = "+".join(dict.fromkeys(solvers))
        steps = report[:, STEPS].long()
        return SolveInfo(
            solver, steps, report[:, RESIDUAL], _converged(len(report), batch.failures), failures=batch.failures
        )

    def _report_failure(self, batch: ProgramBatch) -> None:
        cause = _cause(batch, self.tol)
        if self.smoothing:
            cause += (
                ". With smoothing, a problem needs a point strictly inside all its inequalities, and a bounded path"
            )
        if self.on_failure is OnFailure.RAISE:
            raise ConvergenceError(cause, status=self._described(batch).status)
        if not self._has_warned:
            self._has_warned = True
            advice = (
                "It gets zeros and passes no gradient back, as later ones will without a warning; "
                "see info.status, which solve_qp gives with return_info=True"
            )
            warnings.warn(f"{cause}. {advice}", RuntimeWarning, stacklevel=2)

    @property
    def _checks_residual(self) -> bool:
        """`_solution` reports the residual that it judged by."""
        return False
