"""`layerbench run`, `report` and `compare`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from ..harness.cell import Cell
from ..harness.compare import compare_runs
from ..harness.jobs import environment
from ..harness.jobs.folder import folder_kind, read_settings
from ..harness.learning.curve_files import holds_a_race
from ..harness.learning.outcomes import Result
from ..harness.paired.comparison import compare_paired, find_entrants, is_layer
from ..harness.paired.ratios import (
    BRIEF_SECONDS,
    layers_to_pair,
    left_in_doubt,
    measure_ratios,
    read_ratios,
    require_among,
    with_rivals,
)
from ..harness.plan.datasets import resolve_problems
from ..harness.plan.options import with_options
from ..harness.plan.settings import RunSettings, describe_run
from ..harness.plan.studies import STUDIES
from ..harness.profiles import expand
from ..harness.report import answers, paired, race_tables, tables
from ..harness.report.backtest_page import report_backtest_folders
from ..harness.report.benchmark_page import write_benchmark_report, write_time_figures
from ..harness.report.look import PLAIN, Look
from ..harness.report.race_page import load_races, write_race_report
from ..harness.run import run_cells
from ..harness.store.names import unlabelled
from ..harness.store.records import Record
from ..harness.store.sources import load_results
from ..harness.store.table import as_table
from ..harness.verdicts.verdict import Change, Status
from ..problems.dataset import Dataset
from ..problems.storage import digest
from ..problems.validation import require_number
from .data import read_returns
from .grammar.benchmark import cell_settings
from .terminal import print_table, print_text, progress_bar


def load_datasets(arguments: Namespace) -> list[Dataset]:
    return [Dataset(path.name, read_returns(path, arguments)) for path in arguments.data or []]


def output_folder(arguments: Namespace, name: str, settings: dict[str, Any]) -> Path:
    """By default the same command at the same commit gets the same folder, and so resumes."""
    return arguments.out or Path("runs") / f"{name}-{digest([settings, environment.commit()])}"


def _tuning_seconds(arguments: Namespace, cells: list[Cell]) -> float:
    """A sweep of the tolerance asks what a loose one costs, which a tighter set-up would hide."""
    if arguments.tuning_seconds is not None:
        return arguments.tuning_seconds
    return 0.0 if len({cell.tol for cell in cells}) > 1 else arguments.timeout


def request(arguments: Namespace, given: dict[str, Any], files: list[Dataset]) -> tuple[list[Cell], RunSettings]:
    require_number("--budget-seconds", arguments.budget_seconds, positive=True)
    cells = with_options(expand(arguments.profile, given, files), arguments.option)
    settings = RunSettings(
        datasets=[*load_datasets(arguments), *files],
        timeout=arguments.timeout,
        memory_mb=arguments.memory_mb,
        max_weight_error=arguments.max_weight_error,
        max_gradient_error=arguments.max_gradient_error,
        sampling=arguments.sample_seconds,
        skips_larger=arguments.skip_larger or arguments.profile in STUDIES,
        oracle_timeout=arguments.oracle_timeout,
        tuning_seconds=_tuning_seconds(arguments, cells),
    )
    return cells, settings


def _request(arguments: Namespace) -> tuple[list[Cell], RunSettings]:
    given = cell_settings(arguments)
    files = []
    if arguments.problem:
        given["problem"], files = resolve_problems(arguments.problem)
    if arguments.profile == "horizons" and arguments.out and folder_kind(arguments.out) == "run":
        # Release 0.3.0 timed no epoch in this profile, and its unfinished runs must resume.
        given.setdefault("epochs", read_settings(arguments.out)["epochs"])
    return request(arguments, given, files)


def _layers_to_pair(cells: list[Cell], arguments: Namespace) -> list[str]:
    if arguments.intervals and arguments.scheduler:
        raise ValueError("--intervals pairs layers on this machine, so it cannot go with --scheduler")
    if not arguments.intervals and (arguments.against or arguments.precision is not None):
        raise ValueError("--against and --precision are for pairings, so they need --intervals")
    if arguments.precision is not None:
        require_number("--precision", arguments.precision, positive=True)
    require_among(cells, arguments.against or (), "--against")
    return layers_to_pair(cells, arguments.intervals)


def require_some_work(cells: list[Cell], records: list[Record]) -> None:
    """A run that was meant for a GPU must not pass for one in which nothing ran."""
    asks_for_a_gpu = any(cell.device != "cpu" for cell in cells)
    if asks_for_a_gpu and all(record.verdict.status == Status.UNAVAILABLE for record in records):
        raise ValueError(f"nothing could run: {records[0].columns['reason']}")


def measure(
    cells: list[Cell], settings: RunSettings, folder: Path, arguments: Namespace
) -> tuple[list[Record], list[str]]:
    """The records, and notes for the user."""
    paired_layers = _layers_to_pair(cells, arguments)
    notes: list[str] = []
    with progress_bar() as update:
        records = run_cells(cells, settings, folder, scheduler=arguments.scheduler, progress=update, tell=notes.append)
        by_cell = dict(zip(cells, records, strict=True))
        asked = with_rivals(paired_layers, arguments.against or (), by_cell)
        budget = arguments.budget_seconds
        measure_ratios(
            asked, by_cell, settings, folder, budget, update, precision=arguments.precision, with_epochs=True
        )
        if not arguments.scheduler:
            doubts = left_in_doubt(by_cell, read_ratios(folder))
            measure_ratios(doubts, by_cell, settings, folder, min(budget, BRIEF_SECONDS), update)
    return records, notes


def look_of(arguments: Namespace) -> Look:
    panel_titles = dict(getattr(arguments, "panel_title", None) or [])
    return Look(arguments.title, arguments.figure_size, dict(arguments.label or []), panel_titles)


def _print_cells(table: pd.DataFrame, explains_unavailable: bool) -> None:
    """A cell that cannot run gets no row."""
    is_unavailable = table["status"] == Status.UNAVAILABLE
    available = table.loc[~is_unavailable]
    if not available.empty:
        for heading, shown in tables.terminal_tables(available):
            print_text(heading)
            print_table(shown)
    if explains_unavailable or available.empty:
        print_text(*tables.failure_lines(table))
    else:
        print_text(*tables.failure_lines(available), *tables.left_out(table.loc[is_unavailable]))


def run(arguments: Namespace) -> None:
    cells, settings = _request(arguments)
    look = look_of(arguments)
    look.require_layers([cell.layer for cell in cells])
    folder = output_folder(arguments, arguments.profile, describe_run(cells, settings))
    records, notes = measure(cells, settings, folder, arguments)
    table = as_table(records)
    ratios = read_ratios(folder)
    _print_cells(table, explains_unavailable=bool(arguments.layer))
    print_table(answers.file_scores(table))
    print_text(*answers.noise_notes(table), *answers.host_notes(table), *notes)
    print_text("", *answers.sentences(table, ratios), "")
    print_text(f"wrote {folder / 'summary.csv'}")
    print_text(*(f"drew {path}" for path in reversed(write_time_figures(table, folder, look))))
    if ratios:
        print()
        print_table(paired.speed_ups(ratios))
    require_some_work(cells, records)


def print_races(races: list[Result]) -> None:
    for race in races:
        print_text(f"{race.title}. {race_tables.heading(race)}")
        print_table(race_tables.race_table(race))
        print_text(*race_tables.failure_lines(race), race_tables.verdict(race), "")


def report(arguments: Namespace) -> None:
    out = arguments.out or arguments.folders[0] / "report"
    backtests = [folder_kind(folder) in ("backtest", "tune") for folder in arguments.folders]
    if any(backtests) and not all(backtests):
        raise ValueError("backtests and timings go in separate reports")
    races = list(map(holds_a_race, arguments.folders))
    if any(races) and not all(races):
        raise ValueError("the races of `curves` go in a report of their own")
    if all(races):
        found = load_races(arguments.folders, arguments.layers)
        page = write_race_report(found, out, look_of(arguments))
        print_races(found)
    elif all(backtests):
        if arguments.layers:
            raise ValueError("--layers chooses among timed layers, and these folders hold backtests")
        if look_of(arguments) != PLAIN:
            raise ValueError("titles, sizes and labels are for timed cells, and these folders hold backtests")
        page = report_backtest_folders(arguments.folders, out, arguments.cost_bps, arguments.periods)
    else:
        table = load_results(arguments.folders)
        ratios = [row for folder in arguments.folders for row in read_ratios(folder)]
        if arguments.layers:
            table = tables.of_layers(table, arguments.layers)
            kept = set(map(unlabelled, table["layer"]))
            ratios = [row for row in ratios if {row["A"], row["B"]} <= kept]
        look = look_of(arguments)
        look.require_layers(list(table["layer"]))
        page = write_benchmark_report(table, out, ratios, look, arguments.measure)
        print_table(tables.ranking(table, ratios))
        print_text(*answers.noise_notes(table), *answers.host_notes(table), *answers.sentences(table, ratios))
    print(f"wrote {page}, with tables and figures beside it")


def _compare_paired(arguments: Namespace) -> int:
    if arguments.option and is_layer(arguments.new):
        raise ValueError(
            "--option is for two revisions; give two layers their options by name, as in kkt+smoothing=0.1"
        )
    cells, settings = _request(arguments)
    paired.require_free(arguments.out)
    statuses = set()
    rows = []
    with progress_bar() as update:
        update(0, len(cells), f"preparing {arguments.old} and {arguments.new}")
        entrants = find_entrants(arguments.old, arguments.new)
        for pairing in compare_paired(entrants, cells, settings, arguments.budget_seconds, update):
            statuses.add(pairing.verdict.status)
            rows.append(pairing.as_row())
            paired.write_comparison(arguments.out, rows)
    print(paired.heading(rows))
    print_table(paired.comparison(rows))
    print(paired.tally(rows))
    if statuses == {Change.SKIPPED}:
        raise ValueError(f"no cell could be compared: {rows[0]['reason']}")
    return int(Change.WORSE in statuses)


def compare(arguments: Namespace) -> int:
    if arguments.paired:
        return _compare_paired(arguments)
    others = [name for name in ("problem", "option", "data", "out") if getattr(arguments, name)]
    given = [*cell_settings(arguments), *others]
    if given:
        raise ValueError(f"two stored runs are compared as they are; the setting {given[0]} needs --paired")
    old = load_results([Path(arguments.old)])
    new = load_results([Path(arguments.new)])
    comparison = compare_runs(old, new, arguments.factor)
    print_table(comparison.table)
    for cell in comparison.vanished:
        print(f"only in {arguments.old}: {cell}")
    print(
        f"{len(comparison.table)} cells compared, {comparison.unmatched} in only one run, "
        f"{comparison.regressions} regressed"
    )
    return int(comparison.regressions > 0 or (arguments.fail_on_missing and bool(comparison.vanished)))
