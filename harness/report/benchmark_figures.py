"""Figures of timed cells. A panel holds only cells that are comparable: one machine, one data set, one setting."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import PALETTE, layer_styles, log_axis, panels, themed
from .tables import describe_conditions, groups, timed

Styles = dict[str, dict[str, Any]]
_SMALLEST_ERROR = 1e-16
_MOST_PANELS = 24
_ADJOINT_METHODS = {
    "neumann": ("Neumann series", PALETTE[1]),
    "jacobi": ("CG, Jacobi", PALETTE[7]),
    "tridiagonal": ("CG, tridiagonal", PALETTE[0]),
}
_UNFINISHED = ("timeout", "out_of_memory", "error")


def _points(axes: Axes, rows: pd.DataFrame, x: Any, y: Any, style: dict[str, Any]) -> None:
    """A line whose markers are filled where the cell is ok, and hollow where it is inaccurate."""
    axes.plot(x, y, linewidth=1.5, **style)
    faces = [style["color"] if status == "ok" else "white" for status in rows["status"]]
    axes.scatter(x, y, s=30, facecolors=faces, edgecolors=[style["color"]], linewidths=1.3, zorder=3)


def _mark_unfinished(axes: Axes, rows: pd.DataFrame, styles: Styles) -> None:
    """Crosses along the top edge: such a cell has no time, and none is made up."""
    for level, (layer, failed) in enumerate(groups(rows.loc[rows["status"].isin(_UNFINISHED)], ["layer"])):
        heights = [0.965 - 0.05 * level] * len(failed)
        colour = styles[layer[0]]["color"]
        axes.plot(
            failed["horizon"],
            heights,
            "x",
            color=colour,
            markeredgewidth=2,
            transform=axes.get_xaxis_transform(),
        )


def _legend(figure: Figure, table: pd.DataFrame, styles: Styles, crosses: bool) -> None:
    entries = {name: Line2D([], [], **style) for name, style in styles.items()}
    marker: dict[str, Any] = {"color": "0.3", "linestyle": "", "markeredgewidth": 1.3}
    entries["ok"] = Line2D([], [], marker="o", **marker)
    entries["inaccurate"] = Line2D([], [], marker="o", markerfacecolor="white", **marker)
    if crosses and any(table["status"].isin(_UNFINISHED)):
        entries["timed out or failed"] = Line2D([], [], marker="x", **marker)
    columns = 4 if figure.get_figwidth() < 9 else 6
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)


@themed
def _faceted(
    table: pd.DataFrame,
    along: Sequence[str],
    labels: tuple[str, str],
    draw: Callable[[Axes, pd.DataFrame, dict[str, Any]], None],
    by_horizon: bool = True,
) -> Figure | None:
    """One panel for each set of conditions, but for those that vary `along` a line."""
    table = timed(table).loc[lambda rows: (rows["status"] != "unavailable") & rows["horizon"].notna()]
    if not any(table["forward_s"].notna()):
        return None
    facets = describe_conditions(table, along)
    if len(facets) > _MOST_PANELS:  # a sweep of other settings, which the tables show better
        return None
    figure, all_axes = panels(len(facets), 2 if len(facets) <= 4 else 3)
    styles = layer_styles(table["layer"])
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        for layer, line in groups(rows.dropna(subset=["forward_s"]), ["layer"]):
            draw(axes, line.sort_values(along[0]), styles[layer[0]])
        if any(rows["forward_s"].notna()):
            log_axis(axes.yaxis)
        log_axis(axes.xaxis, rows["horizon"] if by_horizon else None)
        if by_horizon:
            axes.set_xlim(min(rows["horizon"]) / 1.15, max(rows["horizon"]) * 1.15)
            if any(rows["status"].isin(_UNFINISHED)):
                axes.set_ylim(top=axes.get_ylim()[1] * 3)
            _mark_unfinished(axes, rows, styles)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.set_title(title, fontsize="medium")
    _legend(figure, table, styles, by_horizon)
    return figure


def _per_window(rows: pd.DataFrame, column: str) -> Any:
    return 1e3 * rows[column] / rows["windows"]


def time_against_horizon(table: pd.DataFrame) -> Figure | None:
    def draw(axes: Axes, rows: pd.DataFrame, style: dict[str, Any]) -> None:
        band = _per_window(rows, "epoch_q25_s"), _per_window(rows, "epoch_q75_s")
        axes.fill_between(rows["horizon"], *band, color=style["color"], alpha=0.2, linewidth=0)
        _points(axes, rows, rows["horizon"], _per_window(rows, "epoch_s"), style)

    return _faceted(table, ["horizon"], ("horizon H", "training epoch, ms per window"), draw)


def forward_against_backward(table: pd.DataFrame) -> Figure | None:
    def draw(axes: Axes, rows: pd.DataFrame, style: dict[str, Any]) -> None:
        _points(axes, rows, _per_window(rows, "forward_s"), _per_window(rows, "backward_s"), style)

    return _faceted(table, ["horizon"], ("forward, ms per window", "backward, ms per window"), draw, by_horizon=False)


def error_against_horizon(table: pd.DataFrame) -> Figure | None:
    def draw(axes: Axes, rows: pd.DataFrame, style: dict[str, Any]) -> None:
        median, worst = (
            rows.loc[:, name].clip(_SMALLEST_ERROR, 1e3) for name in ("gradient_error_median", "gradient_error")
        )
        axes.fill_between(rows["horizon"], median, worst, color=style["color"], alpha=0.12, linewidth=0)
        _points(axes, rows, rows["horizon"], worst, style)

    return _faceted(table, ["horizon"], ("horizon H", "relative gradient error"), draw)


def memory_against_horizon(table: pd.DataFrame) -> Figure | None:
    def draw(axes: Axes, rows: pd.DataFrame, style: dict[str, Any]) -> None:
        _points(axes, rows, rows["horizon"], rows["peak_rss_mb"], style)

    return _faceted(table, ["horizon"], ("horizon H", "peak memory of the process, MB"), draw)


def time_against_error(table: pd.DataFrame) -> Figure | None:
    def draw(axes: Axes, rows: pd.DataFrame, style: dict[str, Any]) -> None:
        times = _per_window(rows, "forward_s") + _per_window(rows, "backward_s")
        _points(axes, rows, rows.loc[:, "gradient_error"].clip(_SMALLEST_ERROR, 1e3), times, style)

    labels = ("worst relative gradient error", "forward + backward, ms per window")
    return _faceted(table, ["tol"], labels, draw, by_horizon=False)


@themed
def convergence(table: pd.DataFrame) -> Figure | None:
    """At the shortest and the longest horizon of each panel."""
    if "convergence" not in table or (table := table.dropna(subset=["convergence"])).empty:
        return None
    facets = describe_conditions(table, ["horizon", "tol"])
    figure, all_axes = panels(len(facets))
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        traces = dict(zip(rows["horizon"], rows["convergence"], strict=True))
        for horizon, dashes in zip(sorted({min(traces), max(traces)}), ("-", "--"), strict=False):
            for method, points in traces[horizon].items():
                name, colour = _ADJOINT_METHODS[method]
                steps, errors = np.maximum(points, (1, _SMALLEST_ERROR)).T
                axes.plot(steps, errors, dashes, color=colour, label=f"{name}, H={horizon}")
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlabel="Hessian-vector products", ylabel="median error of the forecast's gradient")
        axes.set_title(title, fontsize="medium")
    lines = {str(line.get_label()): line for axes in all_axes for line in axes.lines}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=2, frameon=False)
    return figure
