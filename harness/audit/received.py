"""Judges what a script received: its outputs, and the gradients that came from its own cotangents."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..measure.accuracy import gradient_errors, measure_errors, solution_errors
from ..oracle import OracleError, Reference, family_reference
from ..oracle.own_model import require_agreement
from ..oracle.reference import norms
from ..verdicts.errors import Errors
from .calls import LoadedCall, Problems
from .estimates import Direction
from .recording import LoggedCall
from .screening import Place

_SECONDS = 15.0
_SECONDS_FOR_A_SUM = 15.0  # more, if only a whole batch can judge the gradient to a shared input
_MEMBERS_OF_THE_FIRST = 32
_MEMBERS_OF_ANOTHER = 8
_ENOUGH_MEMBERS = 64
_MOST_CALLS = 32
_ZERO = 1e-4  # of the floor under which a gradient's error is no longer relative


@dataclass
class Received:
    columns: dict[str, float] = field(default_factory=dict)
    """The worst of each error."""
    directions: dict[str, dict[tuple[Place, ...], Direction]] = field(default_factory=dict)
    """For each input, of each member; or of each call, if its members share that input."""
    judged: dict[LoggedCall, list[int]] = field(default_factory=dict)
    """The members of each call."""
    sampled: set[LoggedCall] = field(default_factory=set)
    """The calls that were judged for more than a suspect."""
    solution_errors: dict[Place, float] = field(default_factory=dict)
    gradient_errors: dict[str, dict[Place, float]] = field(default_factory=dict)
    """For each input that the members do not share."""
    oracle_seconds: float = 0.0
    no_gradient: str = ""
    no_reference: str = ""

    @property
    def errors(self) -> Errors:
        return Errors.of(self.columns)

    @property
    def members(self) -> int:
        return sum(map(len, self.judged.values()))

    @property
    def worst(self) -> list[Place]:
        """The members with the largest error in a solution and in a gradient, the larger first."""
        of_gradients = max(self.gradient_errors.values(), key=lambda errors: max(errors.values()), default={})
        kinds = [errors for errors in (self.solution_errors, of_gradients) if errors]
        kinds.sort(key=lambda errors: max(errors.values()), reverse=True)
        return [max(errors, key=errors.__getitem__) for errors in kinds]


def _spread(calls: Sequence[LoggedCall]) -> list[LoggedCall]:
    """The last, the first, and then ever finer between them."""
    places = [len(calls) - 1, 0]
    for parts in (2, 4, 8, 16, 32):
        places += [len(calls) * part // parts for part in range(1, parts, 2)]
    return [calls[place] for place in dict.fromkeys(places)] if calls else []


def _reference(call: LoadedCall, member: int) -> Reference:
    """Without a backward pass, a random cotangent shows whether a gradient would exist."""
    made_up = np.random.default_rng(0).standard_normal(call.outputs[:1].shape)
    cotangent = call.cotangent[[member]] if call.gradients else made_up
    reference = family_reference(call.problem, call.member(member), cotangent)
    if not np.array_equal(reference.cotangent, cotangent):  # the loss reads an output that has no gradient
        for gradient in reference.gradients.values():
            gradient[:] = np.nan
    return reference


def _references(call: LoadedCall, members: Sequence[int], found: Received, end: float) -> dict[int, Reference]:
    references = {}
    for member in members:
        if (references or found.judged or found.no_reference) and time.monotonic() > end:
            break
        start = time.monotonic()
        try:
            references[member] = _reference(call, member)
        except OracleError as error:
            found.no_reference = str(error)
            continue
        found.oracle_seconds += time.monotonic() - start
    return references


@np.errstate(all="ignore")
def _note_each_member(
    places: Sequence[Place],
    reference: Reference,
    outputs: np.ndarray,
    gradients: Mapping[str, np.ndarray],
    found: Received,
) -> None:
    found.solution_errors.update(zip(places, solution_errors(reference, outputs), strict=True))
    for name, errors in gradient_errors(reference, gradients).items():
        found.gradient_errors.setdefault(name, {}).update(zip(places, errors, strict=True))


@np.errstate(all="ignore")
def _note_directions(
    places: Sequence[Place], reference: Reference, name: str, own: np.ndarray, found: Received
) -> None:
    is_shared = name in reference.shared_rows
    true = reference.gradients[name][: len(own)]
    has_gradient = ~np.asarray(np.isnan(true).reshape(len(own), -1).all(axis=1))
    counts = has_gradient if is_shared else has_gradient & (norms(reference.cotangent) > 0)
    sizes = norms(np.nan_to_num(true / reference.units[f"{name}_gradient"][: len(own)]))
    is_zero = sizes <= _ZERO * reference.floors[name][: len(own)]
    symmetric = (own + own.swapaxes(-1, -2)) / 2 if name in reference.symmetric else own
    for row in np.flatnonzero(has_gradient).tolist():
        group = tuple(places) if is_shared else (places[row],)
        way = Direction.of(symmetric[row], true[row], len(group), bool(counts[row]), bool(is_zero[row]))
        found.directions.setdefault(name, {})[group] = way


def _compare(call: LoadedCall, references: Mapping[int, Reference], found: Received) -> None:
    members = list(references)
    places = [Place(call.logged, member) for member in members]
    reference = Reference.joined(list(references.values()))
    outputs = call.without_rounding(call.outputs[members], reference.weights)
    gradients = {
        name: call.without_rounding(own[members], reference.gradients[name], name)
        for name, own in call.gradients.items()
        if name not in call.shared
    }
    _note_each_member(places, reference, outputs, gradients, found)
    shared = [name for name in call.gradients if name in call.shared]
    if shared and len(members) == call.members:
        summed = reference.summed(dict.fromkeys(shared, np.zeros(len(members), int)))
        if np.array_equal(summed.cotangent, reference.cotangent):
            reference = summed
            for name in shared:
                gradients[name] = call.without_rounding(call.gradients[name], summed.gradients[name][:1], name)

    for name, error in measure_errors(reference, outputs, gradients).items():
        if not math.isnan(error):
            found.columns[name] = max(error, found.columns.get(name, error))
    for name, own in gradients.items():
        _note_directions(places, reference, name, own, found)
    found.no_gradient = str(reference.facts["no_gradient"]) or found.no_gradient
    found.judged[call.logged] = sorted({*found.judged.get(call.logged, ()), *members})


def _judge(call: LoadedCall, members: Sequence[int], found: Received, end: float) -> None:
    references = _references(call, members, found, end)
    if references:
        _compare(call, references, found)


def _confirmed(found: Received, problems: Problems) -> Received:
    """The worst members decide the verdict, so nothing is judged unless their references solve the script's model."""
    for logged, member in dict.fromkeys(found.worst):
        call = problems.load(logged)
        try:
            require_agreement(call.problem, call.member(member), _reference(call, member))
        except OracleError as error:
            return Received(no_reference=str(error))
    return found


def judge_received(
    calls: Sequence[LoggedCall], problems: Problems, unsolvable: Collection[Place], suspects: Sequence[Place]
) -> Received:
    """On a sample that spans the run, and on the suspects. Calls with a backward pass and no bad member come first."""
    found = Received()
    spoilt = {place.call for place in unsolvable}
    returned = [call for call in calls if not call.error]
    with_backward = [call for call in returned if call.gradients and not call.has_overflowed]
    clean = [call for call in with_backward if call not in spoilt]
    end = time.monotonic() + _SECONDS
    for index, logged in enumerate(_spread(clean or with_backward or returned)[:_MOST_CALLS]):
        if found.members >= _ENOUGH_MEMBERS and index > 2:
            break
        call = problems.load(logged)
        is_finite = call.has_finite_inputs & np.isfinite(call.outputs).all(1)
        members = [member for member in np.flatnonzero(is_finite).tolist() if Place(logged, member) not in unsolvable]
        if index == 0 and len(members) == call.members and call.shared & set(call.gradients):
            _judge(call, members, found, end + _SECONDS_FOR_A_SUM)
        else:
            is_small = len(members) <= _MEMBERS_OF_THE_FIRST and call.shared & set(call.gradients)
            _judge(
                call, members[: _MEMBERS_OF_THE_FIRST if index == 0 or is_small else _MEMBERS_OF_ANOTHER], found, end
            )
    found.sampled = set(found.judged)
    end = time.monotonic() + _SECONDS / 3
    for logged, member in suspects:
        call = problems.load(logged)
        is_usable = call.has_finite_inputs[member] and np.isfinite(call.outputs[member]).all()
        if is_usable and member not in found.judged.get(logged, ()):
            _judge(call, [member], found, end)
    return _confirmed(found, problems)
