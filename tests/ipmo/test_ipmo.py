import dataclasses
import pickle
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, Payload, write_prices

from layerbench import ipmo
from layerbench.harness.conformance.subject import Subject
from layerbench.ipmo import (
    BacktestConfig,
    BacktestResult,
    Batch,
    RLinear,
    Trainer,
    decision_loss,
    performance,
    run_backtest,
)
from layerbench.ipmo.timeline import Timeline
from layerbench.ipmo.training import has_levelled_off
from layerbench.layers import make_layer
from layerbench.problems import load_returns, synthetic_returns
from layerbench.problems.storage import Format, read_arrays, write_arrays

RETURNS = synthetic_returns(5, 260)
SMALL = BacktestConfig(horizon=3, epochs=2, training_windows=8, refit_every=4, start="2009-10-01")
CAPS = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, RETURNS.shape), RETURNS.index, RETURNS.columns)[::10]
QUICK = "--horizon 3 --epochs 2 --training-windows 8 --data p.csv"


def small(**changes):
    return dataclasses.replace(SMALL, **changes)


def a_batch():
    return Timeline(RETURNS, SMALL, None).batch(range(10, 30), 3)


@pytest.mark.parametrize("build", [ipmo.RLinear, ipmo.CnnLstm])
def test_revin_restores_level_and_scale_and_assets_do_not_mix(build):
    model, history = build(5, 3).double(), a_batch().history
    forecast = model(history)
    assert forecast.shape == (20, 3, 5)
    torch.testing.assert_close(model(4 * history + 0.5), 4 * forecast + 0.5)
    history[..., 0] = history[..., 0].flip(1)
    assert (model(history) != forecast).any(0).any(0).tolist() == [True, False, False, False, False]


def test_rlinear_sees_five_day_averages_and_follows_assets_across_columns():
    model, history, order = ipmo.RLinear(5, 3).double(), a_batch().history, [4, 2, 0, 1, 3]
    torch.testing.assert_close(model(history.unflatten(1, (24, 5)).flip(2).flatten(1, 2)), model(history))
    torch.testing.assert_close(model(history[..., order], torch.tensor([order] * 20)), model(history)[..., order])


def test_rlinear_is_a_linear_map_inside_revin():
    model, series = ipmo.RLinear(5, 3).double(), a_batch().history.mT
    gain, shift = (part.data.uniform_(0.5, 2) for part in model.normalisation.parameters())
    mean, deviation = series.mean(-1, keepdim=True), (series.var(-1, correction=0, keepdim=True) + 1e-12).sqrt()
    averages = ((series - mean) / deviation * gain + shift).unflatten(-1, (24, 5)).mean(-1)
    output = torch.einsum("bnl,nlh->bnh", averages, model.weight) + model.bias
    torch.testing.assert_close(model(series.mT).mT, (output - shift) / gain * deviation + mean)


def test_a_trainer_notices_a_changed_batch():
    trainer = Trainer(ipmo.RLinear(5, 3), SMALL.spec(5), None, a_batch(), learning_rate=0.0)
    first = trainer.epoch()
    trainer.batch.history.mul_(3)
    assert trainer.epoch() > 1.2 * first
    trainer.batch = a_batch()
    assert trainer.epoch() == first
    trainer.model = ipmo.RLinear(5, 3).double()
    assert trainer.epoch() != first


def test_a_model_may_write_to_its_float32_input():
    class InPlace(ipmo.RLinear):
        def forward(self, history):
            return super().forward(history.mul_(2))

    trainer = Trainer(InPlace(5, 3), SMALL.spec(5), None, a_batch(), learning_rate=0.0)
    assert trainer.epoch() == trainer.epoch()


@pytest.mark.parametrize(
    "layer, holdings", [("mdfp", "chained"), ("mdfp", "batched"), ("kkt", "fixed"), (None, "fixed")]
)
def test_training_lowers_the_loss(layer, holdings):
    torch.manual_seed(0)
    spec = SMALL.spec(5)
    options = {"learning_rate": 0.01, "holdings": holdings, "warm_start": True}
    trainer = Trainer(ipmo.RLinear(5, 3), spec, layer and make_layer(layer, spec), a_batch(), **options)
    losses = [trainer.epoch() for _ in range(20)]
    assert losses[-1] < losses[0] - 0.2 * abs(losses[0])


@pytest.mark.parametrize("factors, learnt_risk", [(0, False), (0, True), (2, False)])
def test_an_epoch_follows_the_gradient_of_the_decision_loss(factors, learnt_risk):
    case = Subject("mdfp").case(members=6, factors=factors)
    lopsided = case.covariance if factors else case.covariance + 1e-5 * torch.ones(5, 5).triu(1)
    batch = Batch(0.01 * torch.randn(6, 120, 5).double(), 0.01 * case.cotangent, lopsided, case.holdings)
    model, layer = RLinear(5, 4).double(), make_layer("mdfp", case.spec)
    leaf = lopsided.requires_grad_() if learnt_risk else model.weight
    loss = decision_loss(case.spec, layer(model(batch.history), lopsided, case.holdings), batch.future, lopsided)
    expected = torch.autograd.grad(loss, leaf)[0]
    assert Trainer(model, case.spec, layer, batch, holdings="fixed").epoch() == pytest.approx(loss.item(), rel=1e-12)
    torch.testing.assert_close(leaf.grad, expected, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize(
    "losses, level",
    [([9, 8], False), ([9, 8, 7, 6], False), ([9, 1, 0.9, 0.8], True), ([9, 1, 5, 0.5], False), ([1, 2, 3], True)],
)
def test_when_a_loss_has_levelled_off(losses, level):
    assert has_levelled_off(losses, 2) is level


def test_patience_ends_a_refit_early_or_warns():
    config = small(strategy="two-stage", learning_rate=0.05, patience=5, refit_every=1000)
    short, long = (run_backtest(RETURNS, dataclasses.replace(config, epochs=epochs)) for epochs in (200, 400))
    assert short.weights.equals(long.weights)
    with pytest.warns(UserWarning, match="not levelled off after 6 epochs"):
        assert not run_backtest(RETURNS, dataclasses.replace(config, epochs=6)).weights.equals(short.weights)


def test_the_batched_approximation_settles_on_the_chain():
    spec, model = SMALL.spec(5), ipmo.RLinear(5, 3)
    layer, weights = make_layer("mdfp", spec), {}
    for holdings in ("chained", "batched", "fixed"):
        trainer = Trainer(model, spec, layer, a_batch(), learning_rate=0.0, holdings=holdings)
        for _ in range(20):
            trainer.epoch()
        weights[holdings] = trainer.weights
    assert (weights["batched"] - weights["chained"]).abs().max() < 1e-7
    assert (weights["fixed"] - weights["chained"]).abs().max() > 1e-2


def test_training_ends_at_the_decision_and_weeks_compound():
    timeline = Timeline(RETURNS, small(frequency="weekly"), None)
    batch = timeline.batch(timeline.training_periods(timeline.first), 3)
    weekly = (1 + RETURNS).resample("W-FRI").prod() - 1
    assert len(batch.future) == 8
    np.testing.assert_allclose(batch.future[-1], weekly.loc[:"2009-09-25"].iloc[-3:], atol=1e-15)
    np.testing.assert_array_equal(batch.history[-1], RETURNS.loc[:"2009-09-04"].iloc[-120:])


@pytest.mark.parametrize("strategy", ["ipmo", "two-stage", "mv"])
@pytest.mark.parametrize("frequency, caps", [("daily", None), ("weekly", CAPS)])
def test_the_future_changes_no_earlier_decision(strategy, frequency, caps):
    config = small(strategy=strategy, frequency=frequency, universe=3, end="2009-11-13")
    expected = run_backtest(RETURNS, config, market_caps=caps).weights
    for cut in expected.index[:5]:  # every phase of the refit cycle
        returns, later_caps = RETURNS.copy(), None if caps is None else caps.copy()
        returns.loc[returns.index > cut] *= -2
        returns.loc[returns.index > cut, "synthetic_004"] = np.nan
        if caps is not None:
            later_caps.loc[caps.index > cut] **= -1
        found = run_backtest(returns, config, market_caps=later_caps).weights
        assert found.loc[:cut].equals(expected.loc[:cut])
        assert np.abs(found - expected).to_numpy().max() > 1e-3


def test_costs_are_charged_against_drifted_holdings():
    returns = RETURNS.iloc[:123, :2].copy()
    returns.iloc[120:] = [[0.1, -0.1], [-0.2, 0.0], [0.0, 0.0]]
    result = run_backtest(returns, BacktestConfig("ew"))
    np.testing.assert_allclose(result.ledger["turnover"], [0, 0.1, 1 / 9])
    np.testing.assert_allclose(result.returns(100), [0, -0.101, -1 / 900], atol=1e-15)
    gross = performance(result)
    assert gross["max_drawdown"] == pytest.approx(0.1) and gross["annual_return"] == pytest.approx(-8.4)
    assert gross["calmar"] == pytest.approx(-84) and gross["return_over_avg_drawdown"] == pytest.approx(-126)


@pytest.mark.parametrize("strategy", ["ew", "ipmo"])
def test_assets_that_enter_and_leave_are_traded_and_charged(strategy):
    caps = pd.DataFrame(
        [[5, 4, 3, 2, 1], [1, 2, 3, 4, 5]], pd.to_datetime(["2009-01-01", "2009-11-04"]), RETURNS.columns
    )
    result = run_backtest(RETURNS, small(strategy=strategy, frequency="weekly", universe=2), market_caps=caps)
    assert (result.weights.loc[:"2009-10-30"].iloc[:, 2:] == 0).all(axis=None)
    assert (result.weights.loc["2009-11-06":].iloc[:, :3] == 0).all(axis=None)
    assert result.ledger.loc["2009-11-13", "turnover"] == pytest.approx(2)


def test_a_delisted_asset_is_sold_and_reported():
    returns = RETURNS.copy()
    returns.loc["2009-11-04":, "synthetic_001"] = np.nan
    result = run_backtest(returns, small(strategy="ew"))
    assert result.ledger["unpriced_weight"].loc[lambda weight: weight > 0].to_dict() == {
        pd.Timestamp("2009-11-04"): 0.2
    }
    assert result.ledger.loc["2009-11-05", "turnover"] == pytest.approx(0.4, abs=0.02)
    assert (run_backtest(returns, SMALL).weights.loc["2009-11-04":, "synthetic_001"] == 0).all()


class Noisy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Dropout(0.2), torch.nn.Linear(120, 3))

    def forward(self, history):
        return self.network(history.mT).mT / 100


def test_a_resumed_backtest_of_a_users_model_equals_a_whole_one(tmp_path):
    model, checkpoint, seen = Noisy(), tmp_path / "checkpoint.npz", []

    def interrupt(done, total):
        if done == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_backtest(RETURNS, SMALL, model=model, checkpoint=checkpoint, progress=interrupt)
    with pytest.raises(ValueError, match="other settings or data: epochs"):
        run_backtest(RETURNS, small(epochs=3), model=model, checkpoint=checkpoint)
    resumed = run_backtest(RETURNS, SMALL, model=model, checkpoint=checkpoint, progress=lambda n, _: seen.append(n))
    assert seen[0] == 16 and resumed.weights.equals(run_backtest(RETURNS, SMALL, model=model).weights)
    assert not resumed.weights.equals(run_backtest(RETURNS, small(seed=1), model=model).weights)


def test_loading_a_checkpoint_runs_no_code(tmp_path):
    payload = Payload(tmp_path / "ran")
    np.savez(tmp_path / "a.npz", header=np.array(payload))
    (tmp_path / "b.npz").write_bytes(pickle.dumps(payload))
    for name in ("a.npz", "b.npz"):
        with pytest.raises(ValueError, match="damaged"):
            run_backtest(RETURNS, SMALL, checkpoint=tmp_path / name)
    assert not payload.path.exists()


def test_version_1_files_still_open(tmp_path):
    stored = ROOT / "tests" / "release" / "files"
    result = BacktestResult.load(stored / "backtest_v1.npz")
    assert result.config == SMALL and result.weights.shape == (66, 5)
    checkpoint = tmp_path / "checkpoint.npz"
    checkpoint.write_bytes((stored / "checkpoint_v1.npz").read_bytes())
    returns = pd.read_csv(stored / "synthetic_returns.csv", index_col=0, parse_dates=True)
    resumed = run_backtest(returns, SMALL, checkpoint=checkpoint)
    assert resumed.weights.iloc[:12].equals(result.weights.iloc[:12])
    np.testing.assert_allclose(resumed.weights, result.weights, atol=1e-3)


@pytest.mark.parametrize("build", [ipmo.RLinear, ipmo.CnnLstm])
def test_the_l2_penalty_draws_the_gain_to_one_and_the_rest_to_zero(build):
    torch.manual_seed(0)
    model, batch = build(5, 3), Timeline(RETURNS, SMALL, None).batch(range(10, 11), 3)
    torch.nn.init.constant_(model.normalisation.gain, 0.8)
    trainer = Trainer(model, SMALL.spec(5), None, batch, learning_rate=0.02, l2=1.0)
    for _ in range(80):
        trainer.epoch()
    for name, value in model.state_dict().items():
        np.testing.assert_allclose(value, float(name.endswith("gain")), atol=0.02, err_msg=name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("l2", [0.0, 0.001])
def test_files_from_before_the_gain_was_spared_open_with_a_warning_if_it_matters(tmp_path, l2):
    config = dataclasses.replace(SMALL, l2=l2)
    checkpoint, stored = tmp_path / "checkpoint.npz", tmp_path / "backtest.npz"
    result = run_backtest(RETURNS, config, checkpoint=checkpoint)
    result.save(stored)
    for path, kind, reopen in (
        (checkpoint, Format("layerbench-checkpoint"), lambda: run_backtest(RETURNS, config, checkpoint=checkpoint)),
        (stored, Format("layerbench-backtest"), lambda: BacktestResult.load(stored)),
    ):
        assert reopen().weights.equals(result.weights)
        header, arrays = read_arrays(path, kind)
        del header["l2_draws_gain_to"]
        write_arrays(path, kind, header, arrays)
        with pytest.warns(UserWarning, match="gain to zero") if l2 else nullcontext():
            reopened = reopen()
        assert reopened.weights.equals(result.weights)
        reopened.save(tmp_path / "again.npz")
        with pytest.warns(UserWarning, match="gain to zero") if l2 else nullcontext():
            BacktestResult.load(tmp_path / "again.npz")


def test_the_papers_welch_statistics_and_selection_rule():
    assert ipmo.welch_test(0.1496, 0.0621, 100, 0.1309, 0.0392, 100) == pytest.approx((2.55, 0.0059), abs=5e-3)
    assert ipmo.welch_test(0.2508, 0.0777, 100, 0.1937, 0.0588, 100).t == pytest.approx(5.86, abs=5e-3)
    grid = pd.DataFrame({"sharpe": np.arange(15.0), "turnover": np.arange(15.0)})
    assert ipmo.select_by_paper_rule(grid)["sharpe"] == 5


def test_equal_weight_has_the_papers_drawdowns(shared):
    returns = load_returns(shared / "data" / "etf7_unadjusted.csv")
    early, late = (
        run_backtest(returns, BacktestConfig("ew", start=a, end=b)) for a, b in [("2011", "2018"), ("2019", "2024")]
    )
    assert performance(early)["max_drawdown"] == pytest.approx(0.1604, abs=5e-5)
    measures = [performance(late)[name] for name in ("max_drawdown", "annual_return", "volatility", "turnover")]
    assert measures == pytest.approx([0.2073, 0.0665, 0.0997, 0.0056], abs=5e-5)


def test_tune_then_backtest_then_report(cli):
    write_prices(Path("p.csv"), days=260)
    grid = "--learning-rate 0.001,0.01 --turnover-penalty 0.001 --l2 0 --best 1"
    assert cli(f"tune {QUICK} {grid} --end 2009-09-30 --out tuned")[0] == 0
    best = pd.read_csv("tuned/grid.csv").sort_values("sharpe").groupby("strategy")["learning_rate"].last()
    assert "give a later --start" in cli(f"backtest {QUICK} --tuned tuned --start 2009-09-01")[2]
    command = f"backtest {QUICK} --tuned tuned --start 2009-10-01 --seeds 2 --periods 2009-11 --out out"
    code, printed, _ = cli(command, "--note", "<b>biased")
    assert code == 0 and printed.count("p_value") == printed.count("sharpe_low") == 1
    metrics = pd.read_csv("out/metrics.csv")
    assert metrics.groupby("strategy").size().to_dict() == {"ew": 3, "ipmo": 6, "mv": 3, "two-stage": 6}
    assert metrics.dropna().groupby("strategy")["learning_rate"].first().equals(best)
    gross, net = (metrics.query(f"cost_bps == {cost}").reset_index() for cost in (0, 20))
    np.testing.assert_allclose(
        gross["annual_return"] - net["annual_return"], 252 * 0.002 * gross["turnover"], rtol=1e-5
    )
    assert len(pd.read_csv("out/tables/welch.csv")) == 3 and len(list(Path("out/weights").iterdir())) == 6
    page = Path("out/report.html").read_text()
    assert page.count("<figure>") == 4 and "&lt;b&gt;biased" in page and "2009-11 to 2009-11" in page
    assert cli("report out --out again")[0] == 0 and len(pd.read_csv("again/metrics.csv")) == 18


def test_curves_start_from_one_model(cli):
    layers = "--layers mdfp+warm,active_set:ActiveSet --turnover quadratic"
    assert cli(f"curves {layers} --horizon 3 --windows 4 --epochs 5 --out out")[0] == 0
    losses = pd.read_csv("out/curves.csv").pivot(index="epoch", columns="layer", values="loss")
    np.testing.assert_allclose(losses["mdfp+warm"], losses["active_set:ActiveSet"], rtol=1e-4)
    assert losses["mdfp+warm"].iloc[-1] < losses["mdfp+warm"].iloc[0] and Path("out/loss_vs_time.png").exists()
