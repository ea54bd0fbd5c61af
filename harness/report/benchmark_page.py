"""The report on timed cells."""

from pathlib import Path

import pandas as pd

from ..store.records import CONDITIONS
from . import answers, overview_figures, paired, tables
from . import benchmark_figures as figures
from .page import Page, save_figure


def write_time_figure(table: pd.DataFrame, folder: Path) -> list[Path]:
    """The figure of time against horizon, if any cell has a time."""
    if (figure := figures.time_against_horizon(table)) is None:
        return []
    save_figure(figure, folder / "time_vs_horizon", ["png"])
    return [folder / "time_vs_horizon.png"]


def split_sweeps(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells that belong in figures against the horizon, and those that sweep the tolerance."""

    def varies(name: str) -> pd.Series:
        others = [key for key in ("layer", *CONDITIONS) if key not in (name, "data_hash")]
        grouped = tables.without_sizes(table, [name]).groupby(others, dropna=False, sort=False)
        return pd.Series(grouped[name].transform("nunique")) > 1

    swept = varies("tol")
    by_horizon = table.loc[~swept | varies("horizon")]
    return table if by_horizon.empty else by_horizon, table.loc[swept]


def _distinct(table: pd.DataFrame, column: str) -> str:
    return ", ".join(dict.fromkeys(table[column].fillna("unknown")))


def write_benchmark_report(table: pd.DataFrame, folder: Path, ratios: paired.Rows = ()) -> Path:
    notes = [
        f"{hardware}. Data: {_distinct(rows, 'data')}. Commit: {_distinct(rows, 'commit')}."
        for (hardware,), rows in tables.groups(table, ["hardware"])
    ]
    page, (scaling, sweeps) = Page(folder, "layerbench report", notes), split_sweeps(table)
    page.add_table(
        "fastest",
        "The fastest layer that is right",
        "By cold forward plus backward time for the whole batch; g error is the gradient's. "
        "A general layer's method works on any QP.",
        answers.fastest(table),
    )
    page.add_table("ratios", "Paired ratios", "Forward plus backward, measured in turns.", paired.ratios(ratios))
    page.add_table(
        "files",
        "QPs from files",
        "Of the files that the oracle certified. A gradient is judged only where one exists.",
        answers.file_scores(table),
    )
    page.add_figure(
        "performance_profile",
        "Performance profile",
        "The share of the files on which a layer is right, and within a factor of the fastest layer that is.",
        overview_figures.performance_profile(table),
    )
    page.add_figure(
        "regimes", "Regimes", "How many times faster mdfp is than the best peer.", overview_figures.regime_map(table)
    )
    page.add_table(
        "ranking",
        "Ranking",
        f"By the share of cells that are ok, then by epoch time, shifted by {tables.RANKING_SHIFT_S:g} s. "
        "An unfinished cell counts as its time limit. Only an ok cell wins. "
        "Times compare only between layers with the same cells.",
        tables.ranking(scaling),
    )
    page.add_table(
        "speed_ups",
        "Speed-ups",
        "Cold forward plus backward time, for the whole batch.",
        tables.speed_ups(table),
    )
    for name, heading, caption, figure in (
        (
            "time_vs_horizon",
            "Time against horizon",
            "Medians; bands span the quartiles.",
            figures.time_against_horizon(scaling),
        ),
        (
            "forward_vs_backward",
            "Forward against backward",
            "One point a horizon.",
            figures.forward_against_backward(scaling),
        ),
        (
            "error_vs_horizon",
            "Gradient error",
            "The worst window and input; bands reach down to the median window.",
            figures.error_against_horizon(scaling),
        ),
        ("time_vs_error", "Time against error", "One point a tolerance.", figures.time_against_error(sweeps)),
        (
            "memory",
            "Memory",
            "The whole process, with Python and PyTorch.",
            figures.memory_against_horizon(scaling),
        ),
        (
            "convergence",
            "Neumann series against conjugate gradients",
            "Both at the exact solution.",
            figures.convergence(scaling),
        ),
    ):
        page.add_figure(name, heading, caption, figure)
    cells = tables.cells(table).join(table.loc[:, ["reason"]])
    page.add_table("cells", "Every cell", "Median times for the whole batch, and the worst errors in it.", cells)
    page.add_table(
        "instances",
        "Instances",
        "What the oracle found in the windows that it checked.",
        tables.instances(table),
    )
    page.add_table("stress", "Conformance", "The reason lists the checks that failed.", tables.stress_scores(table))
    return page.write()
