"""What to do about a layer, from the smallest change to the largest."""

from collections.abc import Iterator
from importlib import metadata

from ...layers.peers.as_written import Fix, fixes_for
from ...layers.peers.cvxpylayers_layer import BACKWARD_ONLY, DIFFCP
from ...layers.registry import AS_WRITTEN
from ...problems.parametric.sampled import Library
from ..store.names import shown_name
from ..store.records import Record
from ..verdicts.verdict import Kind
from ..words import duration, listed, times_as
from .alternatives import OURS, Alternatives
from .judgement import Judgement
from .recording import WatchedLayer
from .switch import Edit
from .trials import has_our_version

_ONE_PERCENT = 0.01
_OFTEN_PINNED = ("numpy>", "cvxpy>", "torch>")


def _for_a_zero_gradient(judgement: Judgement) -> Iterator[str]:
    if judgement.has_surrogate:
        yield "Keep it: with an exact layer or exact settings, nothing would be learnt through it."
    elif judgement.layer.library in (Library.MAKE_LAYER, Library.SOLVE_QP):
        yield f"So the script learns nothing through {listed(judgement.flat)}."
    else:
        yield (
            f"Whatever the script learns through {listed(judgement.flat)} comes from the solver's inexactness, which "
            "acts as a surrogate. An exact layer or tighter settings could stop that learning, so neither is advised."
        )
    yield (
        "For a gradient that is both exact and useful, add a quadratic term to the objective, or give our layer the "
        "option smoothing, at about a tenth of a typical cost. Either changes the answers, so compare the training."
    )


def _as_a_change(layer: WatchedLayer, fix: Fix) -> str:
    if layer.library is Library.QPTH:
        return f"give QPFunction {listed([f'{name}={value!r}' for name, value in fix.settings.items()])}"
    arguments = f"solver_args={fix.settings!r}, in place of any that it has"
    if fix.interface != layer.interface:
        return f"build it with solver={fix.interface!r} and {arguments}"
    # Moreau ignores the tolerances of a call, and old releases take diffcp's nowhere else.
    return f"call it with {arguments}" if fix.interface == DIFFCP else f"build it with {arguments}"


def _smallest_fix(tried: Alternatives) -> Iterator[str]:
    judgement = tried.judgement
    fix = tried.smallest_fix
    if fix is None:
        if tried.fixes:
            yield "No tighter setting that was tried makes this layer right."
        elif judgement.is_wrong_only_in_the_script and not judgement.makes_up_answers:
            yield "Its errors did not recur when we solved a sample again, so no tighter setting could be tested."
        return
    set_up = fixes_for(judgement.layer.library)[fix.layer.partition("@")[2]]
    change = _as_a_change(judgement.layer, set_up)
    cost = duration(fix.seconds)
    if tried.turns is not None:
        cost += f" against {duration(tried.turns.own_seconds)}"
    elif judgement.own is not None:
        cost += f" against {duration(judgement.own.seconds)}"
    right = "right" if fix.is_ok else "right but for that mean"
    yield f"The smallest fix is to {change}. It is then {right}, and takes {cost}."
    if BACKWARD_ONLY in set_up.settings:
        yield (
            f"Leave {BACKWARD_ONLY!r} out of any call that needs no gradient, such as an evaluation under "
            "torch.no_grad(), because CvxpyLayer then raises an error for it. The audit saw no such call."
        )


def _roughly(share: float) -> str:
    return "under 1%" if share < _ONE_PERCENT else f"about {share:.0%}"


def _time_taken(layer: WatchedLayer, script_seconds: float, share: float) -> Iterator[str]:
    yield f"It took {duration(layer.seconds)} of the script's {duration(script_seconds)}, which is {_roughly(share)}."
    if layer.is_often_rebuilt:
        times, seconds = layer.rebuilds
        yield (
            f"Of that, {duration(seconds)} went into building it again, {times} time(s) in {layer.count} calls. "
            "To save that, build it once, and make a parameter of whatever changes."
        )


def _speed(tried: Alternatives, best: Record) -> Iterator[str]:
    kind = "right layer that can report a failed member" if tried.judgement.meets_failures else "right layer"
    opening = f"The fastest {kind} is {shown_name(best.layer)}"
    if tried.turns is None:
        yield f"{opening}: it takes {duration(best.seconds)}."
        return
    own_seconds, gain = tried.turns
    other_seconds = tried.turns.other_seconds
    opening += f": {duration(other_seconds)} against {duration(own_seconds)}"
    if gain.is_a_tie:
        yield f"{opening}, which is a tie, since the times vary by more than they differ."
    elif gain.ratio > 1:
        yield f"{opening}, which is {times_as('fast', gain)}."
    else:
        yield f"{opening}, which is {times_as('slow', gain.inverse())}."
    if tried.candidates.build_seconds is not None:
        other = duration(tried.candidates.with_building(best.layer, other_seconds))
        own = duration(tried.candidates.with_building(AS_WRITTEN, own_seconds))
        yield f"Built as often as the script builds its own, it takes {other} against {own}."


def _effect_on_time(tried: Alternatives, best: Record, script_seconds: float) -> str:
    layer = tried.judgement.layer
    start_up = tried.start_up_seconds
    if start_up is None or (layer.is_often_rebuilt and tried.candidates.build_seconds is None):
        return "The time to load and build it could not be measured, so a switch may save no time."
    if tried.gain is None or tried.candidates.replays[best.layer].absent_devices:
        return "No saving of time was shown, so switch only for accuracy."
    saved = tried.seconds_saved_by(best)
    if saved <= 0:
        added = _roughly((start_up - saved) / script_seconds)
        return f"A switch would add {added} to the script's time, so make it only for accuracy."
    effect = f"A switch would save about {duration(saved)} in these calls, and add {duration(start_up)} for loading"
    if saved > start_up:
        return f"{effect}. That saves {_roughly((saved - start_up) / script_seconds)} of the script's time."
    calls = float(f"{layer.count * start_up / saved:.2g}")
    return f"{effect}. So it saves time only in a run of more than about {calls:,.0f} calls."


def _replay(tried: Alternatives, name: str) -> Iterator[str]:
    layer = tried.judgement.layer
    replay = tried.candidates.replays[name]
    yield f"{replay.calls:,} of the script's calls were replayed through {name}, in their own types and modes."
    if replay.absent_devices:
        yield f"They ran on the CPU, since {listed(replay.absent_devices)} is not available to the audit."
    if replay.new_failures:
        yield (
            f"In {replay.new_failures} of them it raises an error where this layer returned. The script catches a "
            f"failure at {layer.handlers[0].site}, so it will then take that way."
        )


def _no_switch(tried: Alternatives, own: Record) -> str:
    time = duration(tried.candidates.with_building(AS_WRITTEN, own.seconds))
    if tried.judgement.layer.is_often_rebuilt:
        return f"While it is built so often, no right layer is clearly faster than its {time}, so no switch is advised."
    return f"No right layer is clearly faster than its {time}, so there is nothing to change."


def _printed(edit: Edit, opening: str) -> str:
    old = "".join(f"\n  - {line}" for line in edit.old.splitlines())
    return f"{opening}:\n    {edit.imports}{old}\n  + {edit.new}"


def _what_a_switch_installs() -> str:
    python = f"Python{metadata.metadata('layerbench')['Requires-Python']}"
    packages = [line for line in metadata.requires("layerbench") or () if line.startswith(_OFTEN_PINNED)]
    return (
        f"A switch needs layerbench in the script's environment, and so {listed([python, *packages])}. "
        "Try that in a copy of the environment, since it may upgrade what the script pins."
    )


def _switch(judgement: Judgement, name: str) -> Iterator[str]:
    layer = judgement.layer
    if judgement.needs.skipping:
        yield (
            "With on_failure='skip', a member that is not solved gets zeros and passes no gradient back. "
            "Check that zeros are safe there, or give the constraints some slack."
        )
    elif layer.library is Library.QPTH and name == OURS:
        yield "If a later member has no solution, kkt raises ConvergenceError, where qpth returns numbers."
    if any(name not in judgement.errors.gradients for name in judgement.found.learned):
        yield "Where a gradient was not judged, another layer may differ, so compare the training after a switch."
    if judgement.found.widens:
        yield "Its outputs are float64 though no input is, and dtype='float64' keeps them so."
    if judgement.has_bad_inputs and not layer.handlers:
        yield "Mend the bad input first, since after a switch it raises a ValueError."
    if not has_our_version(layer):
        yield _what_a_switch_installs()

    edit, *handlers = judgement.edits_for(name)
    if edit.old:
        yield _printed(edit, f"To switch, change line {edit.site.line}")
    else:
        yield (
            f"Line {edit.site.line} is no plain call of the layer's constructor, so there is no one line to change. "
            f"To switch, build the layer on this pattern:\n    {edit.imports}\n    layer = {edit.new}"
        )
    for handler in handlers:
        yield _printed(handler, f"So that a failed solve is still caught, also change {handler.site}")


def advice(tried: Alternatives, script_seconds: float) -> Iterator[str]:
    judgement = tried.judgement
    layer = judgement.layer
    share = min(layer.seconds / script_seconds, 1.0)
    yield from _time_taken(layer, script_seconds, share)
    if judgement.is_smoothed or judgement.errors.solution is None:
        return
    if judgement.may_learn_by_its_error:
        yield from _for_a_zero_gradient(judgement)
        return
    if not has_our_version(layer):
        yield (
            f"The script has {layer.library} {layer.version}. What follows was measured with the release in our "
            "environment, so audit the script again after a change."
        )
    yield from _smallest_fix(tried)
    if layer.devices != ["cpu"]:
        devices = listed(layer.devices)
        yield f"The script ran on {devices}. Layers were compared on the CPU, so those times are not the script's."
    for name, fault in tried.candidates.faults.items():
        yield f"A switch to {name} is not advised, because {fault.rstrip('.')}."
    best = tried.advised
    if best is not None:
        yield from _speed(tried, best)
        yield from _replay(tried, best.layer)
        yield _effect_on_time(tried, best, script_seconds)
        yield from _switch(judgement, best.layer)
    elif tried.candidates.faults:
        return
    elif tried.is_good_enough and judgement.own is not None:
        yield _no_switch(tried, judgement.own)
    elif judgement.is_wrong:
        yield "No other layer that was tried gets it right."


def not_tried(tried: Alternatives) -> list[str]:
    return [record.layer for record in tried.candidates.records if record.verdict.has(Kind.NOT_TRIED)]
