"""The paper's figures of a backtest."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...ipmo import BacktestResult
from .style import PALETTE, log_axis, panels, themed

Named = dict[str, list[BacktestResult]]  # a strategy's name -> its seeds
_MOST_ROWS = 25
_VARIATION_PERIODS = 20


def _date_axis(axes: Axes) -> None:
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))


def _seed_lines(axes: Axes, series: dict[str, list[Any]], first_colour: int = 0) -> None:
    """The mean over the seeds, in a band from the lowest to the highest."""
    for index, (name, seeds) in enumerate(series.items(), first_colour):
        table = pd.concat(seeds, axis=1)
        colour = PALETTE[index % len(PALETTE)]
        axes.plot(table.index, table.mean(axis=1), color=colour, label=name, linewidth=1.3)
        axes.fill_between(table.index, table.min(axis=1), table.max(axis=1), color=colour, alpha=0.13, linewidth=0)
    _date_axis(axes)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(
        axes.lines,
        [str(line.get_label()) for line in axes.lines],
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )


@themed
def cumulative_returns(named: Named, costs: list[float]) -> Figure:
    figure, all_axes = panels(len(costs))
    for axes, cost in zip(all_axes, costs, strict=True):
        _seed_lines(axes, {name: [np.log1p(r.returns(cost)).cumsum() for r in seeds] for name, seeds in named.items()})
        axes.set(title=f"net of {cost:g} bps" if cost else "gross", ylabel="cumulative log return")
    _legend(figure, all_axes[0])
    return figure


@themed
def total_variation(named: Named) -> Figure:
    def variation(result: BacktestResult) -> pd.Series:
        return result.weights.diff().abs().sum(axis=1).iloc[1:].rolling(_VARIATION_PERIODS, min_periods=1).mean()

    figure, all_axes = panels(len(named), size=(5.2, 1.9))
    for index, (axes, (name, seeds)) in enumerate(zip(all_axes, named.items(), strict=True)):
        _seed_lines(axes, {name: [variation(result) for result in seeds]}, index)
        axes.set_title(name)
        axes.sharey(all_axes[0])
    figure.supylabel(f"total variation, mean of {_VARIATION_PERIODS} periods", fontsize="medium")
    all_axes[0].autoscale(axis="y")
    return figure


@themed
def weight_maps(named: Named) -> Figure:
    """The first seed of each strategy, and the assets that it held most."""
    first = {name: seeds[0].weights for name, seeds in list(named.items())[:12]}
    rows = min(_MOST_ROWS, max(weights.shape[1] for weights in first.values()))
    figure, all_axes = panels(len(first), size=(5.2, 1.1 + 0.14 * rows))
    for axes, (name, weights) in zip(all_axes, first.items(), strict=True):
        shown = weights.iloc[:, np.sort(np.argsort(-weights.to_numpy().mean(axis=0), kind="stable")[:rows])]
        days = mdates.date2num(shown.index.to_numpy())
        image = axes.imshow(
            shown.to_numpy().T, aspect="auto", cmap=sns.color_palette("rocket_r", as_cmap=True), vmin=0, vmax=1,
            extent=(days[0], days[-1] + 1, shown.shape[1] - 0.5, -0.5), interpolation="nearest",
        )  # fmt: skip
        axes.set_yticks(range(shown.shape[1]), [str(asset)[:20] for asset in shown.columns], fontsize="small")
        axes.set_title(name)
        axes.grid(False)
        _date_axis(axes)
        if axes is all_axes[-1]:
            figure.colorbar(image, ax=all_axes, label="weight", shrink=0.6)
    return figure


@themed
def horizon_effect(metrics: pd.DataFrame, cost: float) -> Figure | None:
    learned = metrics.dropna(subset=["predictor"]).loc[lambda rows: rows["cost_bps"] == cost]
    if learned.empty:
        return None
    learned = learned.assign(model=learned["predictor"] + " " + learned["strategy"])
    figure, all_axes = panels(2)
    palette = [PALETTE[index % len(PALETTE)] for index in range(len(set(learned["model"])))]
    for axes, measure, label in zip(
        all_axes, ("sharpe", "mse"), (f"Sharpe ratio, net of {cost:g} bps", "forecast MSE"), strict=True
    ):
        sns.lineplot(
            learned,
            x="horizon",
            y=measure,
            hue="model",
            palette=palette,
            marker="o",
            errorbar=("pi", 100),
            ax=axes,
        )
        log_axis(axes.xaxis, learned["horizon"])
        axes.set(xlabel="horizon H", ylabel=label)
    return figure
