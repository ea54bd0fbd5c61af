"""Figures that sum up many problems: the performance profile over files, and the map of regimes."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..verdicts.verdict import Status
from ..words import duration
from .answers import judged_files
from .fitting import LegendEntry
from .look import PLAIN, Look
from .style import log_axis, themed
from .tables import against_peers, describe_conditions, groups

_REGIME = ["risk_aversion", "forecasts", "turnover_penalty"]
_LEAST_MAP = (2.6, 2.0)  # inches


@themed
def performance_profile(table: pd.DataFrame, look: Look = PLAIN) -> Figure | None:
    """Dolan and Moré's: the share of the files on which a layer is right within a factor of the fastest right one."""
    table = judged_files(table)
    if not any(table["status"] == Status.OK):
        return None
    machines = groups(table, ["hardware", "device", "dtype", "tol", "threads"])
    look = look.among(table["layer"])
    figure, all_axes = look.panels(len(machines), look.columns(2), size=(8.5, 4.6))
    for axes, (key, rows) in zip(all_axes, machines, strict=True):
        times = rows["layer_s"].where(rows["status"] == Status.OK)
        factors = times / times.groupby(rows["problem"]).transform("min")
        end = 2 * max(factors.dropna(), default=1.0)
        for (layer,), own in groups(rows.assign(factor=factors), ["layer"]):
            within = np.sort(own["factor"].dropna().to_numpy())
            shares = 100 * np.append(np.arange(len(within) + 1), len(within)) / len(own)
            axes.step(
                [1, *within, end], shares, where="post", label=look.label(layer), markevery=0.15, **look.style(layer)
            )
        log_axis(axes.xaxis)
        axes.set(xlabel="time over the fastest right layer's", ylabel="% of the files", xlim=(1, end), ylim=(0, 100))
        axes.set_title(f"{rows['problem'].nunique()} files; {key[0]}")
    return look.finish(figure, list(map(LegendEntry, *all_axes[0].get_legend_handles_labels())))


@themed
def regime_map(table: pd.DataFrame, look: Look = PLAIN) -> Figure | None:
    """The times of mdfp and of the best peer, where the forecasts and the penalty were both varied."""
    found = against_peers(table)
    if found.empty:
        return None
    found["gain"] = found["peer_s"] / found["layer_s"]
    found["times"] = [
        f"{duration(ours)}\n{duration(peer)}" for ours, peer in zip(found["layer_s"], found["peer_s"], strict=True)
    ]
    facets = [
        (title, rows)
        for title, rows in describe_conditions(found, _REGIME)
        if all(len(set(rows[name])) > 1 for name in _REGIME[1:])
    ]
    if not facets:
        return None
    figure, all_axes = look.panels(len(facets), look.columns(2, _LEAST_MAP[0]), size=(6.0, 4.0))
    everything = np.concatenate([rows["gain"] for _, rows in facets])
    for axes, (title, rows) in zip(all_axes, facets, strict=True):
        labels = [
            f"{kind}, risk aversion {aversion:g}"
            for aversion, kind in zip(rows["risk_aversion"], rows["forecasts"], strict=True)
        ]
        by_regime = rows.assign(regime=labels).groupby(["regime", "turnover_penalty"], sort=False)
        grid = by_regime["gain"].first().unstack(sort=False)
        sns.heatmap(
            grid,
            ax=axes,
            annot=by_regime["times"].first().unstack(sort=False).fillna(""),
            fmt="",
            annot_kws={"fontsize": "x-small"},
            cmap="crest",
            norm=LogNorm(everything.min(), everything.max()),
            cbar=False,
        )
        axes.set(xlabel="turnover penalty", ylabel="")
        axes.set_title(look.panel_title(title))
    return look.finish(figure, least_axes=_LEAST_MAP)
