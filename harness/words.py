"""Numbers and lists as they stand in a sentence."""

import math
from collections.abc import Iterator, Sequence

from .paired.intervals import Interval
from .verdicts.noise import MOST_LOAD

_AS_GOOD_AS_INFINITE = 1e9


def listed(words: Sequence[str]) -> str:
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{float(f'{1e3 * seconds:.3g}'):,g} ms"
    return f"{float(f'{seconds:.3g}'):,g} s"


def _style(ratio: float) -> str:
    if ratio >= 20:
        return ",.0f"
    if ratio >= 3:
        return ".1f"
    return ".3f" if ratio > 0.1 else ".2g"


def with_interval(interval: Interval) -> str:
    ratio, low, high, is_busy = interval
    if high >= _AS_GOOD_AS_INFINITE:
        high = math.inf
    style = _style(ratio)
    doubt = ", too busy to trust" if is_busy else ""
    return f"{ratio:{style}} ({low:{style}} to {high:{style}}{doubt})"


def times_as(quality: str, interval: Interval) -> str:
    """For example "2.1 times as long (95% interval 1.9 to 2.3)"."""
    style = ".2f" if interval.ratio < 2 else _style(max(interval.ratio, 3))
    ratio, low, high, is_busy = interval
    doubt = ", but the machine was too busy to trust it" if is_busy else ""
    return f"{ratio:{style}} times as {quality} (95% interval {low:{style}} to {high:{style}}{doubt})"


def if_busy(other_load: float, during: str) -> Iterator[str]:
    """A warning, if other work took so large a share of the cores that times are in doubt."""
    if other_load > MOST_LOAD:
        yield f"Times are in doubt, because other work kept the machine {other_load:.0%} busy while {during}."
