"""One panel with a line for each layer, and the legend that explains its marks."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from string import ascii_lowercase
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform, offset_copy

from ...layers.peers.set_ups import SET_UPS
from ..store.names import unlabelled
from ..store.table import VERDICT, Row, lacks_a_gradient_verdict
from ..verdicts.verdict import Kind, Status
from .fitting import LegendEntry, size_in_points, small_text, text_scale
from .look import Look
from .measures import Measure, exponent, fitted_cells
from .style import log_axis
from .tables import groups

_MARKER_POINTS = 6.5
_STAR_POINTS = 9.5  # a smaller star has no inside to leave hollow
_SMALL_POINTS = 7  # of the marks and the slopes
_LINE_SPACING = 1.3
# The marks of missing points stand in a strip along the top, in columns above their size.
_MARK_WIDTH = 2.3  # in sizes of its text, as are the next two
_MARK_MARKER = 0.7
_MARK_OFFSET = 0.57  # of the marker to the left, and of the letter to the right
_MARKS_IN_A_COLUMN = 9
_MOST_COLUMNS_OF_MARKS = 2
_MOST_UNTRIED_SHOWN = 2  # more at one size are counted, since each has its T or M at a smaller one
_MOST_OF_THE_PANEL = 0.5
_X_MARGIN = 0.09
_LEAST_WIDTH_FOR_SLOPES = 80  # points


class _Mark(NamedTuple):
    symbol: str
    meaning: str


_UNJUDGED_GRADIENT = "gradient not judged"
_FILLS = {  # by the status of a cell that was timed
    Status.OK: _Mark("full", "right"),
    _UNJUDGED_GRADIENT: _Mark("bottom", "solution right, gradient not judged"),
    Status.INACCURATE: _Mark("none", "wrong"),
    Status.NO_REFERENCE: _Mark("left", "not judged"),
}
_LETTERS = {  # by the status of one that was not
    Status.TIMEOUT: _Mark("T", "timed out"),
    Status.OUT_OF_MEMORY: _Mark("M", "out of memory"),
    Status.ERROR: _Mark("F", "failed"),
    Status.UNAVAILABLE: _Mark("R", "refused this size"),
}
_NOT_TRIED = _Mark("N", "not tried, after T or M")
_CUT_SHORT = _Mark("*", "not every set-up was tried")
_NOISY = _Mark("~", "noisy")


def _drawn_statuses(rows: pd.DataFrame) -> pd.Series:
    return rows.loc[:, "status"].mask(lacks_a_gradient_verdict(rows), _UNJUDGED_GRADIENT)


def why_missing(row: Row) -> _Mark:
    return _NOT_TRIED if row[VERDICT].has(Kind.OUTGROWN) else _LETTERS[row["status"]]


def _missing(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.loc[rows["status"].isin(list(_LETTERS))]


def _marker(style: dict[str, Any], fill: str) -> dict[str, Any]:
    """A hollow marker is white inside, so that its line does not show through."""
    is_a_star = style["marker"] == "*" or isinstance(style["marker"], tuple)
    look = style | {
        "linestyle": "",
        "markersize": _STAR_POINTS if is_a_star else _MARKER_POINTS,
        "markeredgewidth": 1.0,
    }
    if fill == "none":
        return look | {"markerfacecolor": "white"}
    return look | {"fillstyle": fill, "markerfacecoloralt": "white"}


def draw_lines(axes: Axes, rows: pd.DataFrame, column: str, y: Measure, look: Look, x: Measure | None = None) -> None:
    """Each line goes through the values of `column`. Those are the x axis too, unless `x` is given."""
    for (layer,), own in groups(rows.sort_values(column, kind="stable"), ["layer"]):
        style = look.style(layer)
        across = own[column] if x is None else x.values(own)
        heights = y.values(own)
        line: dict[str, Any] = style | {"marker": ""}
        axes.plot(across, heights, linewidth=1.3, **line)  # it breaks where a point is missing
        for status, fill in _FILLS.items():
            has_status = _drawn_statuses(own) == status
            if any(has_status):
                axes.plot(across[has_status], heights[has_status], zorder=3, **_marker(style, fill.symbol))
        if y.band is not None and x is None:
            low, high = (edge(own) for edge in y.band)
            axes.fill_between(across, low, high, color=style["color"], alpha=0.18, linewidth=0)
    log_axis(axes.yaxis)
    log_axis(axes.xaxis, rows[column] if x is None else None)
    if x is None:
        margin = (max(rows[column]) / min(rows[column])) ** _X_MARGIN
        axes.set_xlim(min(rows[column]) / margin, max(rows[column]) * margin)
    axes.set_ylabel(y.label_for(rows))


class _Gap(NamedTuple):
    """A point that could not be had. It has no layer if it stands for several."""

    layer: str | None
    text: str
    colour: str


def _gaps(cells: pd.DataFrame, room: int) -> list[_Gap]:
    """Where there is no room for a mark for each, they are counted."""
    marks = [(row["layer"], why_missing(row)) for row in cells.to_dict("records")]
    tried = [_Gap(layer, mark.symbol, "black") for layer, mark in marks if mark is not _NOT_TRIED]
    untried = [_Gap(layer, mark.symbol, "0.45") for layer, mark in marks if mark is _NOT_TRIED]
    if len(untried) > _MOST_UNTRIED_SHOWN:
        untried = [_Gap(None, f"{len(untried)} {_NOT_TRIED.symbol}", "0.45")]
    if len(tried + untried) <= room:
        return tried + untried
    counts = Counter(mark.symbol for _, mark in marks)
    return [_Gap(None, f"{count} {symbol}", "black") for symbol, count in counts.most_common(room)]


def _draw_gap(axes: Axes, gap: _Gap, size: float, offset: tuple[float, float], look: Look) -> None:
    """The offset is from the top of the panel, in sizes of the text."""
    figure = cast(Figure, axes.figure)
    points = small_text(axes, _SMALL_POINTS)
    right, up = offset

    def shifted(by: float) -> Transform:
        return offset_copy(axes.get_xaxis_transform(), figure, (right + by) * points, up * points, "points")

    if gap.layer is not None:
        style = look.style(gap.layer) | {"linestyle": "", "markersize": _MARK_MARKER * points}
        axes.plot(size, 1, transform=shifted(-_MARK_OFFSET), scalex=False, scaley=False, **style)
    at_text = shifted(0 if gap.layer is None else _MARK_OFFSET)
    axes.text(size, 1, gap.text, transform=at_text, color=gap.colour, size=points, ha="center", va="center_baseline")


def _points_to_neighbour(axes: Axes, size: float, sizes: Collection[float]) -> float:
    span = np.ptp(np.log(axes.get_xlim()))
    nearest = min((abs(math.log(size / other)) for other in sizes if other != size), default=span)
    return size_in_points(axes)[0] * nearest / span


def mark_missing(axes: Axes, rows: pd.DataFrame, column: str, look: Look) -> None:
    """A layer's marker and a letter, in a grey strip: such a cell has no time, and none is made up."""
    missing = {size: cells for (size,), cells in groups(_missing(rows), [column])}
    if not missing:
        return
    points = small_text(axes, _SMALL_POINTS)
    level_share = _LINE_SPACING * points / size_in_points(axes)[1]
    most_levels = max(1, min(_MARKS_IN_A_COLUMN, int(_MOST_OF_THE_PANEL / level_share - 0.6)))
    by_size = {}
    for size, cells in missing.items():
        across = max(1, int(_points_to_neighbour(axes, size, missing) / (_MARK_WIDTH * points)))
        by_size[size] = _gaps(cells, most_levels * min(across, _MOST_COLUMNS_OF_MARKS))
    levels = min(max(map(len, by_size.values())), most_levels)
    low, high = axes.get_ylim()
    top = low * (high / low) ** (1 / (1 - (levels + 0.6) * level_share))
    axes.axhspan(high, top, color="0.93", linewidth=0, zorder=1.6)  # over the grid
    axes.set_ylim(low, top)
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
    for size, gaps in by_size.items():
        width = math.ceil(len(gaps) / levels)
        for place, gap in enumerate(gaps):
            across, level = divmod(place, levels)
            offset = ((across - (width - 1) / 2) * _MARK_WIDTH, -(level + 0.8) * _LINE_SPACING)
            _draw_gap(axes, gap, size, offset, look)


def label_exponents(axes: Axes, rows: pd.DataFrame, column: str, measure: Measure, look: Look) -> None:
    """Beside the axes, each at the height where its line ends, or as near as the others allow, if there is room."""
    ends = []
    for (layer,), own in groups(rows, ["layer"]):
        power = exponent(own, column, measure)
        if not math.isnan(power):
            ends.append((measure.values(fitted_cells(own, column, measure)).iloc[-1], power, layer))
    points = small_text(axes, _SMALL_POINTS)
    width, height = size_in_points(axes)
    gap = _LINE_SPACING * points / height
    if not ends or gap * (len(ends) + 1) > 1 or width < _LEAST_WIDTH_FOR_SLOPES:
        return

    def beside(text_sizes: float) -> Transform:
        return offset_copy(axes.transAxes, cast(Figure, axes.figure), text_sizes * points, 0, "points")

    low, high = np.log(axes.get_ylim())
    place = -gap / 2
    for rank, (end, power, layer) in enumerate(sorted(ends)):
        room_for_the_rest = 1 - gap * (len(ends) - rank + 0.5)
        place = min(max((np.log(end) - low) / (high - low), place + gap), room_for_the_rest)
        style: dict[str, Any] = look.style(layer) | {"markersize": 4.5 * text_scale(axes)}
        axes.plot(1, place, transform=beside(1), clip_on=False, scalex=False, scaley=False, **style)
        axes.text(1, place, f"{power:.1f}".replace("-0.0", "0.0"), transform=beside(1.8), size=points, va="center")
    axes.text(1, 1, "slope", transform=beside(0.5), size=points, va="top")


def _letter(layer: str, set_up: str) -> str:
    """By its place in the peer's list, so that it is the same in every figure. A first set-up has none."""
    names = list(SET_UPS.get(unlabelled(layer), ()))
    if set_up not in names:
        return "?" if set_up else ""
    return ["", *ascii_lowercase][names.index(set_up)]


def _has_a_smaller_batch(rows: pd.DataFrame, column: str) -> pd.Series:
    return (rows.loc[:, "windows"] < max(rows["windows"])) & (column != "windows")


def mark_points(axes: Axes, rows: pd.DataFrame, column: str, measure: Measure, look: Look) -> None:
    """Beside a point: its batch, if that is smaller than the panel's largest, its set-up, and any doubt."""
    points = zip(rows.to_dict("records"), measure.values(rows), _has_a_smaller_batch(rows, column), strict=True)
    for row, height, has_fewer in points:
        text = f"{row['windows'] if has_fewer else ''}{_letter(row['layer'], row['set_up'])}"
        if row["untried_set_ups"]:
            text += _CUT_SHORT.symbol
        if row["noisy"] and measure.band is not None:  # only a time has one
            text += _NOISY.symbol
        if text and height > 0:
            style = {"color": look.style(row["layer"])["color"], "size": _SMALL_POINTS, "in_layout": False}
            axes.annotate(text, (row[column], height), (0, 0), textcoords="offset points", **style)


def _note(words: str) -> LegendEntry:
    return LegendEntry(Line2D([], [], linestyle=""), words)


def _entry_of(layer: str, rows: pd.DataFrame, look: Look) -> LegendEntry:
    """A layer's line, named by its first set-up, and under that the letter of each other that ran."""
    letters = {name: _letter(layer, name) for name in rows["set_up"]}
    first = next((name for name, letter in letters.items() if name and not letter), "")
    line = Line2D([], [], markersize=_MARKER_POINTS, **look.style(layer))
    others = sorted(f"    {letter}: {name}" for name, letter in letters.items() if letter)
    return LegendEntry(line, "\n".join([look.label(layer, first), *others]))


def legend_of_lines(table: pd.DataFrame, look: Look) -> list[LegendEntry]:
    entries = [_entry_of(layer, rows, look) for (layer,), rows in groups(table, ["layer"])]
    statuses = set(_drawn_statuses(table))
    fills = [fill for status, fill in _FILLS.items() if status in statuses]
    if fills != [_FILLS[Status.OK]]:
        grey = {"color": "0.2", "marker": "o"}
        entries += [LegendEntry(Line2D([], [], **_marker(grey, fill.symbol)), fill.meaning) for fill in fills]
    return entries


def legend_of_marks(panels: Sequence[tuple[str, pd.DataFrame]]) -> list[LegendEntry]:
    """Each panel is given by the column that it sweeps, and its cells."""
    table = pd.concat(rows for _, rows in panels)
    marks = [_CUT_SHORT] if any(table["untried_set_ups"] != "") else []
    if any(table["noisy"]):
        marks.append(_NOISY)
    if any(any(_has_a_smaller_batch(rows, column)) for column, rows in panels):
        marks.append(_Mark("a number", "a smaller batch"))
    marks += sorted({why_missing(row) for row in _missing(table).to_dict("records")}, reverse=True)
    return [_note(f"{mark.symbol}: {mark.meaning}") for mark in marks]
