"""Fits a figure's text to its size, so that none is cut off or printed over another."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation, Text

POINTS_IN_AN_INCH = 72
_ROOMY_PANEL = (4.2, 2.3)  # inches, with its labels; in a smaller one the text shrinks
_LEAST_SCALE = 0.62
_LEAST_POINTS = 5.0
_LEAST_AXES = (0.75, 0.45)  # inches
_EDGE_INCHES = 0.08
_LINES_BESIDE_AXES = 5  # of a wrapped label, and the gaps around it
_LINES_UNDER_AXES = 2.2
_HANDLE_LENGTH = 2.6  # in font sizes, as is the next
_AROUND_A_HANDLE = 2.9
_GAP_POINTS = 1.5
_BESIDE_A_POINT = [(5, 2), (5, -7), (-10, 2), (-10, -7), (-2, 6), (-2, -11), (11, -2), (-16, -2)]


class LegendEntry(NamedTuple):
    handle: Artist
    label: str


def _grid(figure: Figure) -> tuple[int, int]:
    spec: Any = figure.axes[0].get_gridspec()
    return spec.nrows, spec.ncols


def text_scale(axes: Axes) -> float:
    """The share of their usual size that the panel's text and markers have."""
    usual = axes.xaxis.label.get_fontproperties().copy()
    usual.set_size("medium")
    return float(axes.title.get_fontsize()) / usual.get_size_in_points()


def size_in_points(axes: Axes) -> tuple[float, float]:
    in_a_pixel = POINTS_IN_AN_INCH / axes.figure.dpi
    return in_a_pixel * axes.bbox.width, in_a_pixel * axes.bbox.height


def small_text(axes: Axes, points: float) -> float:
    return max(points * text_scale(axes), _LEAST_POINTS)


def _shrink(figure: Figure) -> float:
    rows, columns = _grid(figure)
    room = min(figure.get_figwidth() / columns / _ROOMY_PANEL[0], figure.get_figheight() / rows / _ROOMY_PANEL[1])
    scale = min(max(room, _LEAST_SCALE), 1.0)
    for axes in figure.axes:
        axes.title.set_fontsize("medium")
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts):
            text.set_fontsize(max(scale * float(text.get_fontsize()), _LEAST_POINTS))
        if scale < 1:
            axes.tick_params(labelsize=0.92 * float(axes.title.get_fontsize()), length=2, pad=1)
            for line in axes.lines:
                _shrink_line(line, scale)
    return scale


def _shrink_line(line: Line2D, scale: float) -> None:
    line.set(markersize=scale * line.get_markersize(), linewidth=scale * line.get_linewidth())
    line.set_markeredgewidth(scale * line.get_markeredgewidth())


def _length(text: Text) -> float:
    box = text.get_window_extent()
    return box.height if text.get_rotation() else box.width


def _wrap(text: Text, pixels: float) -> None:
    words = " ".join(text.get_text().split())
    text.set_text(words)
    if not words or _length(text) <= pixels:
        return
    for characters in range(math.ceil(len(words) * pixels / _length(text)) + 1, 0, -1):
        text.set_text(textwrap.fill(words, characters, break_on_hyphens=False))
        if _length(text) <= pixels:
            return


def _add_legend(figure: Figure, entries: Sequence[LegendEntry], points: float, scale: float) -> None:
    room = figure.bbox.width - 2 * _EDGE_INCHES * figure.dpi
    handle = (_HANDLE_LENGTH + _AROUND_A_HANDLE) * points * figure.dpi / POINTS_IN_AN_INCH
    probes = [Text(text=entry.label, fontsize=points, figure=figure) for entry in entries]
    for probe in probes:
        if _length(probe) > room - handle:
            _wrap(probe, room - handle)
    columns = max(int(room / (handle + max(map(_length, probes)))), 1)
    figure.legend(
        [entry.handle for entry in entries],
        [probe.get_text() for probe in probes],
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=points,
        handlelength=_HANDLE_LENGTH,
        markerscale=scale,
        labelspacing=0.5 * scale,
    )


def _room_for_title(axes: Axes, own: float) -> float:
    """A title that starts at the left is that of a whole row."""
    if axes.title.get_horizontalalignment() == "left":
        return axes.figure.bbox.width - axes.bbox.x0 - _EDGE_INCHES * axes.figure.dpi
    return own


def _height(artist: Artist) -> float:
    return 0.0 if isinstance(artist, Text) and not artist.get_text() else artist.get_window_extent().height


def _tick_labels(axis: Axis) -> list[tuple[float, Text]]:
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    return [(place, label) for place, label in ticks if low <= place <= high]


def _make_room(figure: Figure, least: tuple[float, float]) -> None:
    """Enlarges a figure in which the panels could not be read."""
    rows, columns = _grid(figure)
    line = float(figure.axes[0].title.get_fontsize()) / POINTS_IN_AN_INCH
    ticks = max((_length(label) for axes in figure.axes for _, label in _tick_labels(axes.yaxis)), default=0.0)
    beside = ticks / figure.dpi + _LINES_BESIDE_AXES * line
    figure.set_figwidth(max(figure.get_figwidth(), columns * (least[0] + beside)))

    axes_width = (figure.get_figwidth() / columns - beside) * figure.dpi
    for axes in figure.axes:
        _wrap(axes.title, _room_for_title(axes, axes_width))
        _wrap(axes.xaxis.label, axes_width)
    pixels = sum(map(_height, [*figure.legends, *figure.texts]))
    for row in range(rows):
        own = figure.axes[row * columns : (row + 1) * columns]
        pixels += max(_height(axes.title) for axes in own) + max(_height(axes.xaxis.label) for axes in own)
    needed = pixels / figure.dpi + rows * (least[1] + _LINES_UNDER_AXES * line + _EDGE_INCHES)
    figure.set_figheight(max(figure.get_figheight(), needed))


def _wrap_labels(axes: Axes) -> None:
    _wrap(axes.title, _room_for_title(axes, axes.bbox.width))
    _wrap(axes.xaxis.label, axes.bbox.width)
    line = float(axes.title.get_fontsize()) * axes.figure.dpi / POINTS_IN_AN_INCH
    _wrap(axes.yaxis.label, axes.bbox.height + 2 * line)  # it may pass each end by a line


def _collide(first: Text, second: Text) -> bool:
    gap = _GAP_POINTS * first.get_figure().dpi / POINTS_IN_AN_INCH  # pyright: ignore[reportOptionalMemberAccess]
    return first.get_window_extent().padded(gap).overlaps(second.get_window_extent())


def _thin_ticks(axis: Axis) -> None:
    ticks = _tick_labels(axis)
    kept = ticks[:1]
    for place, label in ticks[1:]:
        if not _collide(kept[-1][1], label):
            kept.append((place, label))
    if len(kept) < len(ticks):
        axis.set_ticks([place for place, _ in kept])


def _separate_marks(axes: Axes) -> None:
    """A mark goes round its point until it finds room. It is left out if there is none."""
    marks = [text for text in axes.texts if isinstance(text, Annotation)]
    taken = [text.get_window_extent() for text in axes.texts if text not in marks]
    scale = text_scale(axes)
    for mark in marks:
        for right, up in _BESIDE_A_POINT:
            mark.set_position((right * scale, up * scale))
            box = mark.get_window_extent()
            is_inside = axes.bbox.contains(*box.min) and axes.bbox.contains(*box.max)
            if is_inside and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            mark.set_visible(False)


def fit(
    figure: Figure,
    title: str | None = None,
    legend: Sequence[LegendEntry] = (),
    *,
    keeps_its_size: bool = False,
    least_axes: tuple[float, float] = _LEAST_AXES,
    annotate: Callable[[], None] = lambda: None,
) -> Figure:
    """The last step of drawing. `annotate` adds what depends on the panels' sizes, once those are known."""
    scale = _shrink(figure)
    points = float(figure.axes[0].title.get_fontsize())
    if title:
        _wrap(figure.suptitle(title, fontsize=1.2 * points), figure.bbox.width - 2 * _EDGE_INCHES * figure.dpi)
    if legend:
        _add_legend(figure, legend, 0.92 * points, scale)
        if not keeps_its_size:
            figure.set_figheight(figure.get_figheight() + _height(figure.legends[0]) / figure.dpi)
    _make_room(figure, least_axes)

    layout: Any = figure.get_layout_engine()
    layout.execute(figure)
    annotate()
    for _ in range(1 if scale == 1 else 2):  # a label that wraps takes room from its panel, and may then wrap again
        for axes in figure.axes:
            _wrap_labels(axes)
        layout.execute(figure)
    figure.set_layout_engine("none")
    for axes in figure.axes:
        _thin_ticks(axes.xaxis)
        _thin_ticks(axes.yaxis)
        _separate_marks(axes)
    return figure
