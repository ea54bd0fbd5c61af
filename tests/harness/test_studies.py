import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import write_prices

from layerbench.harness.studies.planted import TWO_STAGE, Schedule, learn
from layerbench.harness.studies.significance import significance_table
from layerbench.ipmo import BacktestConfig, BacktestResult, RLinear, performance, run_backtest
from layerbench.ipmo.metrics import resampled_interval
from layerbench.problems import synthetic_returns
from layerbench.problems.market.planted import SIGNALS, PlantedMarket

QUICK = "--horizon 2 --training-windows 8 --data p.csv"


@pytest.mark.parametrize("signal", SIGNALS)
def test_the_planted_signal_has_its_strength_and_is_the_futures_mean(signal):
    market = PlantedMarket(2, 2, signal, strength=0.4)
    history, expected, future = market.episodes(20_000, np.random.default_rng(0))
    volatility = market.covariance.diagonal() ** 0.5
    planted = (expected - history.mean(axis=1, keepdims=True)) / volatility
    np.testing.assert_allclose(planted.std(axis=0), [[0.4, 0.4], [0.32, 0.32]], rtol=0.02)
    assert abs(np.corrcoef((future - expected).ravel(), expected.ravel())[0, 1]) < 0.02


def test_rlinear_can_express_the_linear_signal():
    history, expected, _ = PlantedMarket(2, 1).episodes(5, np.random.default_rng(0))
    model = RLinear(2, 1).double().requires_grad_(False)
    model.bias.zero_(), model.weight.zero_()
    model.weight[:, -1] = 0.3 / (1 / 5 - 1 / 120) ** 0.5
    np.testing.assert_allclose(model(torch.from_numpy(history)), expected, atol=1e-15)


@pytest.mark.parametrize("method, learns", [(TWO_STAGE, True), ("mdfp", True), ("faulty:ScrambledGradient", False)])
def test_training_approaches_the_best_loss_unless_the_gradient_is_scrambled(method, learns):
    found = learn(PlantedMarket(3, 2, strength=0.5), method, Schedule(steps=200, windows=128), seed=0)
    assert found["best"] < min(found["told"], found["loss"])
    assert found["captured"] > 0.85 if learns else found["captured"] < 0.5


def test_the_planted_command_pairs_seeds_and_grows(cli):
    command = "planted --signal linear --steps 2 --windows 4 --horizon 1 --out out"
    assert cli(f"{command} --seeds 1")[0] == 0 and cli(f"{command} --seeds 2 --layers mdfp,kkt")[0] == 0
    rows = pd.read_csv("out/planted.csv").set_index("method")
    assert rows["seeds"].tolist() == [2, 2, 2] and abs(rows["over_mdfp"]["kkt"]) < 1e-6
    assert "strength" in cli(f"{command} --strength 0.1")[2] and "signal must be" in cli("planted --signal cubic")[2]


def test_resampling_covers_a_difference_that_all_seeds_share():
    """The seeds agree, so a test over them alone would always be sure of a difference that is only luck."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        luck = np.convolve(rng.normal(size=404), np.ones(5), "valid")
        low, high = resampled_interval(1 + luck + rng.normal(0, 0.1, (4, 400)), np.zeros((3, 400)), 20, draws=300)
        covered.append(low < 1 < high)
    assert 0.85 <= np.mean(covered) < 1


def made_up(strategy, seed, returns, turnover=0.0, **settings):
    days, config = np.arange(len(returns)).astype("datetime64[D]"), BacktestConfig(strategy, seed=seed, **settings)
    ledger = np.column_stack(np.broadcast_arrays(returns, turnover, 0.0, 0.0))
    return BacktestResult.from_arrays(config, ["A"], np.ones((len(days), 1)), days, ledger, days + 1)


@pytest.mark.parametrize("varied, values", [("horizon", [1, 5]), ("l2", [0.0, 0.1])])
def test_strategies_that_were_tuned_apart_still_meet_at_each_varied_setting(varied, values):
    rates = {"ipmo": 0.001, "two-stage": 0.01}
    results = [
        made_up(strategy, seed, np.full(30, seed + (1 + value) * rate), learning_rate=rate, **{varied: value})
        for strategy, rate in rates.items()
        for value in values
        for seed in range(2)
    ]
    table = significance_table(results, [])
    assert list(table[varied]) == values
    np.testing.assert_allclose(table["mean_two_stage"] - table["mean"], 252 * 0.009 * (1 + np.array(values)))


def test_leverage_changes_the_interval_of_the_return_and_turnover_but_not_of_the_sharpe_ratio():
    returns = np.random.default_rng(0).normal(0.005, 0.01, 500)
    sizes = {"ipmo": 2.0, "two-stage": 1.0}
    results = [made_up(name, seed, size * returns, size / 10) for name, size in sizes.items() for seed in range(2)]
    (row,) = significance_table(results, []).itertuples()
    assert 0 < row.difference_low < 252 * returns.mean() < row.difference_high
    assert (row.sharpe_low, row.sharpe_high) == pytest.approx((0, 0), abs=1e-9)
    assert (row.turnover_low, row.turnover_high) == pytest.approx((0.1, 0.1))


def test_the_interval_of_the_sharpe_ratio_is_annual_and_after_costs():
    returns = np.random.default_rng(0).normal(0, 0.01, 500)
    turnover = {"ipmo": 0.0, "two-stage": 0.5}
    results = [made_up(name, seed, returns, turnover[name]) for name in turnover for seed in range(2)]
    lead = performance(results[0], 20)["sharpe"] - performance(results[-1], 20)["sharpe"]
    row = significance_table(results, [20]).iloc[-1]
    assert 0.9 * lead < row["sharpe_low"] < lead < row["sharpe_high"] < 1.1 * lead


def test_a_restarted_refit_forgets_the_ones_before():
    returns = synthetic_returns(4, 170)
    for refit, forgets in (("restart", True), ("continue", False)):
        config = BacktestConfig("two-stage", horizon=2, epochs=2, training_windows=8, refit_every=4, refit=refit)
        whole = run_backtest(returns, config).ledger["squared_error"].dropna()
        later = run_backtest(returns, dataclasses.replace(config, start=f"{whole.index[8]:%Y-%m-%d}"))
        assert whole[8:].equals(later.ledger["squared_error"].dropna()) == forgets


def test_epochs_and_the_kind_of_refit_are_tuned_only_where_several_are_given(cli):
    write_prices(Path("p.csv"), days=200)
    tune = f"tune {QUICK} --strategy ipmo --learning-rate 0.1 --turnover-penalty 0.001 --l2 0 --end 2009-08-31"
    assert cli(f"{tune} --epochs 1,3 --refit continue,restart --best 1 --out tuned")[0] == 0
    best = pd.read_csv("tuned/grid.csv").sort_values("sharpe").iloc[-1]
    assert cli(f"backtest {QUICK} --strategy ipmo --tuned tuned --start 2009-09-01 --out out")[0] == 0
    (config,) = (BacktestResult.load(path).config for path in Path("out/backtests").iterdir())
    assert (config.epochs, config.refit) == (best["epochs"], best["refit"]) and cli("report tuned")[0] == 0
    assert cli(f"{tune} --epochs 1 --out one")[0] == 0
    assert not {"epochs", "refit"} & set(json.loads(Path("one/selected.json").read_text())["choices"][0])


@pytest.mark.parametrize("l2", [0, 0.001])
def test_settings_tuned_before_the_gain_was_spared_are_used_with_a_warning_if_it_matters(cli, l2):
    write_prices(Path("p.csv"), days=200)
    shared = f"{QUICK} --strategy two-stage --epochs 1"
    assert cli(f"tune {shared} --learning-rate 0.1 --turnover-penalty 0.001 --l2 {l2} --end 2009-08-31 --out t")[0] == 0
    backtest = f"backtest {shared} --tuned t --start 2009-09-01 --out out"
    code, _, err = cli(backtest)
    assert code == 0 and "gain to zero" not in err
    selection = json.loads(Path("t/selected.json").read_text())
    del selection["l2_draws_gain_to"]
    Path("t/selected.json").write_text(json.dumps(selection))
    code, _, err = cli(backtest)
    assert code == 0 and ("gain to zero" in err) == bool(l2)


def test_the_preset_gives_way_to_flags(cli):
    write_prices(Path("p.csv"), days=140)
    assert cli("backtest --data p.csv --strategy mv --preset paper --start 2009-07-01 --out out")[0] == 0
    (config,) = (BacktestResult.load(path).config for path in Path("out/backtests").iterdir())
    assert (config.risk_aversion, config.start, config.end) == (1, "2009-07-01", "2024-12-31")
