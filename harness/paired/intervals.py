"""Intervals for a ratio of times, and the one rule by which a side is called slower."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..verdicts.noise import Quartiles

THRESHOLD = 1.05
_TIGHT = 1.02
_TIGHT_ENOUGH = 1.05


class Speed(StrEnum):
    SLOWER = "slower"
    NOT_SLOWER = "not slower"
    CANNOT_TELL = "cannot tell"


class Margin(NamedTuple):
    """What a ratio of times, and the low end of its interval, must pass for a side to be slower."""

    ratio: float
    low: float

    @classmethod
    def unpaired(cls, factor: float) -> "Margin":
        """The medians differ by this factor, and the quartiles do not overlap."""
        return cls(factor, 1.0)


_PAIRED = Margin(THRESHOLD, THRESHOLD)


def _over(time: float, other: float) -> float:
    return time / other if other else math.nan


class Interval(NamedTuple):
    ratio: float
    low: float
    high: float

    @classmethod
    def stored_in(cls, columns: Mapping[str, Any], phase: str) -> "Interval | None":
        """From the columns of a pairing, if it timed this phase."""
        found = cls(*(columns.get(f"{phase}_{part}", math.nan) for part in cls._fields))
        return None if math.isnan(found.ratio) else found

    @classmethod
    def unpaired(cls, first: Quartiles, second: Quartiles) -> "Interval":
        """Of the second's time over the first's, from cells that were timed apart."""
        return cls(_over(second.median, first.median), _over(second.low, first.high), _over(second.high, first.low))

    def is_slower(self, margin: Margin = _PAIRED) -> bool:
        return self.ratio > margin.ratio and self.low > margin.low

    @property
    def verdict(self) -> Speed:
        if self.is_slower():
            return Speed.SLOWER
        return Speed.NOT_SLOWER if self.high <= THRESHOLD else Speed.CANNOT_TELL

    @property
    def is_a_tie(self) -> bool:
        return self.low <= 1 <= self.high

    def inverse(self) -> "Interval":
        return Interval(1 / self.ratio, 1 / self.high, 1 / self.low if self.low else math.inf)

    def is_within(self, share: float) -> bool:
        return self.high <= self.ratio * (1 + share)

    @property
    def is_settled(self) -> bool:
        """Whether more pairs would add little: it is tight, or it is nearly so and has a verdict."""
        return self.high <= self.ratio * (_TIGHT if self.verdict == Speed.CANNOT_TELL else _TIGHT_ENOUGH)


def interval(log_ratios: Sequence[float], comparisons: int) -> Interval:
    """Student's, widened by Bonferroni's rule so that all of `comparisons` intervals hold together at 95%.

    A pair of processes is one observation, since each has its own bias.
    """
    count = len(log_ratios)
    mean = float(np.mean(log_ratios))
    if count < 2:
        return Interval(math.exp(mean), 0.0, math.inf)
    margin = float(special.stdtrit(count - 1, 1 - 0.025 / comparisons) * np.std(log_ratios, ddof=1)) / math.sqrt(count)
    return Interval(math.exp(mean), math.exp(mean - margin), math.exp(min(mean + margin, 700)))
