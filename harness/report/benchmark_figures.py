"""Figures of timed cells. A panel holds only cells that are comparable: one machine, one data set, one setting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..store.table import statuses_in_words
from ..verdicts.verdict import Status
from .fitting import LegendEntry
from .lines import draw_lines, label_exponents, legend_of_lines, legend_of_marks, mark_missing, mark_points
from .look import PLAIN, Look
from .measures import BOTH_PASSES, EPOCH, GRADIENT_ERROR, MEMORY, SMALLEST_ERROR, Measure, time_in, time_of
from .style import PALETTE, log_axis, themed
from .sweeps import Sweep
from .tables import describe_conditions

Panels = Sequence[tuple[str, pd.DataFrame]]
_MOST_PANELS = 48
_MOST_SIDE_BY_SIDE = 4
_FEW_LAYERS = 8
_LEAST_BAR_INCHES = 0.13
_LEAST_BARS_WIDTH = 1.6  # inches
_WIDTH_OF_BARS = 4.5  # with their labels
_ADJOINT_METHODS = {
    "neumann": ("Neumann series", PALETTE[1]),
    "jacobi": ("CG, Jacobi", PALETTE[7]),
    "tridiagonal": ("CG, tridiagonal", PALETTE[0]),
}


def _has(rows: pd.DataFrame, measure: Measure) -> bool:
    return any(measure.values(rows) > 0)


def _cells_of(facets: Panels) -> pd.DataFrame:
    return pd.concat(rows for _, rows in facets)


class _Panel(NamedTuple):
    """One measure of some comparable cells, against the setting that they sweep."""

    sweep: Sweep
    rows: pd.DataFrame
    measure: Measure
    shows_missing: bool

    def draw(self, axes: Axes, look: Look) -> None:
        if not _has(self.rows, self.measure):
            axes.set_axis_off()
            axes.text(0.5, 0.5, "not measured", transform=axes.transAxes, ha="center", color="0.4")
            return
        draw_lines(axes, self.rows, self.sweep.column, self.measure, look)
        mark_points(axes, self.rows, self.sweep.column, self.measure, look)
        axes.set_xlabel(self.sweep.label)

    def annotate(self, axes: Axes, look: Look) -> None:
        if not _has(self.rows, self.measure):
            return
        if self.shows_missing:
            mark_missing(axes, self.rows, self.sweep.column, look)
        if self.measure.grows:
            label_exponents(axes, self.rows, self.sweep.column, self.measure, look)


def _drawn(figure: Figure, panels: Sequence[_Panel], look: Look, labelled_from: int = 0) -> Figure:
    """Only the panels from `labelled_from` on name their x axis."""
    cells = pd.concat(panel.rows for panel in panels)
    look = look.among(cells["layer"])
    for axes, panel in zip(figure.axes, panels, strict=True):
        panel.draw(axes, look)
    for axes in figure.axes[:labelled_from]:
        axes.set_xlabel("")

    def annotate() -> None:
        for axes, panel in zip(figure.axes, panels, strict=True):
            panel.annotate(axes, look)

    marks = legend_of_marks([(panel.sweep.column, panel.rows) for panel in panels])
    return look.finish(figure, [*legend_of_lines(cells, look), *marks], annotate=annotate)


def _titled(facets: Panels, look: Look) -> Figure:
    """With a panel for each."""
    figure, all_axes = look.panels(len(facets), look.columns(2 if len(facets) <= _MOST_SIDE_BY_SIDE else 3))
    for axes, (title, _) in zip(all_axes, facets, strict=True):
        axes.set_title(look.panel_title(title))
    return figure


@themed
def against(sweep: Sweep, measure: Measure, look: Look = PLAIN) -> Figure | None:
    """One measure, with a panel for each problem."""
    facets = [(title, rows) for title, rows in sweep.panels if _has(rows, measure)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    return _drawn(_titled(facets, look), [_Panel(sweep, rows, measure, True) for _, rows in facets], look)


@themed
def passes(sweep: Sweep, look: Look = PLAIN) -> Figure | None:
    """A column for each problem: an epoch if those were timed, each pass, and the gradient's error beneath."""
    count = len(sweep.panels)
    if count > _MOST_SIDE_BY_SIDE:
        return None
    measures = [time_in(sweep, ["forward"]), time_in(sweep, ["backward"]), GRADIENT_ERROR]
    if _has(_cells_of(sweep.panels), time_in(sweep, EPOCH)):
        measures.insert(0, time_in(sweep, EPOCH))
    panels = [_Panel(sweep, rows, measure, measure.grows) for measure in measures for _, rows in sweep.panels]
    figure, all_axes = look.panels(len(panels), count, size=(4.8, 2.9))
    for axes, (title, _) in zip(all_axes, sweep.panels, strict=False):
        axes.set_title(look.panel_title(title))
    return _drawn(figure, panels, look, labelled_from=len(panels) - count)


@themed
def scaling(sweeps: Sequence[Sweep], look: Look = PLAIN) -> Figure | None:
    """A row for each problem of each sweep: time, the gradient's error, and memory."""
    facets = [(sweep, title, rows) for sweep in sweeps for title, rows in sweep.panels]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    panels = []
    for sweep, _, rows in facets:
        panels.append(_Panel(sweep, rows, time_in(sweep), shows_missing=True))
        panels += [_Panel(sweep, rows, measure, shows_missing=False) for measure in (GRADIENT_ERROR, MEMORY)]
    width = len(panels) // len(facets)
    has_many_layers = any(len(set(rows["layer"])) > _FEW_LAYERS for _, _, rows in facets)
    figure, all_axes = look.panels(len(panels), width, size=(4.4, 4.2 if has_many_layers else 3.0))
    for axes, (_, title, _) in zip(all_axes[::width], facets, strict=True):
        axes.set_title(look.panel_title(title), x=0, ha="left")
    return _drawn(figure, panels, look)


@themed
def trade_off(sweep: Sweep, x: Measure, y: Measure, look: Look = PLAIN) -> Figure | None:
    """One measure against another, with a point for each value that is swept."""
    facets = [(title, rows) for title, rows in sweep.panels if _has(rows, x) and _has(rows, y)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    look = look.among(_cells_of(facets)["layer"])
    figure = _titled(facets, look)
    for axes, (_, rows) in zip(figure.axes, facets, strict=True):
        draw_lines(axes, rows, sweep.column, y, look, x)
        axes.set_xlabel(x.label)
    return look.finish(figure, legend_of_lines(_cells_of(facets), look))


@themed
def time_by_layer(facets: Panels, look: Look = PLAIN, phases: Sequence[str] = BOTH_PASSES) -> Figure | None:
    """Bars, for cells that sweep nothing. A hatched bar is of a layer that is not ok."""
    measure = time_of(phases, per_batch=True)
    facets = [(title, rows) for title, rows in facets if _has(rows, measure)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    look = look.among(_cells_of(facets)["layer"])
    most_bars = max(len(rows) for _, rows in facets)
    figure, all_axes = look.panels(len(facets), look.columns(2, _WIDTH_OF_BARS), size=(6.4, 1.1 + 0.26 * most_bars))
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        rows = rows.loc[measure.values(rows).sort_values().index]
        times = measure.values(rows)
        quartiles = [edge(rows) for edge in measure.band or ()]
        start = times.min() / 2
        statuses = statuses_in_words(rows).tolist()
        for place, (row, time, low, high) in enumerate(zip(rows.to_dict("records"), times, *quartiles, strict=True)):
            colour = look.style(row["layer"])["color"]
            is_ok = row["status"] == Status.OK
            said = []
            if time > 0:
                fill: dict[str, Any] = {"color": colour} if is_ok else {"color": "white", "hatch": "////"}
                axes.barh(place, time - start, left=start, edgecolor=colour, **fill)
                axes.plot([low, high], [place] * 2, color="black", linewidth=1.2)
                said.append(f"{time:,.0f}" if time >= 100 else f"{time:.3g}")
            if statuses[place] != Status.OK:
                said.append(statuses[place])
            if row["noisy"]:
                said.append("noisy")
            axes.text(1.1 * np.nanmax([start, time, high]), place, ", ".join(said), va="center", fontsize="small")
        axes.set_xlim(start, times.max() * max(times.max() / start, 8) ** 0.45)
        log_axis(axes.xaxis)
        axes.set_yticks(range(len(rows)), list(map(look.label, rows["layer"], rows["set_up"])))
        axes.set(xlabel=measure.label, ylim=(len(rows) - 0.4, -0.6))
        axes.grid(axis="y", visible=False)
        axes.set_title(look.panel_title(title))
    return look.finish(figure, least_axes=(_LEAST_BARS_WIDTH, _LEAST_BAR_INCHES * most_bars))


@themed
def convergence(table: pd.DataFrame, look: Look = PLAIN) -> Figure | None:
    """At the shortest and the longest horizon of each panel."""
    if "convergence" not in table:
        return None
    table = table.dropna(subset=["convergence"])
    if table.empty:
        return None
    facets = describe_conditions(table, ["horizon", "tol"])
    figure = _titled(facets, look)
    for axes, (_, rows) in zip(figure.axes, facets, strict=True):
        traces = dict(zip(rows["horizon"], rows["convergence"], strict=True))
        for horizon, dashes in zip(sorted({min(traces), max(traces)}), ("-", "--"), strict=False):
            for method, points in traces[horizon].items():
                name, colour = _ADJOINT_METHODS[method]
                steps, errors = np.maximum(points, (1, SMALLEST_ERROR)).T
                axes.plot(steps, errors, dashes, color=colour, label=f"{name}, H={horizon}")
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlabel="Hessian-vector products", ylabel="median error of the forecast's gradient")
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    return look.finish(figure, [LegendEntry(line, label) for label, line in lines.items()])
