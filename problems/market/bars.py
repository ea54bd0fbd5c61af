"""Tells one asset's open, high, low and close from several assets' prices, by the numbers alone."""

from typing import NamedTuple

import numpy as np

_REACH = 5  # how many columns apart the parts of one bar may lie
_WIDEST_RANGE = 8  # a bar's range, in typical moves from one row to the next


class Bar(NamedTuple):
    low: int
    high: int
    inside: list[int]  # the columns between the two, without repeats

    @property
    def columns(self) -> set[int]:
        return {self.low, self.high, *self.inside}


def _mostly_below(a: np.ndarray, b: np.ndarray) -> bool:
    """Vendors' bars break the rule now and then."""
    both = np.isfinite(a) & np.isfinite(b)
    return bool(both.sum() >= 3 and np.mean(a[both] <= b[both]) >= 0.95)


def _typical(values: np.ndarray) -> float:
    values = np.abs(values[np.isfinite(values)])
    return float(np.median(values)) if len(values) else np.nan


def find_bars(values: np.ndarray) -> list[Bar]:
    """In (rows, columns). Assets whose prices merely keep their order lie too far apart to pass."""
    values, bars = np.where(values > 0, values, np.nan), []
    levels, moves = [_typical(column) for column in values.T], [_typical(np.diff(column)) for column in values.T]
    for low, lows in enumerate(values.T):
        near = [
            j
            for j in range(max(low - _REACH, 0), min(low + _REACH + 1, len(levels)))
            if j != low and abs(levels[j] - levels[low]) < 0.3 * levels[low]
        ]
        for high in near if moves[low] < 0.15 * levels[low] else ():
            highs, inside = values[:, high], []
            if _mostly_below(lows, highs) and 0 < _typical(highs - lows) <= _WIDEST_RANGE * moves[low]:
                for j in near:
                    is_new = not any(
                        np.array_equal(values[:, j], values[:, i], equal_nan=True) for i in (low, high, *inside)
                    )
                    inside += [j] * (
                        is_new and _mostly_below(lows, values[:, j]) and _mostly_below(values[:, j], highs)
                    )
            bars += [Bar(low, high, inside)] * bool(inside)
    widest: list[Bar] = []
    for bar in sorted(bars, key=lambda bar: -len(bar.inside)):
        widest += [bar] * (not any(bar.columns & other.columns for other in widest))
    return widest


def tracking(values: np.ndarray, bar: Bar) -> list[int]:
    """The other columns that move with the bar's, as an adjusted close does."""
    moves = np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0)
    return [
        j
        for j in range(values.shape[1])
        if j not in bar.columns
        and any(_typical(moves[:, j] - moves[:, i]) < 0.2 * _typical(moves[:, i]) for i in bar.inside)
        and not any(np.array_equal(values[:, j], values[:, i], equal_nan=True) for i in bar.columns)
    ]


def closing(values: np.ndarray, bar: Bar, ascending: bool) -> tuple[int, bool]:
    """Which of two is the close, and whether the numbers show it: a day opens near the last close.

    Failing that, it is the later column, as every common layout but one with known headings has it.
    """
    (a, b), series = bar.inside, values if ascending else values[::-1]
    jumps = _typical(series[1:, b] - series[:-1, a]), _typical(series[1:, a] - series[:-1, b])
    is_clear = len(series) >= 20 and min(jumps) < 0.7 * max(jumps)
    return a if is_clear and jumps[0] < jumps[1] else b, is_clear
