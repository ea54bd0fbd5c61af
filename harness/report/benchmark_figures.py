"""Figures of timed cells. A panel holds only cells that are comparable: one machine, one data set, one setting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..store.table import statuses_in_words
from ..verdicts.verdict import Status
from .lines import add_legend, draw_lines, label_exponents, mark_missing, mark_points
from .look import PLAIN, Look
from .measures import BOTH_PASSES, EPOCH, GRADIENT_ERROR, MEMORY, SMALLEST_ERROR, Measure, time_in, time_of
from .style import PALETTE, layer_style, log_axis, panels, themed
from .sweeps import Sweep
from .tables import describe_conditions

Panels = Sequence[tuple[str, pd.DataFrame]]
_MOST_PANELS = 48
_MOST_SIDE_BY_SIDE = 4
_FEW_LAYERS = 8
_AXES_SHARE = 0.7  # of a panel's height; its title, its labels and the legend take the rest
_ADJOINT_METHODS = {
    "neumann": ("Neumann series", PALETTE[1]),
    "jacobi": ("CG, Jacobi", PALETTE[7]),
    "tridiagonal": ("CG, tridiagonal", PALETTE[0]),
}


def _has(rows: pd.DataFrame, measure: Measure) -> bool:
    return any(measure.values(rows) > 0)


def _cells_of(facets: Panels) -> pd.DataFrame:
    return pd.concat(rows for _, rows in facets)


def _draw_against_size(axes: Axes, sweep: Sweep, rows: pd.DataFrame, measure: Measure, with_missing: bool) -> None:
    if not _has(rows, measure):
        axes.set_axis_off()
        axes.text(0.5, 0.5, f"no {measure.label_for(rows)}", transform=axes.transAxes, ha="center", color="0.4")
        return
    draw_lines(axes, rows, sweep.column, measure)
    mark_points(axes, rows, sweep.column, measure)
    if with_missing:
        figure: Any = axes.figure
        spec: Any = axes.get_gridspec()
        mark_missing(axes, rows, sweep.column, _AXES_SHARE * figure.get_figheight() / spec.nrows)
    if measure.grows:
        label_exponents(axes, rows, sweep.column, measure)
    axes.set_xlabel(sweep.label)


@themed
def against(sweep: Sweep, measure: Measure, look: Look = PLAIN) -> Figure | None:
    """One measure, with a panel for each problem."""
    facets = [(title, rows) for title, rows in sweep.panels if _has(rows, measure)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    figure, all_axes = panels(len(facets), 2 if len(facets) <= _MOST_SIDE_BY_SIDE else 3)
    look.apply(figure)
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        _draw_against_size(axes, sweep, rows, measure, with_missing=True)
        axes.set_title(title, fontsize="medium")
    add_legend(figure, _cells_of(facets), look, with_missing=True)
    return figure


@themed
def passes(sweep: Sweep, look: Look = PLAIN) -> Figure | None:
    """A column for each problem: an epoch if those were timed, each pass, and the gradient's error beneath."""
    count = len(sweep.panels)
    if count > _MOST_SIDE_BY_SIDE:
        return None
    measures = [time_in(sweep, ["forward"]), time_in(sweep, ["backward"]), GRADIENT_ERROR]
    if _has(_cells_of(sweep.panels), time_in(sweep, EPOCH)):
        measures.insert(0, time_in(sweep, EPOCH))
    figure, all_axes = panels(len(measures) * count, count, size=(4.8, 2.9))
    look.apply(figure)
    for place, (title, rows) in enumerate(sweep.panels):
        column = all_axes[place::count]
        for axes, measure in zip(column, measures, strict=True):
            _draw_against_size(axes, sweep, rows, measure, with_missing=measure.grows)
        column[0].set_title(title, fontsize="medium")
        for axes in column[:-1]:
            axes.set_xlabel("")
    add_legend(figure, _cells_of(sweep.panels), look, with_missing=True)
    return figure


@themed
def scaling(sweeps: Sequence[Sweep], look: Look = PLAIN) -> Figure | None:
    """A row for each problem of each sweep: time, the gradient's error, and memory."""
    facets = [(sweep, title, rows) for sweep in sweeps for title, rows in sweep.panels]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    width = 3
    has_many_layers = any(len(set(rows["layer"])) > _FEW_LAYERS for _, _, rows in facets)
    figure, all_axes = panels(width * len(facets), width, size=(4.4, 4.2 if has_many_layers else 3.0))
    look.apply(figure)
    for place, (sweep, title, rows) in enumerate(facets):
        for_time, for_error, for_memory = all_axes[width * place : width * (place + 1)]
        _draw_against_size(for_time, sweep, rows, time_in(sweep), with_missing=True)
        _draw_against_size(for_error, sweep, rows, GRADIENT_ERROR, with_missing=False)
        _draw_against_size(for_memory, sweep, rows, MEMORY, with_missing=False)
        for_time.set_title(title, fontsize="medium")
    add_legend(figure, pd.concat(rows for _, _, rows in facets), look, with_missing=True)
    return figure


@themed
def trade_off(sweep: Sweep, x: Measure, y: Measure, look: Look = PLAIN) -> Figure | None:
    """One measure against another, with a point for each value that is swept."""
    facets = [(title, rows) for title, rows in sweep.panels if _has(rows, x) and _has(rows, y)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    figure, all_axes = panels(len(facets), 2 if len(facets) <= _MOST_SIDE_BY_SIDE else 3)
    look.apply(figure)
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        draw_lines(axes, rows, sweep.column, y, x)
        axes.set_xlabel(x.label)
        axes.set_title(title, fontsize="medium")
    add_legend(figure, _cells_of(facets), look, with_missing=False)
    return figure


@themed
def time_by_layer(facets: Panels, look: Look = PLAIN, phases: Sequence[str] = BOTH_PASSES) -> Figure | None:
    """Bars, for cells that sweep nothing. A hatched bar is of a layer that is not ok."""
    measure = time_of(phases, per_batch=True)
    facets = [(title, rows) for title, rows in facets if _has(rows, measure)]
    if not 0 < len(facets) <= _MOST_PANELS:
        return None
    figure, all_axes = panels(len(facets), size=(6.4, 0.9 + 0.26 * max(len(rows) for _, rows in facets)))
    look.apply(figure)
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        rows = rows.loc[measure.values(rows).sort_values().index]
        times = measure.values(rows)
        quartiles = [edge(rows) for edge in measure.band or ()]
        start = times.min() / 2
        statuses = statuses_in_words(rows).tolist()
        for place, (row, time, low, high) in enumerate(zip(rows.to_dict("records"), times, *quartiles, strict=True)):
            colour = layer_style(row["layer"])["color"]
            is_ok = row["status"] == Status.OK
            said = []
            if time > 0:
                fill: dict[str, Any] = {"color": colour} if is_ok else {"color": "white", "hatch": "////"}
                axes.barh(place, time - start, left=start, edgecolor=colour, **fill)
                axes.plot([low, high], [place] * 2, color="black", linewidth=1.2)
                said.append(f"{time:,.0f}" if time >= 100 else f"{time:.3g}")
            if statuses[place] != Status.OK:
                said.append(statuses[place])
            axes.text(1.1 * np.nanmax([start, time, high]), place, ", ".join(said), va="center", fontsize="small")
        axes.set_xlim(start, times.max() * max(times.max() / start, 8) ** 0.45)
        log_axis(axes.xaxis)
        axes.set_yticks(range(len(rows)), list(map(look.label, rows["layer"], rows["set_up"])))
        axes.set(xlabel=measure.label, ylim=(len(rows) - 0.4, -0.6))
        axes.grid(axis="y", visible=False)
        axes.set_title(title, fontsize="medium")
    return figure


@themed
def convergence(table: pd.DataFrame, look: Look = PLAIN) -> Figure | None:
    """At the shortest and the longest horizon of each panel."""
    if "convergence" not in table:
        return None
    table = table.dropna(subset=["convergence"])
    if table.empty:
        return None
    facets = describe_conditions(table, ["horizon", "tol"])
    figure, all_axes = panels(len(facets))
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        traces = dict(zip(rows["horizon"], rows["convergence"], strict=True))
        for horizon, dashes in zip(sorted({min(traces), max(traces)}), ("-", "--"), strict=False):
            for method, points in traces[horizon].items():
                name, colour = _ADJOINT_METHODS[method]
                steps, errors = np.maximum(points, (1, SMALLEST_ERROR)).T
                axes.plot(steps, errors, dashes, color=colour, label=f"{name}, H={horizon}")
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlabel="Hessian-vector products", ylabel="median error of the forecast's gradient")
        axes.set_title(title, fontsize="medium")
    lines = {str(line.get_label()): line for axes in all_axes for line in axes.lines}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=2, frameon=False)
    return look.apply(figure)
