"""Runs many backtests into one folder, here or on a cluster, and tabulates them."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from ...ipmo import BacktestConfig, BacktestResult, performance, run_backtest, select_by_paper_rule
from ...ipmo.backtest import find_predictor, warn_of_untraded
from ...ipmo.first_release import as_first_released, check_gain_mark, gain_mark
from ...ipmo.timeline import Timeline
from ...layers import make_layer
from ...layers.registry import outside_module, plain_name
from ...problems.portfolio.windows import fingerprint
from ...problems.storage import Format, digest, read_json, write_csv, write_json
from ..jobs import environment
from ..jobs.cluster import on_cluster
from ..jobs.folder import claim, varying_settings
from ..jobs.isolate import Limits, child_variables, shared_server

TUNED_FIELDS = ("learning_rate", "turnover_penalty", "horizon", "l2")
SEARCHABLE_FIELDS = (*TUNED_FIELDS, "epochs", "refit")  # the last two are chosen only where several are given
_SELECTION = Format("layerbench-selection")
Finished = tuple[BacktestResult, dict[str, Any]]  # and where it ran
Progress = Callable[[float, int, str], None]


@dataclass(frozen=True)
class Market:
    name: str
    returns: pd.DataFrame
    caps: pd.DataFrame | None = None
    note: str = ""  # shown with every result, such as a warning of survivorship bias


def label(config: BacktestConfig) -> str:
    return f"{config.predictor} {config.strategy}" if config.learns else config.strategy


def differing(configs: Sequence[BacktestConfig], names: Sequence[str]) -> list[str]:
    """Those of the named settings on which the configs disagree."""
    return [name for name in names if len({getattr(config, name) for config in configs}) > 1]


def _activity(config: BacktestConfig) -> str:
    return label(config) + (f" H={config.horizon} seed {config.seed}" if config.learns else "")


def _key(config: BacktestConfig) -> str:
    predictor = "".join(c if c.isalnum() else "-" for c in config.predictor)[:30]
    learned = f"_{predictor}_h{config.horizon}_seed{config.seed}" if config.learns else ""
    return f"{config.strategy}{learned}_{digest(config.settings)}"


def expand_configs(shared: Mapping[str, Any], varied: Mapping[str, Sequence[Any]]) -> list[BacktestConfig]:
    """Every combination. A strategy that learns nothing appears once, and only RLinear takes an L2 penalty."""
    configs = []
    for values in itertools.product(*varied.values()):
        config = BacktestConfig(**shared, **dict(zip(varied, values, strict=True)))
        if not config.learns:
            config = BacktestConfig(**shared, strategy=config.strategy)
        elif config.predictor == "cnn-lstm" and len(varied.get("l2", ())) > 1:
            config = replace(config, l2=0.0)
        configs.append(config)
    return list(dict.fromkeys(configs))


def _with_common_start(configs: Sequence[BacktestConfig], market: Market) -> list[BacktestConfig]:
    """Check every config before any runs, and start those without a date where all can."""
    soonest = []
    for config in {(c.learns, c.horizon, c.start): c for c in configs}.values():
        timeline = Timeline(market.returns, config, market.caps)
        warn_of_untraded(timeline)
        make_layer(config.layer, config.spec(timeline.assets.shape[1]))
        soonest.append(f"{timeline.dates[timeline.ends[timeline.first]]:%Y-%m-%d}")
    for predictor in {config.predictor for config in configs}:
        find_predictor(predictor)
    return [replace(config, start=config.start or max(soonest)) for config in configs]


def _where() -> dict[str, Any]:
    return environment.describe() | {
        "threads": torch.get_num_threads(),
        "variables_set": environment.timing_variables(),
    }


def _backtest_alone(config: BacktestConfig, market: Market) -> Finished:
    return run_backtest(market.returns, config, market_caps=market.caps), _where()


def _backtest_on_worker(config: BacktestConfig, shared: tuple[Market, dict[str, str]]) -> Finished:
    # A worker's threads share PyTorch's random state, so each seeded run needs its own process.
    outcome = shared_server(shared[1]).run(_backtest_alone, (config, shared[0]), Limits())
    if not outcome.returned:
        raise RuntimeError(f"{label(config)}: {outcome.description}")
    return outcome.value


def _run_here(
    configs: list[BacktestConfig], market: Market, folder: Path, announce: Callable[[float, str], None]
) -> Iterator[tuple[BacktestConfig, Finished]]:
    for config in configs:
        doing = _activity(config)
        announce(0, doing)
        result = run_backtest(
            market.returns,
            config,
            market_caps=market.caps,
            checkpoint=folder / "checkpoints" / f"{_key(config)}.npz",
            progress=lambda done, total, doing=doing: announce(done / total, doing),
        )
        yield config, (result, _where())


def describe_backtests(configs: Sequence[BacktestConfig], market: Market) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    caps = None if market.caps is None else fingerprint(market.caps)
    return varying_settings([c.settings for c in configs]) | {
        "data": fingerprint(market.returns),
        "market_caps": caps,
    }


def run_backtests(
    configs: Sequence[BacktestConfig],
    market: Market,
    folder: Path,
    command: str,
    *,
    scheduler: str | None = None,
    progress: Progress = lambda done, total, doing: None,
) -> list[BacktestResult]:
    """Run the backtests that `folder` lacks, and return all."""
    settings = describe_backtests(configs, market)
    configs = _with_common_start(configs, market)
    paths = {config: folder / "backtests" / f"{_key(config)}.npz" for config in configs}
    with claim(
        folder, command, settings, lambda stored: settings | {"data": fingerprint(as_first_released(market.returns))}
    ):
        done = {config: BacktestResult.load(path) for config, path in paths.items() if path.exists()}
        waiting = [config for config in configs if config not in done]
        if scheduler is None:
            finishing = _run_here(
                waiting, market, folder, lambda part, doing: progress(len(done) + part, len(configs), doing)
            )
        else:
            names = {name for config in waiting for name in (plain_name(config.layer), config.predictor)}
            shared = (market, child_variables(threads=1))
            modules = tuple(filter(None, map(outside_module, names)))
            finishing = on_cluster(_backtest_on_worker, waiting, shared, scheduler, timed=False, modules=modules)
        for config, (result, where) in finishing:
            provenance = {"data": market.name, "data_hash": settings["data"], "note": market.note}
            result.save(paths[config], **provenance, **where)
            (folder / "checkpoints" / paths[config].name).unlink(missing_ok=True)
            done[config] = result
            progress(len(done), len(configs), _activity(config))
    return [done[config] for config in configs]


def write_weights(folder: Path, results: Sequence[BacktestResult]) -> None:
    for result in results:
        table = result.weights.reset_index(allow_duplicates=True)
        write_csv(folder / "weights" / f"{_key(result.config)}.csv", table, digits=12)


def metrics_table(
    results: Sequence[BacktestResult],
    costs: Sequence[float],
    start: str | None = None,
    end: str | None = None,
) -> pd.DataFrame:
    """One row for each backtest and cost; a cost of 0 is the gross row."""
    rows = []
    for result, cost in itertools.product(results, dict.fromkeys([0.0, *costs])):
        config = result.config
        settings = {
            name: getattr(config, name) if config.learns else None for name in ("predictor", "seed", *SEARCHABLE_FIELDS)
        }
        rows.append(
            {"strategy": config.strategy, "cost_bps": cost}
            | performance(result, cost, start, end)
            | settings
            | {"periods_per_year": result.year}
        )
    return pd.DataFrame(rows)


def write_selection(folder: Path, grid: pd.DataFrame, results: Sequence[BacktestResult], best: int) -> pd.DataFrame:
    """Apply the paper's rule to each predictor and strategy in `grid`, and store the choices."""
    chosen = pd.DataFrame([select_by_paper_rule(rows, best) for _, rows in grid.groupby(["predictor", "strategy"])])
    searched = [name for name in SEARCHABLE_FIELDS if name in TUNED_FIELDS or len(set(grid[name])) > 1]
    names = ["predictor", "strategy", *searched]
    choices = chosen.astype({"horizon": int, "epochs": int}).loc[:, names].to_dict("records")
    selection = {"tuned_until": f"{results[0].ledger.index[-1]:%Y-%m-%d}", "choices": choices}
    write_json(folder / "selected.json", _SELECTION, selection | gain_mark(any(r.gain_collapsed for r in results)))
    return chosen.loc[:, [*names, "sharpe", "turnover"]]


def apply_selection(configs: Sequence[BacktestConfig], folder: Path, keep: Sequence[str]) -> list[BacktestConfig]:
    """Give each config its tuned settings, but for the fields in `keep`."""
    selection = read_json(folder / "selected.json", _SELECTION)
    choices = {(choice["predictor"], choice["strategy"]): choice for choice in selection["choices"]}
    tuned = []
    for config in configs:
        if config.learns:
            choice = choices.get((config.predictor, config.strategy))
            if choice is None:
                raise ValueError(f"{folder} has no tuned settings for {label(config)}")
            check_gain_mark(folder / "selected.json", selection, replace(config, l2=choice["l2"]))
            config = replace(config, **{name: choice[name] for name in choice if name not in keep})
        if config.start is None or pd.Timestamp(config.start) <= pd.Timestamp(selection["tuned_until"]):
            raise ValueError(f"{folder} was tuned on data up to {selection['tuned_until']}; give a later --start")
        tuned.append(config)
    return list(dict.fromkeys(tuned))
