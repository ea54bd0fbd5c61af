"""Intervals for a ratio of times, and the one rule by which a side is called slower."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..verdicts.noise import Quartiles, disturbs_a_pairing

THRESHOLD = 1.05
_TIGHT = 1.02
_TIGHT_ENOUGH = 1.07
# The pairs of one comparison share a spell of the machine, which may favour one of two unlike layers by this much.
_DRIFT = 0.05
_UNLIKE = 1.0  # the logarithm of a ratio from which two sides count as wholly unlike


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
    is_busy: bool = False
    """Whether other work ran beside the pairing. That slows two layers unequally, so the ratio is not a quiet one's."""

    @classmethod
    def stored_in(cls, columns: Mapping[str, Any], phase: str) -> "Interval | None":
        """From the columns of a pairing, if it timed this phase."""
        ratio, low, high = (columns.get(f"{phase}_{part}", math.nan) for part in ("ratio", "low", "high"))
        if math.isnan(ratio):
            return None
        return cls(ratio, low, high, disturbs_a_pairing(columns.get("other_load", 0.0)))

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
        return Interval(1 / self.ratio, 1 / self.high, 1 / self.low if self.low else math.inf, self.is_busy)

    def is_within(self, share: float) -> bool:
        return self.high <= self.ratio * (1 + share)

    @property
    def is_settled(self) -> bool:
        """Whether more pairs would add little: it is tight, or it is nearly so and has a verdict."""
        return self.high <= self.ratio * (_TIGHT if self.verdict == Speed.CANNOT_TELL else _TIGHT_ENOUGH)


def margin_of_mean(values: Sequence[float], comparisons: int = 1) -> float:
    """Half of Student's interval, widened by Bonferroni's rule so that all of `comparisons` hold together at 95%."""
    count = len(values)
    if count < 2:
        return math.inf
    quantile = special.stdtrit(count - 1, 1 - 0.025 / comparisons)
    return float(quantile * np.std(values, ddof=1)) / math.sqrt(count)


def interval(log_ratios: Sequence[float], comparisons: int, other_load: float = 0.0) -> Interval:
    """A pair of processes is one observation, since each has its own bias. No number of them removes the drift."""
    mean = float(np.mean(log_ratios))
    drift = _DRIFT * min(abs(mean) / _UNLIKE, 1.0)
    margin = math.hypot(margin_of_mean(log_ratios, comparisons), drift)
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp([mean, mean - margin, mean + margin]).tolist()
    return Interval(ratio, low, high, disturbs_a_pairing(other_load))
