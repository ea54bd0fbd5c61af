"""`layerbench run`, `report` and `compare`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..harness import environment
from ..harness.cell import Cell
from ..harness.compare import compare_runs
from ..harness.datasets import Dataset
from ..harness.jobs.folder import digest, folder_kind
from ..harness.profiles import expand
from ..harness.records import as_table, record_path
from ..harness.report import tables
from ..harness.report.backtest_page import report_backtest_folders
from ..harness.report.benchmark_page import split_sweeps, write_benchmark_report, write_time_figure
from ..harness.run import RunSettings, describe_run, run_cells
from ..harness.sources import load_results
from ..problems import load_returns
from .data import read_options
from .terminal import print_table, progress_bar


def load_datasets(arguments: Namespace) -> list[Dataset]:
    return [Dataset(path.name, load_returns(path, **read_options(arguments))) for path in arguments.data or []]


def output_folder(arguments: Namespace, name: str, settings: dict[str, Any]) -> Path:
    """By default the same command at the same commit gets the same folder, and so resumes."""
    return arguments.out or Path("runs") / f"{name}-{digest([settings, environment.commit()])}"


def run(arguments: Namespace) -> None:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Cell)}
    cells = expand(arguments.profile, {name: values for name, values in given.items() if values is not None})
    thresholds = (arguments.max_weight_error, arguments.max_gradient_error)
    settings = RunSettings(load_datasets(arguments), arguments.timeout, arguments.memory_mb, *thresholds)
    folder = output_folder(arguments, arguments.profile, describe_run(cells, settings))
    finished = sum(record_path(folder, cell).exists() for cell in cells)
    with progress_bar() as update:
        table = as_table(run_cells(cells, settings, folder, scheduler=arguments.scheduler, progress=update))
    for heading, shown in tables.terminal_tables(table):
        print(heading)
        print_table(shown)
    print(*tables.failure_lines(table), sep="\n")
    if finished:
        print(f"{finished} of {len(cells)} cells were already in {folder}; give another --out to measure them again")
    print("wrote", ", ".join(map(str, [folder / "summary.csv", *write_time_figure(table, folder)])))


def report(arguments: Namespace) -> None:
    out = arguments.out or arguments.folders[0] / "report"
    backtests = [folder_kind(folder) in ("backtest", "tune") for folder in arguments.folders]
    if any(backtests) and not all(backtests):
        raise ValueError("backtests and timings go in separate reports")
    if all(backtests):
        page = report_backtest_folders(arguments.folders, out, arguments.cost_bps, arguments.periods)
    else:
        table = load_results(arguments.folders)
        page = write_benchmark_report(table, out)
        print_table(tables.ranking(split_sweeps(table)[0]))
    print(f"wrote {page}, with tables and figures beside it")


def compare(arguments: Namespace) -> int:
    comparison = compare_runs(load_results([arguments.old]), load_results([arguments.new]), arguments.factor)
    print_table(comparison.table)
    print(
        f"{len(comparison.table)} cells compared, {comparison.unmatched} in only one run, "
        f"{comparison.regressions} regressed"
    )
    return int(comparison.regressions > 0)
