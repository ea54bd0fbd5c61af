"""The general `kkt`: an interior-point method, Newton steps that finish its answer, and one adjoint solve."""

import warnings
from contextvars import ContextVar
from enum import StrEnum
from functools import partial
from typing import Any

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
from ..interface import autograd
from ..interface.base import SolveInfo
from ..interface.errors import ConvergenceError, SolveStatus
from ..interface.qp_layer import QPLayer
from . import handover, make_pool
from .balancing import Balancing
from .barrier import Barrier
from .batch import Accuracy, Batch
from .plan import Plans
from .records import DOUBT, FROM_DAQP, FROM_PATH, NOT_CONVEX, RESIDUAL, START, STEPS
from .rule import ProgramRule, Solved

_RESIDUAL_PER_TOL = 1e-4  # errors exceed the residual by the problem's condition, so the residual is held lower
_SINGLE_RESIDUAL = 1e-6  # rounding to float32 can leave dependent equations this inconsistent
_DOUBLE_RESIDUAL = 1e-13
_SINGLE_ROUNDING = 1e-7
_DOUBLE_ROUNDING = 1e-10
_ONLY_ROUNDING = 1e-13  # of a typical limit
_BALANCING_ROUNDS = 3
_has_single_inputs = ContextVar("has_single_inputs", default=False)  # of this thread's call


def _without_rounding(program: Program, members: np.ndarray) -> Program | None:
    """Zero for each limit that is only rounding, as in 0 x <= -1e-17. None if these members have no such limit."""
    limits = torch.cat([program.h, program.b], 1).detach()
    sizes = limits[members].abs()
    if not sizes.numel():
        return None
    typical = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
    is_rounding = (sizes > 0) & (sizes < _ONLY_ROUNDING * typical)
    if not is_rounding.any():
        return None
    limits[members] = limits[members].where(~is_rounding, 0.0)
    h, b = limits.tensor_split([program.h.shape[1]], 1)
    return program._replace(h=h, b=b)


def _require_convex(batch: Batch) -> None:
    refused = np.flatnonzero(batch.report[:, START] == NOT_CONVEX)
    if len(refused):
        raise ValueError(f"the problem at batch index {refused[0]} is not convex: P has a negative eigenvalue")


class OnFailure(StrEnum):
    RAISE = "raise"
    SKIP = "skip"


def _cause(batch: Batch, tol: float) -> str:
    """Of the first failure."""
    member = min(batch.failures)
    residual = batch.report[member, RESIDUAL]
    if batch.failures[member] != SolveStatus.NOT_CONVERGED:
        cause = f"is {batch.failures[member]}"
    elif residual > batch.accuracy.tolerable:
        cause = f"has not converged: its scaled KKT residual is {residual:.2g}, above tol={tol:g}"
    else:
        cause = (
            f"has not converged: it is so nearly flat, or so badly scaled, that its answer may be off by "
            f"{batch.report[member, DOUBT]:.0e}, above tol={tol:g}"
        )
    return f"the problem at batch index {member} {cause}"


def _converged(batch: Batch) -> Tensor:
    converged = torch.ones(len(batch.report), dtype=torch.bool)
    if batch.failures:
        converged[list(batch.failures)] = False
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
        x = self._solution(program)[:, : program.structure.variables]
        return x if self.on_failure is OnFailure.RAISE else _zero_where_failed(x)

    def _solution(self, program: Program) -> Tensor:
        """A member that has failed has NaN, since the outputs that follow from a zero need not be zero."""
        if len(program.q) == 0:
            return super()._solution(program)
        accuracy = self._accuracy()
        wants_multipliers = self._outline.returns_multipliers
        if is_transforming():
            rule = ProgramRule(program.structure, partial(self._smoothed, accuracy, True))
            solution = autograd.solve(rule, *program.parts)
            batch = rule.batch
        else:
            solution, batch = self._smoothed(accuracy, wants_multipliers, program)
        if self.checks_answers:
            self.info = self._described(batch)
        if batch.failures:
            self._report_failure(batch)
        is_as_wanted = wants_multipliers or solution.shape == program.q.shape
        return solution if is_as_wanted else solution[:, : program.q.shape[1]]

    def _accuracy(self) -> Accuracy:
        is_single = _has_single_inputs.get()
        enough = max(_RESIDUAL_PER_TOL * self.tol, _SINGLE_RESIDUAL if is_single else _DOUBLE_RESIDUAL)
        rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
        return Accuracy(enough, max(self.tol, enough), rounding, is_single)

    def _smoothed(self, accuracy: Accuracy, with_multipliers: bool, program: Program) -> Solved:
        if not self.smoothing or not program.h.shape[1]:
            return self._solved(accuracy, with_multipliers, program)
        barrier = self._compiled.get("barrier")
        if barrier is None or barrier.structure is not program.structure:
            barrier = self._compiled["barrier"] = Barrier(program.structure)
        solution, batch = self._solved(accuracy, True, barrier.lifted(program, self.smoothing))
        return Solved(barrier.lowered(solution), batch)

    def _solved(self, accuracy: Accuracy, with_multipliers: bool, program: Program) -> Solved:
        batch = self._start(program, accuracy)
        parts = program.parts
        balancing = None
        if not batch.is_settled:
            _require_convex(batch)
            if program.structure.cones and len(batch.in_doubt):
                batch, balancing = self._balanced(batch)
                parts = batch.program.parts
            batch = self._completed(batch)
        found = batch.solution if with_multipliers else batch.solution[:, : program.q.shape[1]]
        solution = autograd.attach(torch.from_numpy(found), batch.gradients, *parts)
        if with_multipliers and balancing is not None:
            solution = balancing.untilted(solution)
        if batch.failures:
            solution = solution.where(_converged(batch)[:, None], torch.nan)
        return Solved(solution, batch)

    def _start(self, program: Program, accuracy: Accuracy) -> Batch:
        plans = self._compiled.get("plans")
        if plans is None or plans.structure is not program.structure:
            plans = self._compiled["plans"] = Plans(program.structure)
        batch = Batch(plans.suited_to(program), program, accuracy, self.on_failure is OnFailure.SKIP)
        if self._named is None:
            batch.solve()
        else:
            batch.prepare()
            _require_convex(batch)
            handover.hand_over(batch, np.arange(len(program.q)), self._named, self.tol, reach=1.0)
        return batch

    def _balanced(self, batch: Batch) -> tuple[Batch, Balancing]:
        """Solves again with the doubtful members' cones evened out. One that this does not help is left as it was."""
        program = batch.program
        balancing = Balancing(program.structure, len(program.q))
        for _ in range(_BALANCING_ROUNDS):
            if not len(balancing.tilt_further(batch, batch.in_doubt)):
                break
            batch = self._start(balancing.tilted(program), batch.accuracy)
        unhelped = batch.short_of(batch.accuracy.tolerable)
        if balancing.tilts[unhelped].any():
            balancing.tilts[unhelped] = 0.0
            batch = self._start(balancing.tilted(program), batch.accuracy)
        return batch, balancing

    def _completed(self, batch: Batch) -> Batch:
        """Gives the fallback what is left, and notes each member that is still not solved."""
        proved = handover.fall_back(batch)
        failed = batch.short_of(batch.accuracy.tolerable)
        cleaned = _without_rounding(batch.program, failed)
        if cleaned is not None:
            return self._completed(self._start(cleaned, batch.accuracy))
        batch.failures = {member: proved.get(member, SolveStatus.NOT_CONVERGED) for member in failed.tolist()}
        return batch

    def _described(self, batch: Batch) -> SolveInfo:
        starts = batch.report[:, START].tolist()
        own = [name for start, name in ((FROM_DAQP, "daqp"), (FROM_PATH, "interior")) if start in starts]
        solvers = own + batch.outside_solvers if self._named is None else batch.outside_solvers
        report = torch.from_numpy(batch.report)
        solver = "+".join(dict.fromkeys(solvers))
        steps = report[:, STEPS].long()
        return SolveInfo(solver, steps, report[:, RESIDUAL], _converged(batch), failures=batch.failures)

    def _report_failure(self, batch: Batch) -> None:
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
