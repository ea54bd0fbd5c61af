"""A synthetic market, so that no download is needed."""

import numpy as np
import pandas as pd

from ..portfolio.spec import MAX_ASSETS
from ..validation import require_count

_TAIL_DEGREES = 5
_SECTORS = 5


def _clustered_shocks(rng: np.random.Generator, days: int, count: int) -> np.ndarray:
    """GARCH(1, 1) series of unit variance with Student-t innovations: (days, count)."""
    shocks = rng.standard_t(_TAIL_DEGREES, (days, count)) * np.sqrt(1 - 2 / _TAIL_DEGREES)
    variance = np.ones(count)
    for day in range(days):
        shocks[day] *= np.sqrt(variance)
        variance = 0.03 + 0.07 * shocks[day] ** 2 + 0.90 * variance
    return shocks


def synthetic_returns(n_assets: int, days: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Draws daily returns from a market factor, five sectors and noise, with volatility clusters and fat tails.

    Args:
        n_assets, days: The size of the table.
        seed: Of the draw.

    Returns:
        A table of dates by assets. Volatilities run from about 0.7% to 2.3% a day.

    Raises:
        ValueError: A size is not a positive whole number, or is too large.

    Example:
        >>> synthetic_returns(2, days=5).columns.tolist()
        ['synthetic_000', 'synthetic_001']
    """
    n_assets = require_count("n_assets", n_assets, most=MAX_ASSETS)
    days = require_count("days", days)
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    volatility = np.exp(rng.uniform(np.log(0.007), np.log(0.023), n_assets))
    market = rng.uniform(0.35, 0.7, n_assets)
    sector = rng.uniform(0.2, 0.45, n_assets)
    factors = _clustered_shocks(rng, days, 1 + _SECTORS)
    standardised = (
        factors[:, :1] * market
        + factors[:, 1 + np.arange(n_assets) % _SECTORS] * sector
        + _clustered_shocks(rng, days, n_assets) * np.sqrt(1 - market**2 - sector**2)
    )
    return pd.DataFrame(
        np.maximum(volatility * (0.035 + standardised), -0.9),
        index=pd.bdate_range("2009-01-02", periods=days, name="date"),
        columns=[f"synthetic_{i:03d}" for i in range(n_assets)],
    )
