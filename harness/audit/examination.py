"""All that can be learnt of a layer from its log. It runs in a process of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...layers.peers.as_written import BROADCAST
from ...problems.parametric.sampled import Library, Origin, Sampled
from ..oracle import NoSolutionError, OracleError, family_reference
from ..verdicts.errors import Errors
from .calls import LoadedCall, Problems
from .estimates import Direction, MemberErrors
from .failures import CAUSE_OF_STATUS, Failure, as_sample, explain, fault_of
from .received import Received, judge_received
from .recording import LoggedCall, WatchedLayer
from .screening import NO_SOLUTION, SUSPECTS, Place, Screening, Solver, screen

_MOST_EXPLAINED = 3
_SUSPECTS_TIMED = 1  # of each kind
_FEWEST_TIMED = 2  # members
_SECONDS_OF_A_TIMED_PASS = 0.7
_SECONDS_OF_THE_ORACLE = 4.0  # on the sample that is timed


@dataclass(frozen=True)
class Examination:
    learned: tuple[str, ...]
    errors: Errors
    directions: dict[str, Direction]
    solution_errors: MemberErrors
    gradient_errors: dict[str, MemberErrors]
    instances: int  # that were judged
    judged_calls: int
    no_gradient: str
    no_reference: str
    sample: Sampled | None
    """To time layers on."""
    calls_in_sample: float
    """Half of a call's members count as half a call."""

    checked_calls: int
    solved_calls: int
    broken_calls: int
    worst_breach: float
    failed_calls: int
    failures: list[Failure]
    unsolvable_calls: int
    """Those in which it returned numbers for a member that has no solution."""
    unsolvable: Failure | None
    """The first of them."""
    calls_that_kkt_refuses: int
    troubled_calls: list[int]
    """The counts of those, and of the calls that failed."""
    crash: Failure | None
    """The call in whose backward pass the script ended."""
    overflows: int
    """The calls whose gradient was too large for float16."""

    linear_costs: tuple[str, ...]
    """The inputs that are only the costs of a linear program."""
    averaged: dict[str, int]
    """The batch size, for each input to which qpth gives the mean of the members' gradients."""
    widens: bool
    """Whether it returns float64 though no input is."""


def _origin(layer: WatchedLayer, call: LoadedCall, learned: Sequence[str]) -> Origin:
    origin = layer.stored_origin._replace(learned=tuple(learned))
    if layer.library is Library.QPTH and call.broadcast:
        return origin._replace(call_settings={BROADCAST: call.broadcast})
    return origin


def _to_time(calls: Sequence[LoadedCall], received: Received, suspects: Sequence[Place]) -> dict[LoadedCall, list[int]]:
    """As many of the judged members as are quick to time. The worst are among them, so that a fix is tried on those.

    So are these suspects.
    """
    if not calls:
        return {}
    worst = [*received.worst, *suspects]
    example = next(call for call in calls if call.logged is worst[0].call)
    alike = [call for call in calls if call.problem is example.problem and call.broadcast == example.broadcast]
    by_layer = _SECONDS_OF_A_TIMED_PASS * alike[0].members / alike[0].logged.seconds
    by_oracle = _SECONDS_OF_THE_ORACLE * received.members / received.oracle_seconds
    room = max(int(min(by_layer, by_oracle)), _FEWEST_TIMED)
    chosen = {}
    for call in alike:
        members = received.judged[call.logged]
        fitting = members[:room] if call.logged in received.sampled else []
        members = fitting + [member for member in members[len(fitting) :] if Place(call.logged, member) in worst]
        room -= len(fitting)
        if members:
            chosen[call] = members
    return chosen


def _sample(layer: WatchedLayer, chosen: Mapping[LoadedCall, list[int]], learned: Sequence[str]) -> Sampled | None:
    if not chosen:
        return None
    first = next(iter(chosen))
    parts = [call.part(members) for call, members in chosen.items()]
    return Sampled(first.problem.form, parts, _origin(layer, first, learned), tree=first.problem.tree)


def _first_unsolvable(layer: WatchedLayer, problems: Problems, screening: Screening) -> Failure | None:
    """The earliest that the oracle confirms."""
    places = [place for place, status in screening.statuses.items() if status in NO_SOLUTION]
    for place in sorted(places, key=lambda place: place.call.count)[:_MOST_EXPLAINED]:
        call = problems.load(place.call)
        try:
            family_reference(call.problem, call.member(place.member), call.outputs[:1])
        except NoSolutionError:
            fault = fault_of(CAUSE_OF_STATUS[screening.statuses[place]], call, [place.member])
            sample = as_sample(call, np.array([place.member]), layer.stored_origin)
            return Failure(place.call.count, "", (fault,), sample)
        except OracleError:
            continue
    return None


def _linear_costs(problem: Sampled) -> tuple[str, ...]:
    structure = problem.structure
    if structure.cones or problem.form.maps["P"].count_nonzero() or problem.form.returns_multipliers:
        return ()
    return tuple(name for name, parts in problem.feeds.items() if parts == ("q",))


def _averaged(layer: WatchedLayer, calls: Sequence[LoadedCall]) -> dict[str, int]:
    if layer.library is not Library.QPTH:
        return {}
    found = {}
    for call in calls:
        for name in call.shared.intersection(call.learned).difference(call.broadcast):
            found.setdefault(name, call.members)
    return found


def _calls_among(places: Sequence[Place]) -> int:
    return len({place.call for place in places})


def _direction(ways: Mapping[tuple[Place, ...], Direction], suspects: Sequence[Place], members: int) -> Direction:
    alone = {(place,) for place in suspects}
    picked = [way for group, way in ways.items() if group in alone]
    others = [way for group, way in ways.items() if group not in alone]
    return Direction.of_the_run(picked, others, members)


def _member_errors(errors: Mapping[Place, float], suspects: Sequence[Place], members: int) -> MemberErrors:
    picked = [error for place, error in errors.items() if place in suspects]
    return MemberErrors(picked, [error for place, error in errors.items() if place not in suspects], members)


def _widens(call: LoggedCall) -> bool:
    manner = call.manner
    floating = [name for name in manner.types if "float" in name] or [manner.default_type]
    return "float64" in manner.output_types and "float64" not in floating


def examine(layer: WatchedLayer) -> Examination:
    problems = Problems(layer)
    solve = Solver()
    problem = problems.of(layer.calls[-1].model)
    needs = [call.needs_gradient for call in layer.calls if len(call.needs_gradient) == len(problem.feeds)]
    learned = tuple(name for index, name in enumerate(problem.feeds) if any(needed[index] for needed in needs))

    screening = screen(layer, problems, solve)
    unsolvable = [place for place, status in screening.statuses.items() if status in NO_SOLUTION]
    suspects = screening.suspects(SUSPECTS)
    received = judge_received(layer.calls, problems, set(unsolvable), suspects)
    judged = [problems.load(logged) for logged in received.judged]
    to_time = _to_time(judged, received, screening.suspects(_SUSPECTS_TIMED))
    origin = layer.stored_origin._replace(learned=learned)
    return Examination(
        learned=learned,
        errors=received.errors,
        directions={
            name: _direction(ways, suspects, screening.members_with_gradients)
            for name, ways in received.directions.items()
            if any(way.in_the_loss for way in ways.values())
        },
        solution_errors=_member_errors(received.solution_errors, suspects, screening.members),
        gradient_errors={
            name: _member_errors(errors, suspects, screening.members_with_gradients)
            for name, errors in received.gradient_errors.items()
        },
        instances=received.members,
        judged_calls=len(received.judged),
        no_gradient=received.no_gradient,
        no_reference=received.no_reference,
        sample=_sample(layer, to_time, learned),
        calls_in_sample=sum(len(members) / call.members for call, members in to_time.items()),
        checked_calls=screening.checked,
        solved_calls=screening.solved,
        broken_calls=_calls_among(list(screening.breaches)),
        worst_breach=max(screening.breaches.values(), default=0.0),
        failed_calls=len(screening.failed),
        failures=[explain(call, problems, origin, solve) for call in screening.failed[:_MOST_EXPLAINED]],
        unsolvable_calls=_calls_among(unsolvable),
        unsolvable=_first_unsolvable(layer, problems, screening),
        calls_that_kkt_refuses=_calls_among(list(screening.statuses)),
        troubled_calls=[call.count for call in (*screening.failed, *(place.call for place in screening.statuses))],
        crash=next((explain(call, problems, origin, solve) for call in layer.calls if call.backward_error), None),
        overflows=sum(call.has_overflowed for call in layer.calls),
        linear_costs=_linear_costs(problem),
        averaged=_averaged(layer, judged),
        widens=any(map(_widens, layer.calls)),
    )
