"""A quick paired test for CI: is the second side slower by enough to matter, or less accurate?"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..cell import Cell
from ..verdicts.verdict import Change, Finding, Kind, Verdict
from .comparison import Arena, Entrant, Pairing
from .contest import Effort
from .intervals import Margin

PAIR_SECONDS = 0.4
BOTH_PASSES = "both"
# So few pairs give a wide interval, so the ratio itself is judged.
_SUSPECT = Margin(1.07, -math.inf)
_SLOWER = Margin(1.12, -math.inf)  # halfway to a slowdown of 25%
_FIRST_PAIRS = 2
_MORE_PAIRS = 6
_ABOUT_SPEED = (Kind.SLOWER, Kind.SPEED_IN_DOUBT)


def _by_the_gates_rule(pairing: Pairing) -> Pairing:
    """Every finding stands but those about speed."""
    if BOTH_PASSES not in pairing.intervals:
        return pairing
    losses = [finding for finding in pairing.verdict.findings if finding.kind not in _ABOUT_SPEED]
    change = pairing.intervals[BOTH_PASSES]
    if change.is_slower(_SLOWER):
        losses.append(Finding(Kind.SLOWDOWN, BOTH_PASSES, change.ratio, _SLOWER.ratio))
    return replace(pairing, verdict=Verdict(Change.WORSE if losses else Change.NO_WORSE, tuple(losses)))


def gate(arena: Arena, entrants: Sequence[Entrant], cell: Cell) -> Pairing:
    """The verdict is worse, no worse, new or skipped. Only a suspect cell is measured at length."""
    compare = partial(arena.compare, entrants, cell, [BOTH_PASSES], cells=1)
    pairing = compare(effort=Effort(0.0, _FIRST_PAIRS))
    if BOTH_PASSES in pairing.intervals and pairing.intervals[BOTH_PASSES].is_slower(_SUSPECT):
        pairing = compare(effort=Effort(0.0, _MORE_PAIRS))
    return _by_the_gates_rule(pairing)
