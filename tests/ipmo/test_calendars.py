import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import write_prices

from layerbench.harness.studies import backtests
from layerbench.ipmo import BacktestConfig, BacktestResult, performance, run_backtest
from layerbench.ipmo.first_release import as_first_released
from layerbench.problems import DataWarning, ProblemSpec, load_returns, make_windows, synthetic_returns

EW = BacktestConfig("ew")
LEARNING = BacktestConfig(horizon=2, epochs=1, training_windows=5, refit_every=50)
STRATEGIES = [EW, BacktestConfig("mv"), LEARNING]


def prices_on(dates, names="ABCD"):
    return 100 * (1 + synthetic_returns(len(names), len(dates)).set_axis(dates).set_axis(list(names), axis=1)).cumprod()


def through_a_file(prices, tmp_path):
    prices.rename_axis("Date").to_csv(tmp_path / "prices.csv")
    with pytest.warns(DataWarning, match="with gaps"):
        return load_returns(tmp_path / "prices.csv")


def two_countries():
    prices = prices_on(pd.bdate_range("2023-01-02", periods=260))
    prices.iloc[7::13, :2] = prices.iloc[9::17, 2:] = np.nan
    return prices.dropna(how="all")


def beside_a_coin():
    prices = prices_on(pd.date_range("2022-01-03", periods=259))  # it ends on a Sunday
    prices.loc[prices.index.day_of_week > 4, ["A", "B", "C"]] = np.nan
    return prices


def halted():
    prices = prices_on(pd.bdate_range("2023-01-02", periods=260))
    prices.iloc[140:200, 0], prices.iloc[200:, 0] = np.nan, prices.iloc[200:, 0] / 2
    return prices


@pytest.mark.parametrize("make", [two_countries, beside_a_coin, halted])
@pytest.mark.parametrize(
    "config", [*STRATEGIES, dataclasses.replace(EW, frequency="weekly")], ids=lambda c: c.strategy + c.frequency
)
def test_wealth_is_that_of_shares_which_trade_only_when_their_market_is_open(make, config, tmp_path):
    prices = make()
    result = run_backtest(through_a_file(prices, tmp_path), config)
    marked, decided = prices.ffill(), result.weights.index
    wealth = np.append(1, (1 + result.returns()).cumprod())
    shares = result.weights.mul(wealth[:-1], axis=0) / marked.loc[decided]
    np.testing.assert_allclose(
        (shares * marked.loc[result.ledger.index].to_numpy()).sum(axis=1), wealth[1:], rtol=1e-12
    )
    assert np.abs(shares.diff().iloc[1:].to_numpy()[prices.loc[decided[1:]].isna()]).max(initial=0) < 1e-15
    assert result.ledger["unpriced_weight"].max() == 0 and result.weights.min(axis=None) >= 0
    if config.strategy == "ew" and make is not halted:
        assert (result.weights - 0.25).abs().max(axis=None) < 0.04


def test_a_halt_costs_its_whole_move(tmp_path):
    prices = pd.DataFrame({"A": 100.0, "B": 50.0}, pd.bdate_range("2023-01-02", periods=140))
    prices.iloc[130, 0], prices.iloc[131:, 0] = np.nan, 50.0
    assert (1 + run_backtest(through_a_file(prices, tmp_path), EW).returns()).prod() == pytest.approx(0.75)


def test_an_asset_that_can_never_be_traded_is_named():
    returns = synthetic_returns(3, 200)
    returns.loc[returns.index.day_of_week != 4, "synthetic_001"] = np.nan
    with pytest.warns(DataWarning, match="never traded.*: synthetic_001$"):
        assert run_backtest(returns, EW).weights["synthetic_001"].max() == 0


def test_windows_keep_every_move_across_closed_days(tmp_path):
    returns = through_a_file(beside_a_coin(), tmp_path)
    windows = make_windows(ProblemSpec(4, 5), 20, returns)
    assert 0.25 < (windows.history[..., 0] == 0).mean() < 0.32 and np.linalg.eigvalsh(windows.covariance).min() > 2e-6
    assert set(windows.history[..., 0].flat) - {0} <= set(returns["A"])
    assert (1 + returns).prod().tolist() == pytest.approx(
        (beside_a_coin().ffill().iloc[-1] / beside_a_coin().iloc[0]).tolist()
    )


@pytest.mark.parametrize(
    "rows, frequency, year",
    [
        ("B", "daily", 252),
        ("D", "daily", 365),
        ("W", "daily", 52),
        ("ME", "daily", 12),
        ("QE", "daily", 4),
        ("D", "weekly", 52),
        ("ME", "weekly", 12),
    ],
)
def test_the_year_is_inferred_and_stored(rows, frequency, year, tmp_path):
    dates = pd.date_range("1950-01-02", periods=399 if rows in "BD" else 200, freq=rows)
    returns = pd.DataFrame(0.1 / (365 if rows == "D" else year), dates, ["A", "B"])
    run_backtest(returns, BacktestConfig("ew", frequency=frequency)).save(tmp_path / "result.npz")
    result = BacktestResult.load(tmp_path / "result.npz")
    assert result.periods_per_year == year and performance(result)["annual_return"] == pytest.approx(0.1, rel=0.02)


def test_an_option_sets_the_year_and_the_command_shows_it(cli):
    write_prices(Path("p.csv"), days=130)
    assert "Annualised by 252 periods" in cli("backtest --data p.csv --strategy ew --out a")[1]
    assert "Annualised by 126 periods" in cli("backtest --data p.csv --strategy ew --periods-per-year 126 --out b")[1]
    a, b = (pd.read_csv(f"{name}/metrics.csv") for name in "ab")
    assert a["annual_return"].tolist() == pytest.approx((2 * b["annual_return"]).tolist()) and set(
        b["periods_per_year"]
    ) == {126}
    assert "periods_per_year" in cli("backtest --data p.csv --strategy ew --periods-per-year 126 --out a")[2]


def test_a_time_of_day_drops_no_day_and_intraday_rows_are_refused():
    returns = pd.DataFrame(0.001, pd.date_range("2020-01-01 14:30", periods=250, freq="B", tz="UTC"), ["A", "B"])
    result = run_backtest(returns, BacktestConfig("ew", start="2020-09-01", end="2020-09-30"))
    assert result.ledger.index[[0, -1]].strftime("%m-%d").tolist() == ["09-01", "09-30"]
    returns = pd.DataFrame(0.001, pd.date_range("2020-01-01", periods=300, freq="12h"), ["A", "B"])
    with pytest.raises(ValueError, match="several rows on 2020-01-01") as refusal:
        run_backtest(returns, EW)
    daily = eval(str(refusal.value).partition("daily, as ")[2].removesuffix(" does"))
    assert run_backtest(daily, EW).returns().tolist() == pytest.approx([1.001**2 - 1] * 30)


@pytest.mark.parametrize(
    "use", [lambda table: run_backtest(table, EW), lambda table: make_windows(ProblemSpec(3, 2), 2, table)]
)
def test_prices_and_percent_are_not_taken_for_returns(use):
    returns = synthetic_returns(3, 200)
    for prices in (
        100 * (1 + returns).cumprod(),
        1 + returns,
        returns.assign(synthetic_002=50.0),
        0.2 * (1 + returns).cumprod(),
    ):
        with pytest.raises(ValueError, match="looks like prices"):
            use(prices)
    with pytest.warns(DataWarning, match="look like percent"):
        use(100 * returns)
    with warnings.catch_warnings(action="error"):
        use(4 * returns.assign(synthetic_002=1e-4))
        flat = 0 * returns
        flat.iloc[0, 0] = -0.5
        use(flat)


def test_a_backtest_that_the_first_release_began_on_prices_with_gaps_resumes(tmp_path):
    returns = through_a_file(two_countries(), tmp_path)
    lossy = as_first_released(returns)
    assert np.allclose(lossy, two_countries().pct_change().iloc[1:], equal_nan=True)

    def interrupt(done, total, doing):
        if done > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        backtests.run_backtests(
            [LEARNING], backtests.Market("p", lossy), tmp_path / "out", "backtest", progress=interrupt
        )
    (resumed,) = backtests.run_backtests([LEARNING], backtests.Market("p", returns), tmp_path / "out", "backtest")
    assert np.array_equal(resumed.weights[:50], run_backtest(lossy, LEARNING).weights[:50])


@pytest.mark.parametrize("config", STRATEGIES, ids=lambda config: config.strategy)
@pytest.mark.parametrize(
    "options",
    [{"max_weight": 0.4, "turnover": "l1"}, {"min_weight": -0.2, "max_weight": 0.2, "budget": 0.0, "factors": 2}],
)
def test_backtests_keep_their_bounds_while_assets_come_and_go(config, options):
    returns = synthetic_returns(5, 190)
    returns.iloc[:40, 0] = returns.iloc[160:, 1] = np.nan
    config = dataclasses.replace(config, **options)
    result = run_backtest(returns, config)
    weights = result.weights
    assert weights.min(axis=None) >= config.min_weight and weights.max(axis=None) <= config.max_weight
    assert weights.sum(axis=1).to_numpy() == pytest.approx(config.budget, abs=1e-12)
    assert not weights.iloc[:20, 0].any() and not weights.iloc[-20:, 1].any()
    assert config.strategy == "ew" or weights.max(axis=None) == pytest.approx(config.max_weight)
    np.testing.assert_allclose(
        result.returns(), (weights.to_numpy() * returns.fillna(0).loc[result.ledger.index]).sum(axis=1), atol=1e-15
    )


def test_the_backtest_command_takes_bounds(cli):
    write_prices(Path("p.csv"), days=130)
    assert cli("backtest --data p.csv --strategy mv --min-weight none --max-weight 0.3 --factors 1 --out out")[0] == 0
    assert pd.read_csv(next(Path("out/weights").iterdir()), index_col=0).max(axis=None) == 0.3
    assert "max_weight sums to 0.4" in cli("backtest --data p.csv --strategy mv --max-weight 0.1")[2]
