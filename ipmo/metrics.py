"""Performance measures, the paper's rule for choosing hyperparameters, and its significance test."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .result import BacktestResult


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.nan


def performance(
    result: BacktestResult, cost_bps: float = 0.0, start: str | None = None, end: str | None = None
) -> dict[str, float]:
    """Measures a backtest as the paper's table does.

    Args:
        result: The backtest.
        cost_bps: A one-way cost on turnover, in basis points.
        start, end: Only the periods that end between these dates count.

    Returns:
        The measures by name. The annual return is the mean times the periods in a year, Sharpe is return over
        volatility, drawdowns are positive, and turnover is the mean of sum |trade| a period. After ruin no period
        counts, the drawdown is 1, the ratios are NaN, and there is one more entry: `ruined`, which is 1.

    Raises:
        ValueError: No period ends between the dates.

    Example:
        >>> performance(run_backtest(synthetic_returns(2, 400), BacktestConfig("ew")))["volatility"] > 0
        True
    """
    returns = result.returns(cost_bps).loc[start:end].to_numpy()
    if len(returns) == 0:
        raise ValueError(f"the backtest has no period from {start} to {end}")
    ledger = result.ledger.loc[start:end]
    year = result.year
    ruin = result.ruin(cost_bps)
    is_ruined = ruin is not None and ruin <= ledger.index[-1]
    if is_ruined:
        count = max(len(ledger.loc[:ruin]), 1)
        returns = returns[:count]
        ledger = ledger.iloc[:count]
    wealth = np.cumprod(1 + returns)
    drawdown = 1 - wealth / np.maximum.accumulate(np.maximum(wealth, 1.0))
    annual = float(returns.mean() * year)
    volatility = float(returns.std(ddof=1) * math.sqrt(year)) if len(returns) > 1 else math.nan
    ratios = ("sharpe", "calmar", "return_over_avg_drawdown")
    ruined = {"max_drawdown": 1.0, **dict.fromkeys(ratios, math.nan), "ruined": 1.0} if is_ruined else {}
    return {
        "annual_return": annual,
        "volatility": volatility,
        "sharpe": _ratio(annual, volatility),
        "max_drawdown": float(drawdown.max()),
        "calmar": _ratio(annual, float(drawdown.max())),
        "return_over_avg_drawdown": _ratio(annual, float(drawdown.mean())),
        "turnover": float(ledger["turnover"].mean()),
        "mse": float(ledger["squared_error"].mean()),
    } | ruined


def select_by_paper_rule(candidates: pd.DataFrame, best: int = 10) -> pd.Series:
    """Chooses among tuned settings as the paper does.

    Args:
        candidates: A table with the columns `sharpe` and `turnover`.
        best: How many of those with the highest Sharpe ratio are considered.

    Returns:
        The row with the lowest turnover among those.

    Raises:
        ValueError: No row has a Sharpe ratio.

    Example:
        >>> candidates = pd.DataFrame({"sharpe": [1.0, 0.9, 0.1], "turnover": [0.3, 0.2, 0.1]})
        >>> int(select_by_paper_rule(candidates, best=2).name)
        1
    """
    ranked = candidates.dropna(subset=["sharpe"]).nlargest(best, "sharpe")
    if ranked.empty:
        raise ValueError("no candidate has a Sharpe ratio")
    return ranked.nsmallest(1, "turnover").iloc[0]


class Welch(NamedTuple):
    t: float
    p_value: float


def welch_test(mean_a: float, std_a: float, count_a: int, mean_b: float, std_b: float, count_b: int) -> Welch:
    """Tests whether a's mean exceeds b's, by Welch's one-sided test.

    Args:
        mean_a, std_a, count_a: The mean, the standard deviation and the size of the first sample.
        mean_b, std_b, count_b: Those of the second.

    Returns:
        `t` and `p_value`.

    Raises:
        ValueError: A sample has fewer than two runs.

    Example:
        >>> welch_test(1.0, 0.2, 10, 1.0, 0.3, 10)
        Welch(t=0.0, p_value=0.5)
    """
    from scipy import stats

    if min(count_a, count_b) < 2:
        raise ValueError("the Welch test needs at least two runs on each side")
    t, p_value = stats.ttest_ind_from_stats(
        mean_a, std_a, count_a, mean_b, std_b, count_b, equal_var=False, alternative="greater"
    )
    return Welch(float(t), float(p_value))


def weighted_mean(shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(draws, seeds), from each period's share of a draw (draws, periods) and `values` (seeds, periods)."""
    return shares @ values.T


def weighted_sharpe(shares: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """As `weighted_mean`, over the deviation. It is NaN where the returns never vary."""
    moves = returns - returns[:, :1]
    variance = weighted_mean(shares, moves**2) - weighted_mean(shares, moves) ** 2
    return weighted_mean(shares, returns) / np.sqrt(np.where(variance > 0, variance, np.nan))


def resampled_interval(
    a: np.ndarray,
    b: np.ndarray,
    block: int,
    draws: int = 4000,
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray] = weighted_mean,
) -> tuple[float, float]:
    """A 95% interval for a's `measure` less b's, each a mean over the seeds. Both are (seeds, periods).

    Each draw resamples the seeds of each side, and for both the same circular blocks of periods.
    """
    rng = np.random.default_rng(0)
    periods = a.shape[1]
    block = min(block, max(periods // 10, 1))  # a few long blocks would leave little to vary
    starts = rng.integers(periods, size=(draws, -(-periods // block), 1))
    chosen = (starts + np.arange(block)).reshape(draws, -1)[:, :periods] % periods
    shares = np.array([np.bincount(row, minlength=periods) for row in chosen]) / periods
    first, second = (
        np.take_along_axis(measure(shares, side), rng.integers(len(side), size=(draws, len(side))), 1).mean(axis=1)
        for side in (a, b)
    )
    low, high = np.quantile(first - second, (0.025, 0.975))
    return float(low), float(high)
