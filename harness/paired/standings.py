"""Which of the right layers is the fastest on one problem, as far as the times can tell."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ..cell import WARM_SUFFIX
from ..store.records import CONDITIONS
from ..store.table import Row, as_row
from ..verdicts.noise import Quartiles, is_one_sample
from ..verdicts.verdict import Status
from .intervals import THRESHOLD, Interval, Margin

_CLEAR = Margin.unpaired(1.5)  # quiet cells of one layer differ by up to a third
# A busy machine may slow a pass by this factor, and then keep it waiting for a core.
_BUSY_FACTOR = 4.0
_BUSY_SECONDS = 0.05
_PAIRED_WHILE_BUSY = Margin(_CLEAR.ratio, THRESHOLD)
BOTH_PASSES = ("forward", "backward")
_OF_A_CONTEST = [name for name in CONDITIONS if name != "epochs"]


def rank(columns: Mapping[str, Any], phases: Sequence[str] = BOTH_PASSES) -> tuple[bool, float]:
    """The one order of the layers on a problem: those that are right, and then the others, each the fastest first."""
    return columns["status"] != Status.OK, Quartiles.of(columns, phases).median


@dataclass(frozen=True)
class Standing:
    """The cold cells of one problem under one set of conditions."""

    problem: Row
    """Any one of them."""
    right: Sequence[Row]
    """Fastest first."""
    ratios: Mapping[tuple[str, str], Interval]
    """For two layers that were paired, the second's time over the first's."""
    phases: Sequence[str] = BOTH_PASSES
    """Those whose time counts."""

    def ratio(self, first: Row, second: Row) -> Interval | None:
        return self.ratios.get((first["layer"], second["layer"]))

    def _rests_on_one_sample(self, row: Row) -> bool:
        return is_one_sample(row) and not any(layer == row["layer"] for layer, _ in self.ratios)

    def beats(self, first: Row, second: Row) -> bool:
        paired = self.ratio(first, second)
        if paired is not None:
            return paired.is_slower(_PAIRED_WHILE_BUSY) if paired.is_busy else paired.is_slower()
        if self._rests_on_one_sample(first):
            return False
        fast = Quartiles.of(first, self.phases)
        slow = Quartiles.of(second, self.phases)
        if second["noisy"] or is_one_sample(second):
            if_busy = _BUSY_FACTOR * fast.median + _BUSY_SECONDS
            return Interval.unpaired(Quartiles(if_busy, if_busy, if_busy), slow).is_slower(Margin.unpaired(1.0))
        return Interval.unpaired(fast, slow).is_slower(_CLEAR)

    @cached_property
    def leaders(self) -> Sequence[Row]:
        """Those that no other beats."""
        unbeaten = [row for row in self.right if not any(self.beats(other, row) for other in self.right)]
        return unbeaten or self.right

    @property
    def is_disturbed(self) -> bool:
        """Whether a noisy cell may be the fastest. It wins nothing, and nor does any other."""
        return len(self.right) > 1 and any(row["noisy"] for row in self.leaders)

    @property
    def timed_once(self) -> list[Row]:
        """Those that share the lead, and of which there is only one sample."""
        return list(filter(self._rests_on_one_sample, self.leaders)) if len(self.leaders) > 1 else []

    @property
    def is_undecided(self) -> bool:
        return self.is_disturbed or bool(self.timed_once)

    @property
    def winner(self) -> Row | None:
        return self.leaders[0] if len(self.leaders) == 1 and not self.leaders[0]["noisy"] else None

    def among_general_layers(self) -> "Standing":
        return replace(self, right=[row for row in self.right if row["general"]])


def _contest_of(row: Row) -> tuple[Hashable, ...]:
    return tuple(row[name] for name in _OF_A_CONTEST)


def _by_contest(pairings: Sequence[Row], phase: str) -> dict[tuple[Hashable, ...], dict[tuple[str, str], Interval]]:
    found = {}
    for row in map(as_row, pairings):
        interval = Interval.stored_in(row, phase)
        if interval is not None:
            own = found.setdefault(_contest_of(row), {})
            own[row["A"], row["B"]] = interval
            own[row["B"], row["A"]] = interval.inverse()
    return found


def standings(
    table: pd.DataFrame, pairings: Sequence[Row] = (), phases: Sequence[str] = BOTH_PASSES
) -> Iterator[Standing]:
    """One for each problem and set of conditions. Each row has its place in the table under "index"."""
    ratios = _by_contest(pairings, "both" if phases == BOTH_PASSES else phases[0])
    is_cold = ~table["layer"].str.contains(WARM_SUFFIX, regex=False)
    timed = table.assign(index=table.index).loc[is_cold & table["stress"].ne(True)]
    for _, cells in timed.groupby(_OF_A_CONTEST, sort=False, dropna=False):
        rows: list[Row] = cells.to_dict("records")
        right = sorted((row for row in rows if row["status"] == Status.OK), key=partial(rank, phases=phases))
        yield Standing(rows[0], right, ratios.get(_contest_of(rows[0]), {}), phases)
