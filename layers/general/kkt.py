"""The general `kkt`: the core's front end for PyTorch."""

import warnings
from collections.abc import Collection, Sequence
from enum import StrEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems.boundary import checked_program
from ...problems.cones import KINDS
from ...problems.problem import FlatCall, Returned
from ...problems.specs import Spec
from ...problems.standard import Program, Structure
from ...problems.tensors import is_rounded, outside_inference_mode
from ...problems.validation import require_number
from ..core.backward import BackwardPass
from ..core.method import Method, Request
from ..core.outcome import BatchOutcome
from ..core.targets import EIGHT_LANES, ONE_LANE, module_of
from ..interface import autograd
from ..interface.base import SolveInfo
from ..interface.errors import ConvergenceError
from ..interface.operators import call_opaquely, register
from ..interface.qp_layer import QPLayer
from ..interface.warm_starts import WarmStart, starts_for
from ..outside.choice import make_pool
from .rule import ProgramRule, SolvingRule

# How a call starts, as the first word of its flat form.
_COLD = "cold"
_FROM_LAST = "last"
_FROM_ROWS = "rows"


class OnFailure(StrEnum):
    RAISE = "raise"
    SKIP = "skip"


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
    takes_warm_start = True
    _gives_multipliers = True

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
        self.pool = None if solver is None else make_pool(solver, self._outline)
        self._has_warned = False
        self._handle = register(self)

    def forward(self, *inputs: Any, **options: Any) -> Returned:
        if not torch.compiler.is_compiling():
            return self._eager_forward(*inputs, **options)
        warm_start = self._take_warm_start(options)
        tensors, words = self._general_problem.flattened(*inputs, **options)
        if isinstance(warm_start, Tensor):
            call = FlatCall([warm_start.detach(), *tensors], [_FROM_ROWS, *words])
        else:
            call = FlatCall(tensors, [_FROM_LAST if warm_start else _COLD, *words])
        outputs = call_opaquely(self._handle, call)
        return tuple(outputs) if self._general_problem.returns_tuple else outputs[0]

    def compile_ahead(self) -> None:
        for target in (EIGHT_LANES, ONE_LANE):
            for module in ("entry", *map(module_of, self._outline.cones)):
                target.load(module)

    def _unflattened(self, call: FlatCall) -> tuple[Sequence[Any], dict[str, Any]]:
        start, *words = call.words
        tensors = call.tensors[1:] if start == _FROM_ROWS else call.tensors
        inputs, options = self._general_problem.unflattened(FlatCall(tensors, words))
        if start != _COLD:
            options["warm_start"] = call.tensors[0] if start == _FROM_ROWS else True
        return inputs, options

    def outputs_of(self, call: FlatCall) -> Sequence[Tensor]:
        inputs, options = self._unflattened(call)
        outputs = self._eager_forward(*inputs, **options)
        return [outputs] if isinstance(outputs, Tensor) else outputs

    def blank_outputs_of(self, call: FlatCall) -> Sequence[Tensor]:
        inputs, options = self._unflattened(call)
        return self._general_problem.blank_outputs(*inputs, **options)

    @outside_inference_mode
    def _eager_forward(self, *inputs: Any, **options: Any) -> Returned:
        self._refuse_tracing()
        problem = self._general_problem
        is_single = any(map(is_rounded, inputs))
        warm_start = self._take_warm_start(options)
        with self._blaming_transforms():
            checked = problem.check(self.solves_on_host, *inputs, **options)
            solution = self._solve(problem.program(checked), problem.sources, is_single, warm_start)
            outputs = problem.outputs(checked, problem.variables(checked, solution))
        if self.on_failure is OnFailure.RAISE:
            return outputs
        return _zero_where_failed(outputs) if isinstance(outputs, Tensor) else tuple(map(_zero_where_failed, outputs))

    def solve_program(self, program: Program) -> Tensor:
        """A user's layer may call this with a program of its own making."""
        if self.solves_on_host and not program.q.is_cpu:
            raise ValueError(f"kkt solves on the host, and q is on {program.q.device}")
        program = checked_program(program, program.q, "the caller of solve_program")
        x = self._solve(program, sources=None, is_single=False)[:, : program.structure.variables]
        return x if self.on_failure is OnFailure.RAISE else _zero_where_failed(x)

    def _solve(
        self, program: Program, sources: np.ndarray | None, is_single: bool, warm_start: WarmStart = None
    ) -> Tensor:
        """A member that has failed has NaN, since the outputs that follow from a zero need not be zero."""
        if len(program.q) == 0:
            return self._empty_solution(program)
        sources = np.arange(program.structure.variables) if sources is None else np.ascontiguousarray(sources, np.int64)
        request = Request(self.tol, sources, is_single)
        method = self._method_for(program.structure)
        starts = starts_for(warm_start, self._kept_state, program.q, method.state_width)
        rule = self._rule(method, request, starts, program.q.device)
        solution = autograd.solve(rule, *program.parts)
        self._report_forward(rule.outcome, rule.starts)
        return solution

    def _rule(self, method: Method, request: Request, starts: Tensor | None, device: torch.device) -> SolvingRule:
        return ProgramRule(method, request, starts, self._outline.returns_multipliers, self._report_backward)

    def _method_for(self, structure: Structure) -> Method:
        key = (structure, self.smoothing)
        method = self._compiled.get(key)
        if method is None:
            method = Method(structure, self.smoothing, self.pool)
            self._compiled = {key: method}
        return method

    def _described(self, outcome: BatchOutcome, starts: Tensor) -> SolveInfo:
        solvers = [*outcome.own_solvers, *outcome.outside_solvers] if self.pool is None else outcome.outside_solvers
        steps = torch.from_numpy(outcome.steps)
        converged = _converged(len(steps), outcome.failures)
        return SolveInfo(
            "+".join(solvers),
            steps,
            torch.from_numpy(outcome.residuals),
            converged,
            failures=outcome.failures,
            state=starts,
        )

    def _report_forward(self, outcome: BatchOutcome, starts: Tensor) -> None:
        self._kept_state = starts
        if self.checks_answers:
            self.info = self._described(outcome, starts)
        if not outcome.failures:
            return
        cause = outcome.why_failed(self.tol)
        if self.on_failure is OnFailure.RAISE:
            raise ConvergenceError(cause, status=self._described(outcome, starts).status)
        if not self._has_warned:
            self._has_warned = True
            advice = (
                "It gets zeros and passes no gradient back, as later ones will without a warning; "
                "see info.status, which solve_qp gives with return_info=True"
            )
            warnings.warn(f"{cause}. {advice}", RuntimeWarning, stacklevel=2)

    def _report_backward(self, outcome: BatchOutcome, found: BackwardPass) -> None:
        residuals = torch.from_numpy(found.residuals)
        converged = _converged(len(residuals), found.failed)
        self.backward_info = SolveInfo("adjoint", None, residuals, converged, failures=found.statuses)
        cause = outcome.why_no_gradient(found)
        if not cause:
            return
        if self.on_failure is OnFailure.RAISE:
            raise ConvergenceError(cause, status=self.backward_info.status)
        message = f"{cause}. That member passes no gradient back; see backward_info.status"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
