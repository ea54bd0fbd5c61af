"""`layerbench backtest`, `tune` and `planted`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..harness.report.backtest_page import check_periods, describe_year, mean_over_seeds, write_backtest_report
from ..harness.studies import backtests
from ..harness.studies.planted import Schedule, describe_planted, run_planted
from ..harness.studies.significance import significance_table
from ..harness.words import listed
from ..ipmo import BacktestConfig, BacktestResult
from ..ipmo.config import paper_grid, paper_preset
from ..layers import make_layer
from ..layers.interface import devices
from ..problems import ProblemSpec, load_market_caps
from ..problems.market.planted import PlantedMarket
from ..problems.storage import write_csv
from ..problems.validation import require_count, require_device_name, require_number
from .benchmark import output_folder
from .data import read_options, read_returns
from .terminal import print_table, progress_bar

_LISTS = ("strategy", "predictor", *backtests.TUNED_FIELDS)


def _configs(arguments: Namespace, grid: dict[str, Any], seeds: int) -> list[BacktestConfig]:
    given = {field.name: getattr(arguments, field.name) for field in fields(BacktestConfig)}
    given = {name: value for name, value in given.items() if value is not None}
    if arguments.preset:
        given = paper_preset(tuning=bool(grid)) | given
    first_seed = given.pop("seed")
    varied = grid | {name: given.pop(name) for name in _LISTS if name in given}
    for name in ("epochs", "refit"):  # one value is also that of the baselines, whose files are named by it
        values = given.pop(name, ())
        if len(values) == 1:
            given[name] = values[0]
        elif values:
            varied[name] = values
    return backtests.expand_configs(given, varied | {"seed": range(first_seed, first_seed + seeds)})


def check_device(device: str, layers: Sequence[str]) -> None:
    """Refuses one that is absent, and says which layers will not solve on it."""
    if devices.require_device(require_device_name(device)).type == "cpu":
        return
    spec = ProblemSpec(1, 1, turnover="quadratic")
    on_host = [name for name in layers if getattr(make_layer(name, spec), "solves_on_host", False)]
    if on_host:
        print(f"The tensors go to the host for the solves of {listed(on_host)}. mdfp@torch solves on the GPU.")


def _run(
    arguments: Namespace, command: str, configs: list[BacktestConfig]
) -> tuple[Path, backtests.Market, list[BacktestResult]]:
    if not arguments.scheduler:  # or only the workers need the device
        check_device(arguments.device, [configs[0].layer])
    options = read_options(arguments)
    caps = None
    if arguments.market_caps:
        caps = load_market_caps(
            arguments.market_caps,
            **{name: options[name] for name in ("date_order", "decimal", "encoding", "duplicates", "timezone")},
        )
    market = backtests.Market(arguments.data.name, read_returns(arguments.data, arguments), caps, arguments.note)
    folder = output_folder(arguments, command, backtests.describe_backtests(configs, market))
    with progress_bar() as update:
        results = backtests.run_backtests(
            configs, market, folder, command, scheduler=arguments.scheduler, progress=update
        )
    return folder, market, results


def backtest(arguments: Namespace) -> None:
    check_periods(arguments.periods)
    configs = _configs(arguments, {}, require_count("--seeds", arguments.seeds, most=10_000))
    if arguments.tuned:
        keep = [name for name in backtests.SEARCHABLE_FIELDS if getattr(arguments, name) is not None]
        configs = backtests.apply_selection(configs, arguments.tuned, keep)
    folder, market, results = _run(arguments, "backtest", configs)
    backtests.write_weights(folder, results)
    metrics = backtests.metrics_table(results, arguments.cost_bps)
    significance = significance_table(results, arguments.cost_bps)
    page = write_backtest_report(
        results, metrics, significance, [market.name, market.note], folder, arguments.cost_bps, arguments.periods
    )
    print(describe_year(results))
    print_table(mean_over_seeds(metrics))
    if len(significance):
        print_table(significance.loc[:, :"p_value"])  # in two parts, since the whole is wider than a terminal
        print_table(significance.drop(columns=significance.loc[:, "mean":"p_value"].columns))
    unpriced = max(sum(result.ledger["unpriced_weight"] > 0) for result in results)
    if unpriced:
        print(f"warning: in up to {unpriced} periods a held asset's returns had ended; it was sold at its last price")
    if market.note:
        print(market.note)
    print(f"wrote {folder / 'metrics.csv'}, {folder / 'weights'}, {page}")


def tune(arguments: Namespace) -> None:
    cost = require_number("--cost-bps", arguments.cost_bps)
    best = require_count("--best", arguments.best)
    configs = _configs(arguments, paper_grid(arguments.frequency or "daily"), 1)
    if not all(config.learns for config in configs):
        raise ValueError("only ipmo and two-stage have settings to tune")
    folder, _, results = _run(arguments, "tune", configs)
    grid = backtests.metrics_table(results, [cost])
    grid = grid.loc[grid["cost_bps"] == cost]
    write_csv(folder / "grid.csv", grid)
    chosen = backtests.write_selection(folder, grid, results, best)
    print_table(chosen)
    print(f"wrote {folder / 'grid.csv'}; pass --tuned {folder} to `layerbench backtest`")


def planted(arguments: Namespace) -> None:
    markets = [
        PlantedMarket(arguments.assets, arguments.horizon, name, arguments.strength) for name in arguments.signal
    ]
    schedule = Schedule(arguments.steps, arguments.windows, arguments.learning_rate, arguments.device)
    seeds = require_count("--seeds", arguments.seeds, most=10_000)
    check_device(arguments.device, arguments.layers)
    folder = output_folder(arguments, "planted", describe_planted(markets, schedule))
    with progress_bar() as update:
        summary = run_planted(markets, arguments.layers, schedule, seeds, folder, update)
    print_table(summary)
    print("captured: the share of the way from a forecast of zero to the best loss; margins are of 95% intervals")
    print(f"wrote {folder / 'planted.csv'}, {folder / 'trainings.csv'}")
