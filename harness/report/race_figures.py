"""The figures of a race, with a panel for each problem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...layers.options import without_options
from ..learning.loop import TWO_STAGE
from ..learning.outcomes import Estimate, Result, Showing
from .fitting import LegendEntry
from .look import Look
from .measures import SMALLEST_ERROR
from .style import log_axis, themed

_TIMES_DRAWN = 80
_LARGEST_ERROR = 1e4
_BASELINE: dict[str, Any] = {"color": "black", "linestyle": "-", "marker": ""}
_TARGET: dict[str, Any] = {"color": "0.35", "linestyle": (0, (2, 2)), "linewidth": 1.0}
_ROOM_ABOVE = 1.2  # times the worst final regret, or 1; a wild start must not flatten the rest
_WIDE_RANGE = 5.0  # of regrets, beyond which a linear axis would hide the small differences
_EXACT_ENOUGH = 1e-9  # smaller errors are drawn here, to leave room for those that matter


def _style(layer: str, look: Look) -> dict[str, Any]:
    return _BASELINE if layer == TWO_STAGE else look.style(layer)


def _figure(
    results: Sequence[Result], look: Look, draw: Callable[[Axes, Result, Look], None], more: Sequence[LegendEntry] = ()
) -> Figure:
    """The legend has each line that a panel has labelled."""
    look = look.among(showing.layer for result in results for showing in result.showings if showing.layer != TWO_STAGE)
    figure, all_axes = look.panels(len(results), look.columns(2 if len(results) <= 4 else 3))
    lines = {}
    for axes, result in zip(all_axes, results, strict=True):
        draw(axes, result, look)
        axes.set_title(look.panel_title(result.title))
        lines |= {str(line.get_gid()): line for line in axes.lines if line.get_gid()}
    entries = [LegendEntry(Line2D([], [], **_style(layer, look)), look.name(layer)) for layer in sorted(lines)]
    return look.finish(figure, [*entries, *more])


def _over_time(showing: Showing, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Some times, and each seed's value at those. A seed that has ended keeps its last."""
    curves = [points.dropna(subset=column) for points in showing.curves.values()]
    curves = [points for points in curves if len(points) > 1]
    if not curves:
        return np.empty(0), np.empty((0, 0))
    start, end = (np.median([points["seconds"].iloc[place] for points in curves]) for place in (1, -1))
    times = np.geomspace(start, end, _TIMES_DRAWN)
    return times, np.array([np.interp(times, points["seconds"], points[column]) for points in curves])


def _draw_against_time(column: str, label: str, axes: Axes, result: Result, look: Look) -> None:
    for showing in result.showings:
        times, values = _over_time(showing, column)
        if len(times):
            style = _style(showing.layer, look)
            axes.plot(times, values.mean(0), markevery=[-1], linewidth=1.3, gid=showing.layer, **style)
            axes.fill_between(times, values.min(0), values.max(0), color=style["color"], alpha=0.1, linewidth=0)
    if column == "regret":
        axes.axhline(result.facts["target"], **_TARGET)
        low, high = axes.get_ylim()
        worst = np.nanmax([1.0, *(showing.last("regret").mean() for showing in result.showings)])
        axes.set_ylim(min(low, 0), min(high, _ROOM_ABOVE * worst))
    log_axis(axes.xaxis)
    axes.set(xlabel="training time, s", ylabel=label)


@themed
def regret_against_time(results: Sequence[Result], look: Look) -> Figure:
    target = LegendEntry(Line2D([], [], **_TARGET), "the target")
    return _figure(results, look, partial(_draw_against_time, "regret", "regret"), [target])


@themed
def loss_against_time(results: Sequence[Result], look: Look) -> Figure:
    return _figure(results, look, partial(_draw_against_time, "loss", "loss"))


def _draw_regret_against_error(axes: Axes, result: Result, look: Look) -> None:
    """The values of one layer's option are joined by a line."""
    series: dict[str, list[tuple[float, Estimate, bool]]] = {}
    for showing in result.showings:
        if len(showing.gradient_errors):
            error = np.clip(showing.gradient_errors.median(), _EXACT_ENOUGH, _LARGEST_ERROR)
            regret = Estimate.of(showing.last("regret"))
            series.setdefault(without_options(showing.layer), []).append((error, regret, result.was_cut_short(showing)))
    for layer, points in series.items():
        style = _style(layer, look)
        errors, estimates, are_short = zip(*sorted(points), strict=True)
        means, lows, highs = np.array(estimates).T
        axes.plot(errors, means, linewidth=1.3, gid=layer, **style)
        hollow: dict[str, Any] = style | {"linestyle": "", "markerfacecolor": "white"}
        axes.plot(np.compress(are_short, errors), means.compress(are_short), zorder=3, **hollow)
        if np.isfinite(highs).all():
            axes.vlines(errors, lows, highs, color=style["color"], linewidth=1.0)
    baseline = result.baseline
    if baseline is not None and len(baseline.last("regret")):
        mean, low, high = Estimate.of(baseline.last("regret"))
        axes.axhline(mean, linewidth=1.0, gid=TWO_STAGE, **_BASELINE)
        if np.isfinite(high):
            axes.axhspan(low, high, color="black", alpha=0.08, linewidth=0)
    if 0 < _WIDE_RANGE * axes.dataLim.ymin < axes.dataLim.ymax:
        log_axis(axes.yaxis)
    axes.set_xlim(_EXACT_ENOUGH / 5, 5 * _LARGEST_ERROR)
    log_axis(axes.xaxis, [1e-9, 1e-6, 1e-3, 1, 1e3])
    axes.set(xlabel="relative gradient error", ylabel="final regret")


@themed
def regret_against_error(results: Sequence[Result], look: Look) -> Figure:
    hollow = Line2D([], [], linestyle="", marker="o", color="0.2", markerfacecolor="white")
    has_hollow = any(result.was_cut_short(showing) for result in results for showing in result.showings)
    notes = [LegendEntry(hollow, "it had fewer epochs")] if has_hollow else []
    return _figure(results, look, _draw_regret_against_error, notes)


def _draw_error_against_epoch(axes: Axes, result: Result, look: Look) -> None:
    """Each seed's probes, in their order, and the median over the seeds."""
    for showing in result.showings:
        probes = [points.dropna(subset="gradient_error").reset_index() for points in showing.curves.values()]
        if any(map(len, probes)):
            medians = pd.concat(probes).groupby(level=0).median()
            errors = medians.loc[:, "gradient_error"].clip(SMALLEST_ERROR, _LARGEST_ERROR)
            axes.plot(medians["epoch"], errors, linewidth=1.3, gid=showing.layer, **_style(showing.layer, look))
    log_axis(axes.yaxis)
    axes.set(xlabel="epoch", ylabel="relative gradient error")


@themed
def error_against_epoch(results: Sequence[Result], look: Look) -> Figure:
    return _figure(results, look, _draw_error_against_epoch)
