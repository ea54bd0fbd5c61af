"""When a cell's times are too disturbed to rank it by."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_MOST_SPREAD = 0.4  # between the quartiles, over the median; 1 cell in 50 has more on a quiet machine
MOST_LOAD = 0.25  # of the cell's cores, taken by other work
_MOST_LOAD_IN_A_PAIRING = 0.08  # an interval is a finer claim than a rank


class Quartiles(NamedTuple):
    """Of the time of some phases together."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, columns: Mapping[str, Any], phases: Sequence[str] = ("forward", "backward")) -> "Quartiles":
        """From a record's columns. A quartile that is missing is the median, and so is zero if nothing was timed."""
        low = median = high = 0.0
        for phase in phases:
            seconds = _or(columns.get(f"{phase}_s"), 0.0)
            low += _or(columns.get(f"{phase}_q25_s"), seconds)
            median += seconds
            high += _or(columns.get(f"{phase}_q75_s"), seconds)
        return cls(low, median, high)


def _or(value: float | None, otherwise: float) -> float:
    return otherwise if value is None or math.isnan(value) else value


def is_spread(columns: Mapping[str, Any]) -> bool:
    times = Quartiles.of(columns)
    return times.high - times.low > _MOST_SPREAD * times.median


def is_noisy(columns: Mapping[str, Any]) -> bool:
    return is_spread(columns) or _or(columns.get("other_load"), 0.0) > MOST_LOAD


def is_one_sample(columns: Mapping[str, Any]) -> bool:
    """Its quartiles then say nothing of its noise."""
    return columns.get("passes_timed") == 1


def disturbs_a_pairing(other_load: float) -> bool:
    return other_load > _MOST_LOAD_IN_A_PAIRING
