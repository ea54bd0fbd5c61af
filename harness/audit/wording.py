"""What an audit found, in plain sentences."""

import math
from collections.abc import Iterator, Mapping, Sequence

from ...problems.parametric.sampled import Library
from ..measure.accuracy import NOT_FINITE
from ..verdicts.errors import Error
from ..verdicts.verdict import Status
from ..words import listed
from .estimates import Direction, MemberErrors
from .failures import Cause, Failure, Fault
from .judgement import Judgement
from .recording import WatchedLayer
from .screening import SUSPECTS

_CONSTRUCTORS = {
    Library.CVXPYLAYERS: "CvxpyLayer",
    Library.QPTH: "QPFunction",
    Library.MAKE_LAYER: "layerbench layer",
    Library.SOLVE_QP: "solve_qp",
}
_OF_A_TOLERANCE = 1e-2  # the largest error of an answer that a solver's usual tolerance explains
_SAME_WAY_DEGREES = 5.0
_SAME_LENGTH = 0.1
_COSTS_LITTLE_DEGREES = 17.0  # as an error of 30% did in our races, where one of 10% cost next to nothing
_CANNOT_TURN_IT = math.sin(math.radians(_SAME_WAY_DEGREES))  # a relative error that keeps a gradient within both
_MOST_NUMBERS = 6
_CAUSES = {
    Cause.BAD_INPUT: "has input that makes the problem not convex, or that is outside its domain",
    Cause.INFEASIBLE: "is infeasible",
    Cause.UNBOUNDED: "is unbounded",
    Cause.UNKNOWN: "is so near to having no solution, or so badly scaled, that our solver fails on it too",
    Cause.SOLVER: "has a solution, so the fault is the solver's",
}


def _size(size: float) -> str:
    if size >= NOT_FINITE:
        return "NaN or Inf"
    if size == 0:
        return "0"
    return f"{size:.0%}" if 0.01 <= size < 10 else f"{size:.1e}"


def _doubt(error: Error, limit: float) -> str:
    return (
        f"the largest relative error seems to be {_size(error.size)}, but by our bound on the effect of rounding "
        f"it may be anything from {_size(error.low)} to {_size(error.high)}, and the limit is {limit:.0e}"
    )


def _numbers(numbers: Sequence[int]) -> str:
    words = [str(number) for number in numbers[:_MOST_NUMBERS]]
    return listed([*words, f"{len(numbers) - len(words)} more"] if len(numbers) > len(words) else words)


def _settings_of(layer: WatchedLayer) -> Mapping[str, object]:
    settings = layer.origin.settings | layer.origin.call_settings
    return settings | ({"solver_args": layer.solver_args} if layer.solver_args else {})


def _how_it_differs(layer: WatchedLayer, others: Sequence[WatchedLayer]) -> Iterator[str]:
    twins = [other for other in others if other is not layer and other.site[:2] == layer.site[:2]]
    if not twins:
        return
    own = _settings_of(layer)
    theirs = [_settings_of(twin) for twin in twins]
    names = dict.fromkeys(name for settings in (own, *theirs) for name in settings)
    differing = [name for name in names if any(settings.get(name) != own.get(name) for settings in theirs)]
    traits = [f"{name}={own[name]!r}" if name in own else f"no {name}" for name in differing]
    if any(twin.shape != layer.shape for twin in twins):
        traits.append("a model of its own")
    if traits:
        yield f"That line has {len(twins) + 1} verdicts. This one is for the layer with {listed(traits)}."


def _how_often(errors: MemberErrors, limit: float) -> str:
    count, members, is_estimated = errors.beyond(limit)
    if is_estimated:
        return f"Going by a sample, about {count:,} of {members:,} members are beyond the limit."
    found = f"{count:,} of {members:,} members {'was' if count == 1 else 'were'} found beyond the limit."
    may_be_more = count >= SUSPECTS and members > len(errors.suspects) + len(errors.sample)
    return f"At least {found}" if may_be_more else found


def _answers(judgement: Judgement) -> Iterator[str]:
    error = judgement.errors.solution
    found = judgement.found
    if error is None:
        why = found.no_reference.rstrip(".") or "it returned no answer to a problem that has one"
        yield f"It could not be judged: {why}."
        return
    limit = judgement.settings.max_weight_error
    measured = f"the largest relative error is {_size(error.size)}, and the limit is {limit:.0e}"
    how_often = _how_often(found.solution_errors, limit)
    status = error.status(limit)
    if status == Status.OK:
        yield f"Its answers are right: {measured}."
    elif status == Status.NO_REFERENCE:
        yield f"Its answers could not be judged: {_doubt(error, limit)}."
    elif error.size <= _OF_A_TOLERANCE:
        usual = "That is as accurate as a solver's usual tolerance allows."
        yield f"Its answers are inexact: {measured}. {usual} {how_often}"
    else:
        yield f"Its answers are wrong: {measured}. {how_often}"
    if found.broken_calls and (status != Status.OK or judgement.makes_up_answers):
        yield (
            f"In {found.broken_calls} of the {found.checked_calls} call(s) that were checked, an answer breaks a "
            f"linear constraint, at worst by {found.worst_breach:.2g} of its size."
        )


def _bearing(way: Direction) -> str:
    lengths = f"its length is {way.own_length:.3g} against a true {way.true_length:.3g}"
    if math.isnan(way.degrees):
        return lengths
    style = ".2g" if way.degrees < 10 else ".0f"
    return f"the angle to the true one is {way.degrees:{style}} degrees, and {lengths}"


def _faulty_gradient(name: str, error: Error, way: Direction | None) -> str:
    if way is None or error.size >= NOT_FINITE:
        word = "inexact" if error.size <= _CANNOT_TURN_IT else "wrong"
        return f"Its gradient is {word} for {name} (off by {_size(error.size)})."
    measured = f"for {name} (off by {_size(error.size)} at worst): over the run, {_bearing(way)}"
    if way.degrees <= _SAME_WAY_DEGREES:
        if abs(way.own_length / way.true_length - 1) <= _SAME_LENGTH:
            return f"Its gradient is inexact {measured}. It points the right way, so training is unlikely to notice."
        return f"Its gradient has the wrong length {measured}."
    if way.degrees >= 90:
        return f"Its gradient is wrong {measured}. It points the wrong way, so a step along it raises the loss."
    if way.degrees <= _COSTS_LITTLE_DEGREES:
        return f"Its gradient is wrong {measured}. Training may lose a little, if the error keeps its direction."
    return f"Its gradient is wrong {measured}. That can spoil training, if the error keeps its direction."


def _flat_gradients(judgement: Judgement) -> Iterator[str]:
    linear = [name for name in judgement.flat if name in judgement.found.linear_costs]
    if linear:
        yield f"The exact gradient to {listed(linear)} is zero almost everywhere, as for any linear program's costs."
    others = [name for name in judgement.flat if name not in linear]
    if others and judgement.may_learn_by_its_error:
        yield f"The exact gradient to {listed(others)} is zero at most or all of these inputs."
    if judgement.has_surrogate:
        yield "The script asks for LPGD's gradient, which is a surrogate: it is not meant to be the exact one."


def _gradients(judgement: Judgement) -> Iterator[str]:
    found = judgement.found
    limit = judgement.settings.max_gradient_error
    errors = {name: error for name, error in judgement.errors.gradients.items() if name not in judgement.surrogates}
    for name, error in errors.items():
        if error.status(limit) == Status.INACCURATE:
            how_badly = _faulty_gradient(name, error, found.directions.get(name))
            by_member = found.gradient_errors.get(name, MemberErrors((), (), 0))  # a shared input has none
            yield f"{how_badly} {_how_often(by_member, limit)}" if by_member.beyond(limit).faulty else how_badly
        elif error.status(limit) == Status.NO_REFERENCE:
            yield f"Its gradient to {name} could not be judged: {_doubt(error, limit)}."
    right = [
        f"{name} (off by {_size(error.size)})" for name, error in errors.items() if error.status(limit) == Status.OK
    ]
    if right:
        yield f"Its gradient is right for {listed(right)}."
    for members in dict.fromkeys(found.averaged.values()):
        names = [name for name, own in found.averaged.items() if own == members]
        yield (
            "qpth gives a shared part the mean of its members' gradients, where the true gradient is their sum. "
            f"So a switch makes the gradient to {listed(names)} {members} times as large. "
            "With SGD, divide its learning rate by that."
        )
    if found.overflows:
        yield (
            f"In {found.overflows} call(s) a gradient overflowed its float16 input, as it does while a GradScaler "
            "looks for its scale. Those gradients were not judged."
        )
    if judgement.replayed:
        has_backward = any(call.gradients for call in judgement.layer.calls)
        why = "none that the script got could be" if has_backward else "no backward pass was seen, so it may not matter"
        names = listed(judgement.replayed)
        yield f"The gradient to {names} was judged by solving again with a random cotangent, since {why}."
    unjudged = [name for name in found.learned if name not in judgement.errors.gradients]
    if unjudged and found.no_gradient:
        yield f"There is no true gradient for {listed(unjudged)} at these inputs ({found.no_gradient})."
    elif unjudged:
        yield f"Its gradient to {listed(unjudged)} could not be judged."
    elif found.no_gradient and not found.learned:
        yield f"There is no true gradient at these inputs ({found.no_gradient}), and the script needs none."


def _fault(fault: Fault) -> str:
    if not fault.members:
        return fault.detail or "every member has a solution, so the fault is the solver's"
    cause = f"has NaN or Inf in {fault.detail}" if fault.cause is Cause.NON_FINITE_INPUT else _CAUSES[fault.cause]
    first, *others = fault.members
    words = f"member {first} {cause}" + (f" (as for {_numbers(others)})" if others else "")
    if not fault.conflict:
        return words
    lines = []
    for place, text, entries in fault.conflict:
        name = text if place is None else f"constraints[{place}]: {text}"
        lines.append(f"\n    {name}" + (f"   (entries {_numbers(entries)})" if entries else ""))
    return f"{words}, because these cannot hold together:" + "".join(lines)


def _explained(opening: str, failure: Failure, judgement: Judgement) -> str:
    file = judgement.failure_files.get(failure.call)
    faults = [f"\n  * {_fault(fault)}" for fault in failure.faults]
    return opening + (f" It is kept in {file}." if file else "") + "".join(faults)


def _failures(judgement: Judgement) -> Iterator[str]:
    found = judgement.found
    if found.failed_calls:
        yield f"{found.failed_calls} call(s) failed. Members and entries count from zero."
    for failure in found.failures:
        what = f"raised {failure.error.rstrip('.')}" if failure.error else "returned NaN or Inf"
        yield _explained(f"Call {failure.call} {what}.", failure, judgement)
    if found.unsolvable is not None:
        what = "skipped" if judgement.skips else "returned numbers for"
        opening = (
            f"In {found.unsolvable_calls} of the {found.solved_calls} call(s) that were solved again, it {what} "
            f"a member that has no solution. The first is call {found.unsolvable.call}."
        )
        yield _explained(opening, found.unsolvable, judgement)
    if found.crash is not None:
        yield _crash(found.crash, judgement)


def _crash(crash: Failure, judgement: Judgement) -> str:
    opening = f"The script ended in the backward pass of call {crash.call}, with {crash.error.rstrip('.')}."
    if not crash.faults:
        return f"{opening} Every member of that call has a solution."
    opening += " The layer had returned numbers for a member that has no solution, and so no gradient."
    first = judgement.found.unsolvable
    return opening if first is not None and first.call == crash.call else _explained(opening, crash, judgement)


def findings(judgement: Judgement, others: Sequence[WatchedLayer]) -> Iterator[str]:
    """`others` are all the script's layers."""
    layer = judgement.layer
    found = judgement.found
    calls = f"{found.judged_calls} of its {layer.count} call(s)"
    constructor = _CONSTRUCTORS[layer.library]
    yield f"The {constructor} at {layer.site} was judged on {found.instances} instance(s) from {calls}."
    yield from _how_it_differs(layer, others)
    if judgement.is_smoothed:
        yield "It is smoothed, so its answers and gradients are a surrogate by design, and are not judged."
    else:
        yield from _answers(judgement)
        if judgement.errors.solution is not None:
            yield from _gradients(judgement)
            yield from _flat_gradients(judgement)
    yield from _failures(judgement)
