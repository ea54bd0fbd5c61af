"""A quick paired test for CI: is the second side slower by enough to matter, or less accurate?"""

from collections.abc import Sequence

from ..plan.cell import Cell
from .comparison import WORSE, Arena, Entrant, Row

PAIR_SECONDS = 0.4
_SUSPECT, _SLOWER = 1.07, 1.12  # the second is halfway to a slowdown of 25%
_FIRST_PAIRS, _MORE_PAIRS = 2, 6


def gate(arena: Arena, entrants: Sequence[Entrant], cell: Cell) -> Row:
    """A row whose verdict is worse, no worse, new or skipped. Only a suspect cell is measured at length."""
    row = arena.compare(entrants, cell, ["both"], 1, 0.0, _FIRST_PAIRS)
    if row.get("both_ratio", 1.0) > _SUSPECT:
        row = arena.compare(entrants, cell, ["both"], 1, 0.0, _MORE_PAIRS)
    if "both_ratio" not in row:
        return row
    losses = [loss for loss in row["reason"].split("; ") if "error" in loss]
    losses += [f"{row['both_ratio']:.2f} times as slow"] * (row["both_ratio"] > _SLOWER)
    return row | {"verdict": WORSE if losses else "no worse", "reason": "; ".join(losses)}
