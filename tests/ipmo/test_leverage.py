import numpy as np
import pandas as pd
import pytest

from layerbench.ipmo import BacktestConfig, performance, run_backtest
from layerbench.problems import DataWarning

DAYS = pd.bdate_range("2023-01-02", periods=140)


def market():
    return pd.DataFrame(np.random.default_rng(0).normal([0.004, -0.004], 0.01, (140, 2)), DAYS, ["A", "B"])


def test_ruin_ends_a_backtest():
    returns = market()
    returns.iloc[[125, 130]] = -0.4
    with pytest.warns(DataWarning, match=f"all wealth was lost on {DAYS[125]:%Y-%m-%d}"):
        result = run_backtest(returns, BacktestConfig("ew", budget=3.0))
    assert not result.weights.loc[DAYS[125] :].to_numpy().any() and not result.returns().loc[DAYS[126] :].any()
    measures = performance(result)
    assert measures["ruined"] == measures["max_drawdown"] == 1 and np.isnan(measures["sharpe"])
    assert "ruined" not in performance(result, end=str(DAYS[124].date()))


def test_a_shut_asset_keeps_its_weight_in_a_neutral_portfolio():
    returns = market()
    returns.iloc[130], returns.iloc[131:134] = [np.nan, -0.1], [np.nan, 0.0]
    config = BacktestConfig("mv", budget=0.0, min_weight=-1.0, max_weight=1.0, risk_aversion=20.0)
    np.testing.assert_allclose(run_backtest(returns, config).weights.loc[DAYS[130:134], "A"], 1 / 1.1)
