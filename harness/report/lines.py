"""One panel with a line for each layer, and the legend that explains its marks."""

import math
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
from .look import Look
from .measures import Measure, exponent
from .style import layer_style, log_axis
from .tables import groups

_MARKER_POINTS = 6.5
_STAR_POINTS = 9.5  # a smaller star has no inside to leave hollow
_POINTS_IN_AN_INCH = 72
_CHARACTER_INCHES = 0.072
_HANDLE_INCHES = 0.75
_LEGEND_ROW_INCHES = 0.22
# The marks of missing points stand in a strip along the top, in columns above their size.
_MARK_WIDTH = 16  # points
_MARK_HEIGHT = 9
_MARK_POINTS = 5
_MARK_OFFSET = 4  # of the marker to the left, and of the letter to the right
_MARKS_IN_A_COLUMN = 9
_MOST_UNTRIED_SHOWN = 2  # more at one size are counted, since each has its T or M at a smaller one
_MOST_OF_THE_PANEL = 0.5
_X_MARGIN = 0.09
_CROWDED_TICKS = 0.1  # of the axis, between two neighbours
_SLANT_DEGREES = 60
_BESIDE_A_POINT = (5, 2)  # points
_SMALLER_BATCH = "smaller batch"  # the id of such a mark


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


def _drawn_statuses(rows: pd.DataFrame) -> pd.Series:
    return rows.loc[:, "status"].mask(lacks_a_gradient_verdict(rows), _UNJUDGED_GRADIENT)


def _why_missing(row: Row) -> _Mark:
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


def _slant_crowded_ticks(axes: Axes, sizes: set[float]) -> None:
    steps = np.diff(np.log(sorted(sizes)))
    if len(steps) and min(steps) < _CROWDED_TICKS * sum(steps):
        axes.tick_params(axis="x", labelrotation=_SLANT_DEGREES)


def draw_lines(axes: Axes, rows: pd.DataFrame, column: str, y: Measure, x: Measure | None = None) -> None:
    """Each line goes through the values of `column`. Those are the x axis too, unless `x` is given."""
    for (layer,), own in groups(rows.sort_values(column, kind="stable"), ["layer"]):
        style = layer_style(layer)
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
        _slant_crowded_ticks(axes, set(rows[column]))
    axes.set_ylabel(y.label_for(rows))


class _Gap(NamedTuple):
    """A point that could not be had. It has no layer if it stands for several."""

    layer: str | None
    text: str
    colour: str


def _gaps(cells: pd.DataFrame) -> list[_Gap]:
    marks = [(row["layer"], _why_missing(row)) for row in cells.to_dict("records")]
    tried = [_Gap(layer, mark.symbol, "black") for layer, mark in marks if mark is not _NOT_TRIED]
    untried = [_Gap(layer, mark.symbol, "0.45") for layer, mark in marks if mark is _NOT_TRIED]
    if len(untried) > _MOST_UNTRIED_SHOWN:
        untried = [_Gap(None, f"{len(untried)} {_NOT_TRIED.symbol}", "0.45")]
    return tried + untried


def _draw_gap(axes: Axes, gap: _Gap, size: float, right: float, up: float) -> None:
    """At an offset, in points, from the top of the panel."""
    figure = cast(Figure, axes.figure)

    def shifted(by: float) -> Transform:
        return offset_copy(axes.get_xaxis_transform(), figure, right + by, up, "points")

    if gap.layer is not None:
        style = layer_style(gap.layer) | {"linestyle": "", "markersize": _MARK_POINTS}
        axes.plot(size, 1, transform=shifted(-_MARK_OFFSET), scalex=False, scaley=False, **style)
    at_text = shifted(0 if gap.layer is None else _MARK_OFFSET)
    axes.text(size, 1, gap.text, transform=at_text, color=gap.colour, size=7, ha="center", va="center_baseline")


def mark_missing(axes: Axes, rows: pd.DataFrame, column: str, height_inches: float) -> None:
    """A layer's marker and a letter, in a grey strip: such a cell has no time, and none is made up."""
    by_size = {size: _gaps(cells) for (size,), cells in groups(_missing(rows), [column])}
    if not by_size:
        return
    levels = min(max(map(len, by_size.values())), _MARKS_IN_A_COLUMN)
    share = min((levels + 0.6) * _MARK_HEIGHT / (height_inches * _POINTS_IN_AN_INCH), _MOST_OF_THE_PANEL)
    low, high = axes.get_ylim()
    top = low * (high / low) ** (1 / (1 - share))
    axes.axhspan(high, top, color="0.93", linewidth=0, zorder=1.6)  # over the grid
    axes.set_ylim(low, top)
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
    for size, gaps in by_size.items():
        width = math.ceil(len(gaps) / levels)
        for place, gap in enumerate(gaps):
            across, level = divmod(place, levels)
            _draw_gap(axes, gap, size, (across - (width - 1) / 2) * _MARK_WIDTH, -(level + 0.8) * _MARK_HEIGHT)


def label_exponents(axes: Axes, rows: pd.DataFrame, column: str, measure: Measure) -> None:
    """Beside the axes, each at the height where its line ends, or as near as the others allow."""
    ends = []
    for (layer,), own in groups(rows, ["layer"]):
        power = exponent(own, column, measure)
        if not math.isnan(power):
            ends.append((measure.values(own.sort_values(column)).dropna().iloc[-1], power, layer))
    low, high = np.log(axes.get_ylim())
    place = -1.0
    gap = min(0.06, 0.95 / max(len(ends), 1))
    options: dict[str, Any] = {"transform": axes.transAxes, "fontsize": "x-small", "va": "center"}
    for rank, (end, power, layer) in enumerate(sorted(ends)):
        room_for_the_rest = 0.97 - gap * (len(ends) - 1 - rank)
        place = min(max((np.log(end) - low) / (high - low), place + gap), room_for_the_rest)
        axes.plot(1.035, place, markersize=4.5, transform=axes.transAxes, clip_on=False, **layer_style(layer))
        axes.text(1.065, place, f"{power:.1f}".replace("-0.0", "0.0"), **options)
    axes.text(1.015, 1.025, "slope", **options)


def _letter(layer: str, set_up: str) -> str:
    """By its place in the peer's list, so that it is the same in every figure. A first set-up has none."""
    names = list(SET_UPS.get(unlabelled(layer), ()))
    if set_up not in names:
        return "?" if set_up else ""
    return ["", *ascii_lowercase][names.index(set_up)]


def mark_points(axes: Axes, rows: pd.DataFrame, column: str, measure: Measure) -> None:
    """Beside a point: its batch, if that is smaller than the panel's largest, and the letter of its set-up."""
    largest = max(rows["windows"])
    for row, height in zip(rows.to_dict("records"), measure.values(rows), strict=True):
        text = _letter(row["layer"], row["set_up"])
        if row["untried_set_ups"]:
            text += _CUT_SHORT.symbol
        has_fewer = column != "windows" and row["windows"] < largest
        if has_fewer:
            text = f"{row['windows']}{text}"
        if text and height > 0:
            style = {
                "color": layer_style(row["layer"])["color"],
                "size": 7,
                "gid": _SMALLER_BATCH if has_fewer else None,
            }
            axes.annotate(text, (row[column], height), _BESIDE_A_POINT, textcoords="offset points", **style)


def _note(words: str) -> tuple[Line2D, str]:
    return Line2D([], [], linestyle=""), words


def _entries_of(layer: str, rows: pd.DataFrame, look: Look) -> list[tuple[Line2D, str]]:
    """A layer's line, named by its first set-up, and then the letter of each other that ran."""
    letters = {name: _letter(layer, name) for name in rows["set_up"]}
    first = next((name for name, letter in letters.items() if name and not letter), "")
    line = Line2D([], [], markersize=_MARKER_POINTS, **layer_style(layer))
    others = sorted(f"    {letter}: {name}" for name, letter in letters.items() if letter)
    return [(line, look.label(layer, first)), *map(_note, others)]


def add_legend(figure: Figure, table: pd.DataFrame, look: Look, with_missing: bool) -> None:
    entries = [entry for (layer,), rows in groups(table, ["layer"]) for entry in _entries_of(layer, rows, look)]
    if any(table["untried_set_ups"] != ""):
        entries.append(_note(f"{_CUT_SHORT.symbol}: {_CUT_SHORT.meaning}"))
    if any(text.get_gid() == _SMALLER_BATCH for axes in figure.axes for text in axes.texts):
        entries.append(_note("a number: a smaller batch"))
    statuses = set(_drawn_statuses(table))
    fills = [fill for status, fill in _FILLS.items() if status in statuses]
    if fills != [_FILLS[Status.OK]]:
        grey = {"color": "0.2", "marker": "o"}
        entries += [(Line2D([], [], **_marker(grey, fill.symbol)), fill.meaning) for fill in fills]
    if with_missing:
        for mark in sorted({_why_missing(row) for row in _missing(table).to_dict("records")}, reverse=True):
            entries.append(_note(f"{mark.symbol}: {mark.meaning}"))
    handles, labels = zip(*entries, strict=True)
    entry_inches = _HANDLE_INCHES + _CHARACTER_INCHES * max(map(len, labels))
    columns = max(int(figure.get_figwidth() / entry_inches), 1)
    if look.size is None:
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * (math.ceil(len(entries) / columns) - 2))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.6)
