"""The report on races."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..learning.curve_files import read_tables
from ..learning.loop import TWO_STAGE
from ..learning.outcomes import Result, results
from . import race_figures, race_tables
from .look import Look
from .page import Page
from .tables import of_layers


def load_races(folders: Sequence[Path], layers: Sequence[str] | None = None) -> list[Result]:
    """A race that two folders hold is shown for each, since their tasks may differ."""
    tables = {folder: read_tables(folder) for folder in folders}
    titles = pd.concat([table.loc[:, "race"].drop_duplicates() for table in tables.values()])
    for folder, table in tables.items():
        is_repeated = table["race"].isin(titles.loc[titles.duplicated()])
        table.loc[is_repeated, "race"] += f" [{folder}]"
    trainings = pd.concat(tables.values(), ignore_index=True)
    return list(results(trainings if layers is None else of_layers(trainings, [*layers, TWO_STAGE])))


def write_race_report(races: Sequence[Result], folder: Path, look: Look) -> Path:
    look.require_layers([showing.layer for race in races for showing in race.showings])
    look.require_panels([race.title for race in races])
    verdicts = [f"{look.panel_title(race.title)}: {race_tables.verdict(race, look)}" for race in races]
    origins = dict.fromkeys(f"{race.facts['hardware']}. Commit: {race.facts['commit']}." for race in races)
    page = Page(folder, look.title or "layerbench report", list(origins), verdicts)
    page.add_figure(
        "regret_vs_time",
        "Regret against the clock",
        "The mean over the seeds, in a band from the lowest to the highest. A marker is the end of a training.",
        race_figures.regret_against_time(races, look),
    )
    page.add_figure(
        "regret_vs_error",
        "Regret against the gradient's error",
        "The error is the median along the trainings, and a bar is the regret's 95% interval.",
        race_figures.regret_against_error(races, look),
    )
    page.add_figure(
        "error_vs_epoch",
        "The gradient's error along the way",
        "Of the gradient that training used: the worst of a few members, and the median over the seeds.",
        race_figures.error_against_epoch(races, look),
    )
    for number, race in enumerate(races, 1):
        caption = " ".join([race_tables.heading(race), *race_tables.failure_lines(race)])
        page.add_table(f"race_{number}", look.panel_title(race.title), caption, race_tables.race_table(race, look))
    return page.write()
