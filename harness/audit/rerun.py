"""`--try-switch`: runs the script a second time with the printed changes, and sets the two runs side by side."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..words import duration, if_busy, listed
from .alternatives import Alternatives
from .recording import LoggedCall, Recording, Stored
from .script import INTERRUPTED, Script, Watched, watch_script
from .switch import Edit
from .watcher.edits import Replacement

_SAME_INPUTS = 1e-6


def _edits(tried: Sequence[Alternatives]) -> list[Edit]:
    """A line with several verdicts gets the first one's."""
    edits = {}
    for one in tried:
        for edit in [] if one.advised is None else one.judgement.edits_for(one.advised.layer):
            edits.setdefault(edit.site, edit)
    return list(edits.values())


def _by_order(recording: Recording) -> dict[int, LoggedCall]:
    return {call.order: call for layer in recording.layers for call in layer.calls}


def _difference(first: Sequence[Stored], second: Sequence[Stored]) -> float:
    """The largest, over the largest entry. It is infinite if they cannot be compared."""
    if [array.shape for array in first] != [array.shape for array in second]:
        return math.inf
    own, other = (np.concatenate([array.load().ravel() for array in arrays]) for arrays in (first, second))
    with np.errstate(all="ignore"):
        size = np.abs(own - other).max(initial=0.0) / (np.abs(own).max(initial=0.0) or 1.0)
    return float(size) if np.isfinite(size) else math.inf


def _drift(before: Recording, after: Recording) -> str:
    old = _by_order(before)
    new = _by_order(after)
    orders = sorted(old.keys() & new.keys())
    if not orders:
        return "It made no call whose outputs could be compared."
    if _difference(old[orders[0]].inputs, new[orders[0]].inputs) > _SAME_INPUTS:
        return "The inputs of its first call were not those of the first run. Seed it to see how far the outputs drift."
    sizes = [_difference(old[order].outputs, new[order].outputs) for order in orders if old[order].outputs]
    sizes = [size for size in sizes if size < math.inf]
    if not sizes:
        return "It made no call whose outputs could be compared."
    return (
        f"Over {len(sizes):,} call(s), the outputs differ from the first run's by {sizes[0]:.1e} of their size "
        f"at first, {sizes[-1]:.1e} at the end, and {max(sizes):.1e} at most."
    )


def _calls(watched: Watched) -> int:
    return sum(layer.count for layer in watched.recording.layers)


def _times(before: Watched, after: Watched) -> str:
    old, new = (sum(layer.seconds for layer in run.recording.layers) for run in (before, after))
    saved = before.seconds - after.seconds
    change = f"saved {duration(saved)}" if saved > 0 else f"added {duration(-saved)}"
    return (
        f"It took {duration(after.seconds)} against {duration(before.seconds)}, so in this one run the switch "
        f"{change}. Its layers took {duration(new)} against {duration(old)}, with their first use."
    )


def try_switch(
    script: Script, before: Watched, tried: Sequence[Alternatives], log: Path, most_calls: int
) -> Iterator[str]:
    """The sentences of the report."""
    edits = _edits(tried)
    patterns = [str(edit.site) for edit in edits if not edit.old]
    if before.ending == INTERRUPTED:
        yield "The switch was not tried, because the script was interrupted."
        return
    if not edits:
        yield "The script was not run again, because no switch is advised."
        return
    if patterns:
        yield f"The switch was not tried, because {listed(patterns)} has no one line to change."
        return
    replacements = [Replacement(edit.site.file, edit.site.line, edit.imports, edit.old, edit.new) for edit in edits]
    after = watch_script(script, log, most_calls, replacements)
    opening = f"{script.name} was run again with those changes, made in memory."
    if after.ending and not after.recording.is_cut_short:
        advice = "So did the first run." if after.ending == before.ending else "Find the cause before you switch."
        yield f"{opening} It {after.ending} after {_calls(after):,} call(s). {advice}"
    elif _calls(after) != _calls(before):
        yield f"{opening} It ran, and made {_calls(after):,} call(s) in place of {_calls(before):,}."
    else:
        yield f"{opening} It ran."
        yield _times(before, after)
        yield from if_busy(after.other_load, "it ran again")
    yield _drift(before.recording, after.recording)
