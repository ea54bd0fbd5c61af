"""Says why a call failed, member by member."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ...layers import LayerUnavailableError, make_layer
from ...layers.interface.errors import SolveStatus
from ...layers.registry import AS_WRITTEN
from ...problems.parametric.sampled import Origin, Sampled
from .calls import LoadedCall, Problems
from .recording import LoggedCall
from .screening import Solver

if TYPE_CHECKING:
    from .conflicts import Conflicting

_SECONDS_TO_REPEAT = 4.0


class Cause(Enum):
    NON_FINITE_INPUT = auto()
    BAD_INPUT = auto()  # of the wrong shape, or one that makes the problem not convex
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNKNOWN = auto()  # our solver fails too
    SOLVER = auto()  # it has a solution


CAUSE_OF_STATUS = {
    SolveStatus.INFEASIBLE: Cause.INFEASIBLE,
    SolveStatus.UNBOUNDED: Cause.UNBOUNDED,
    SolveStatus.NOT_CONVERGED: Cause.UNKNOWN,
}


class Fault(NamedTuple):
    cause: Cause
    members: tuple[int, ...]  # none if they cannot be told
    detail: str = ""  # the inputs that are not finite, or an error's message
    conflict: tuple["Conflicting", ...] = ()  # of the first member


class Failure(NamedTuple):
    """Of one call."""

    call: int  # its number, from one
    error: str  # empty if it returned
    faults: tuple[Fault, ...]
    sample: Sampled | None = None  # its members that have finite inputs


def fault_of(cause: Cause, call: LoadedCall, members: list[int]) -> Fault:
    if cause is not Cause.INFEASIBLE:
        return Fault(cause, tuple(members))
    from .conflicts import find_conflict

    written = () if call.logged.model is None else call.logged.model.constraints
    return Fault(cause, tuple(members), conflict=tuple(find_conflict(call.problem, call.member(members[0]), written)))


def as_sample(call: LoadedCall, members: np.ndarray, origin: Origin) -> Sampled:
    problem = call.problem
    return Sampled(problem.form, [call.part(members)], origin, tree=problem.tree)


def _raising_alone(call: LoadedCall, origin: Origin) -> Iterator[int]:
    """The members on which the script's layer raises when it is built again, as far as the time reaches."""
    with suppress(LayerUnavailableError):
        layer = make_layer(AS_WRITTEN, as_sample(call, np.arange(call.members), origin))
        end = time.monotonic() + _SECONDS_TO_REPEAT
        for member in range(call.members):
            pairs = zip(call.part([member]), call.logged.needs_gradient, strict=True)
            try:
                with warnings.catch_warnings(action="ignore"):
                    layer(*(torch.tensor(value, requires_grad=needed) for value, needed in pairs))
            except Exception:  # a solver may raise anything
                yield member
            if time.monotonic() > end:
                return


def _causes(call: LoadedCall, members: np.ndarray, solve: Solver) -> dict[int, Cause]:
    """For members whose inputs are finite."""
    try:
        statuses = solve(call, members).statuses if len(members) else ()
    except ValueError:
        if len(members) == 1:
            return {int(members[0]): Cause.BAD_INPUT}
        first, second = np.array_split(members, 2)
        return _causes(call, first, solve) | _causes(call, second, solve)
    pairs = zip(members.tolist(), statuses, strict=True)
    return {member: CAUSE_OF_STATUS.get(status, Cause.SOLVER) for member, status in pairs}


def _faults(call: LoadedCall, origin: Origin, solve: Solver) -> Iterator[Fault]:
    has_raised = bool(call.logged.error)
    is_suspect = (
        np.ones(call.members, bool) if has_raised or call.logged.backward_error else ~np.isfinite(call.outputs).all(1)
    )
    non_finite = np.flatnonzero(~call.has_finite_inputs).tolist()
    if non_finite:
        yield Fault(Cause.NON_FINITE_INPUT, tuple(non_finite), ", ".join(call.non_finite_inputs(non_finite[0])))
    causes = _causes(call, np.flatnonzero(is_suspect & call.has_finite_inputs), solve)
    for cause in (Cause.BAD_INPUT, Cause.INFEASIBLE, Cause.UNBOUNDED, Cause.UNKNOWN):
        members = [member for member, found in causes.items() if found is cause]
        if members:
            yield fault_of(cause, call, members)
    # One bad member can spoil its whole batch, so the solver is blamed only where there is none.
    if not non_finite and set(causes.values()) == {Cause.SOLVER} and not call.logged.backward_error:
        yield Fault(Cause.SOLVER, tuple(_raising_alone(call, origin) if has_raised else causes))


def explain(logged: LoggedCall, problems: Problems, origin: Origin, solve: Solver) -> Failure:
    problem = problems.of(logged.model)
    try:
        call = LoadedCall(logged, problem)
    except ValueError as error:
        return Failure(logged.count, logged.error, (Fault(Cause.BAD_INPUT, (), str(error)),))
    finite = np.flatnonzero(call.has_finite_inputs)
    sample = as_sample(call, finite, origin) if len(finite) else None
    return Failure(logged.count, logged.error or logged.backward_error, tuple(_faults(call, origin, solve)), sample)
