"""The report on timed cells."""

from pathlib import Path

import pandas as pd

from . import answers, measures, overview_figures, paired, tables
from . import benchmark_figures as figures
from .by_size import by_size
from .look import PLAIN, Look
from .measures import EPOCH, GRADIENT_ERROR, MEMORY, time_in, time_of
from .page import Page, save_figure
from .sweeps import find_sweeps, unswept

_HOW_TO_READ = (
    "Times are medians, with a band between the quartiles. The error is the worst instance's, against the "
    "sensitivities of the optimality (KKT) conditions. A slope of k means growth as the k-th power, over the "
    f"line's last {measures.FITTED_SIZES} right points. A mark in a grey strip is a point that could not be had, "
    "and its letter says why."
)
_OF_LAYERS = ("layer", "fastest peer", "fastest peer that is right")  # columns
_AN_EPOCH = "An epoch is a predictor, the layer, a loss, the backward pass and a step of Adam."


def write_time_figures(table: pd.DataFrame, folder: Path, look: Look = PLAIN) -> list[Path]:
    """Time against each setting that the run sweeps, and bars for the cells that sweep none. The fullest is first."""
    look = look.among(table["layer"])
    sweeps = find_sweeps(table)
    drawn = {f"passes_vs_{sweep.column}": figures.passes(sweep, look) for sweep in sweeps}
    drawn |= {f"epoch_vs_{sweep.column}": figures.against(sweep, time_in(sweep, EPOCH), look) for sweep in sweeps}
    drawn["epoch_by_layer"] = figures.time_by_layer(unswept(table, sweeps), look, EPOCH)
    drawn |= {f"time_vs_{sweep.column}": figures.against(sweep, time_in(sweep), look) for sweep in sweeps}
    drawn["time_by_layer"] = figures.time_by_layer(unswept(table, sweeps), look)
    paths = {}
    for name, figure in drawn.items():
        if figure is not None:
            save_figure(figure, folder / name, ["png"])
            paths[name] = folder / f"{name}.png"
    return list(paths.values())


def _labelled(table: pd.DataFrame, look: Look) -> pd.DataFrame:
    names = {name: table.loc[:, name].map(look.name, na_action="ignore") for name in _OF_LAYERS if name in table}
    return table.assign(**names)


def _panel_titles(table: pd.DataFrame) -> list[str]:
    sweeps = find_sweeps(table)
    panels = [*(panel for sweep in sweeps for panel in sweep.panels), *unswept(table, sweeps)]
    return list(dict.fromkeys(title for title, _ in panels))


def _add_scaling(page: Page, table: pd.DataFrame, look: Look) -> None:
    sweeps = find_sweeps(table)
    page.add_figure("scaling", "Time, error and memory", _HOW_TO_READ, figures.scaling(sweeps, look))
    bars = figures.time_by_layer(unswept(table, sweeps), look)
    page.add_figure("time_by_layer", "Time of each layer", "Medians, with a line between the quartiles.", bars)
    bars = figures.time_by_layer(unswept(table, sweeps), look, EPOCH)
    page.add_figure("epoch_by_layer", "An epoch through each layer", _AN_EPOCH, bars)
    for sweep in sweeps:
        alone = {"time": time_in(sweep), "epoch": time_in(sweep, EPOCH), "error": GRADIENT_ERROR, "memory": MEMORY}
        for kind, measure in alone.items():
            page.save_figure(f"{kind}_vs_{sweep.column}", figures.against(sweep, measure, look))
        heading = f"Each pass against {sweep.label}"
        caption = f"An epoch if those were timed, each pass, and the gradient's error beneath. {_AN_EPOCH}"
        page.add_figure(f"passes_vs_{sweep.column}", heading, caption, figures.passes(sweep, look))
        if sweep.column == "tol" or sweep.is_of_an_option:
            figure = figures.trade_off(sweep, GRADIENT_ERROR, time_of(), look)
            name = f"time_vs_error_by_{sweep.column}" if sweep.is_of_an_option else "time_vs_error"
            page.add_figure(name, "Time against error", f"Each point has another value of {sweep.label}.", figure)
        elif sweep is sweeps[0]:
            figure = figures.trade_off(sweep, time_of(["forward"]), time_of(["backward"]), look)
            page.save_figure("forward_vs_backward", figure)
    caption = "Time and memory grow as these powers of the size. Only right answers count."
    page.add_table("growth", "Growth", caption, _labelled(measures.growth(sweeps), look))


def _distinct(table: pd.DataFrame, column: str) -> str:
    return ", ".join(dict.fromkeys(table[column].fillna("unknown")))


def write_benchmark_report(
    table: pd.DataFrame, folder: Path, ratios: paired.Rows = (), look: Look = PLAIN, measure: str = "time"
) -> Path:
    """`measure` is that of the table of layers by size."""
    look = look.among(table["layer"])
    if look.panel_titles:
        look.require_panels(_panel_titles(table))
    notes = [
        f"{hardware}. Data: {_distinct(rows, 'data')}. Commit: {_distinct(rows, 'commit')}."
        for (hardware,), rows in tables.groups(table, ["hardware"])
    ]
    page = Page(
        folder,
        look.title or "layerbench report",
        [*answers.noise_notes(table), *answers.host_notes(table), *notes],
        answers.sentences(table, ratios, look),
    )
    _add_scaling(page, table, look)
    page.add_table_by_size("by_size", "Layers by size", by_size(table, measure, ratios, look))
    page.add_table(
        "fastest",
        "The fastest layer that is right",
        "Times are of a forward and a backward pass on the whole batch. A layer is right if its solution and its "
        "gradients agree with a certified reference. A general layer is one that was not made for this problem alone. "
        "A tuned layer runs in the best of our set-ups for it, and one named +defaults with its library's own. "
        "Layers tie if noise could explain the difference between their times.",
        answers.fastest(table, ratios, look),
    )
    page.add_table(
        "ratios",
        "Speed-ups over rivals",
        "The two layers took turns, so that both met the same noise. Times are of forward plus backward, "
        "and the last column is of a whole epoch if those were paired too.",
        paired.ratios(ratios, look),
    )
    page.add_table(
        "files",
        "QPs from files",
        "Of the files that the oracle certified. A gradient is judged only where one exists.",
        answers.file_scores(table, look),
    )
    page.add_figure(
        "performance_profile",
        "Performance profile",
        "The share of the files on which a layer is right, and within a factor of the fastest layer that is.",
        overview_figures.performance_profile(table, look),
    )
    page.add_figure(
        "regimes",
        "Regimes",
        "The time of mdfp, above that of the best peer. The darker a regime is, the more mdfp gains.",
        overview_figures.regime_map(table, look),
    )
    page.add_table(
        "ranking",
        "Ranking",
        "A cell is one layer on one batch, and it is ok if it is right. Layers are ranked by their share of ok cells, "
        f"then by epoch time, shifted by {tables.RANKING_SHIFT_S:g} s. "
        "An unfinished cell counts as its time limit. Only an ok cell wins, and not in a tie or if it is noisy. "
        "Times compare only between layers with the same cells.",
        _labelled(tables.ranking(table, ratios), look),
    )
    page.add_table(
        "speed_ups",
        "mdfp and its peers",
        "Times are of a forward and a backward pass on the whole batch.",
        _labelled(tables.peer_times(table), look),
    )
    page.add_figure(
        "convergence",
        "Neumann series against conjugate gradients",
        "Both at the exact solution.",
        figures.convergence(table, look),
    )
    cells = _labelled(tables.cells(table).join(table.loc[:, ["reason"]]), look)
    page.add_table("cells", "Every cell", "Median times for the whole batch, and the worst errors in it.", cells)
    page.add_table(
        "instances",
        "Instances",
        "What the oracle found in the windows that it checked.",
        tables.instances(table),
    )
    stress = _labelled(tables.stress_scores(table), look)
    page.add_table("stress", "Conformance", "The reason lists the checks that failed.", stress)
    return page.write()
