"""Problem instances cut from a history of returns: 120 days in, H days out."""

import hashlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..market.magnitudes import require_returns
from ..market.synthetic import synthetic_returns
from ..validation import require_count
from .factors import FactorCovariance
from .spec import ProblemSpec

LOOKBACK = 120
COVARIANCE_DAYS = 20
COVARIANCE_DECAY = 0.94
RIDGE = 1e-6
FORECAST_NOISE = 0.1  # in standard deviations of the asset's return
LEAST_OPEN_SHARE = 0.5  # of a window's rows, on which an asset must have a return
MAX_BATCH_ENTRIES = 10**9
FORECASTS = {"noisy": (1.0, 1.0), "weak": (0.02, 0.02), "persistent": (1.0, 0.0)}  # multiples of the mean and the noise
Estimate: TypeAlias = Any  # a covariance as an array, (..., N, N), or a FactorCovariance of arrays


@dataclass(frozen=True)
class Windows:
    """B instances of a portfolio, as float64 arrays. `make_windows` makes them.

    Args:
        history: (B, 120, N), the returns known at the decision.
        future: (B, H, N), the returns that followed.
        forecast: (B, H, N), the history's mean plus noise.
        covariance: (B, N, N), or in factors.
        holdings: (B, N), equal shares of the budget.
        cotangent: (B, H, N), standard normal. Gradients are those of sum(cotangent * weights).

    Example:
        >>> make_windows(ProblemSpec(3, 2), 4).take(slice(2)).holdings.shape
        (2, 3)
    """

    history: np.ndarray
    future: np.ndarray
    forecast: np.ndarray
    covariance: Estimate
    holdings: np.ndarray
    cotangent: np.ndarray

    def take(self, members: slice) -> "Windows":
        def part(value: Estimate) -> Estimate:
            return FactorCovariance(*map(part, value)) if isinstance(value, FactorCovariance) else value[members].copy()

        return Windows(*map(part, vars(self).values()))


def ewma_covariance(history: np.ndarray) -> np.ndarray:
    """Exponentially weighted covariance of the last 20 rows of (..., days, N), plus a ridge."""
    recent = history[..., -COVARIANCE_DAYS:, :]
    weight = COVARIANCE_DECAY ** np.arange(recent.shape[-2])[::-1, None]
    weight /= weight.sum()
    deviations = (recent - (weight * recent).sum(-2, keepdims=True)) * np.sqrt(weight)
    return deviations.swapaxes(-1, -2) @ deviations + RIDGE * np.eye(history.shape[-1])


def factor_covariance(history: np.ndarray, factors: int) -> FactorCovariance:
    """The first principal components of (..., days, N), and the variance that they leave, plus a ridge."""
    deviations = (history - history.mean(-2, keepdims=True)) / np.sqrt(history.shape[-2] - 1)
    mixes = np.linalg.eigh(deviations @ deviations.swapaxes(-1, -2))[1][..., ::-1][..., :factors]  # over the days
    loadings: Any = deviations.swapaxes(-1, -2) @ mixes
    return FactorCovariance(loadings, ((deviations**2).sum(-2) - (loadings**2).sum(-1)).clip(min=0) + RIDGE)


def estimate_covariance(history: np.ndarray, factors: int) -> Estimate:
    """In factors, or dense if there are none."""
    return factor_covariance(history, factors) if factors else ewma_covariance(history)


def check_batch_size(spec: ProblemSpec, count: int, factors: int = 0) -> None:
    """Refuse a batch whose inputs alone would take over 8 GB."""
    n = spec.n_assets
    width = require_count("factors", factors, least=0, most=LOOKBACK) or spec.n_assets
    if require_count("windows", count) * n * (LOOKBACK + 3 * spec.horizon + width) > MAX_BATCH_ENTRIES:
        raise ValueError(f"{count:,} windows of N={n}, H={spec.horizon} need over 8 GB; ask for fewer windows")


def usable_starts(spec: ProblemSpec, returns: pd.DataFrame) -> np.ndarray:
    """The rows where a window over the first N columns can start: each is listed, and open on half its days."""
    if returns.shape[1] < spec.n_assets:
        raise ValueError(f"the data has {returns.shape[1]} assets, and {spec.n_assets} were asked for")
    length = LOOKBACK + spec.horizon
    known = np.isfinite(returns.iloc[:, : spec.n_assets].to_numpy(float))
    starts = np.arange(len(known) - length + 1)
    if len(starts) and not known.all():
        counts = np.vstack([np.zeros(spec.n_assets), np.cumsum(known, axis=0)])
        listed = (counts[starts + 1] > 0) & (counts[starts + length - 1] < counts[-1])
        starts = starts[(listed & (counts[starts + length] - counts[starts] >= LEAST_OPEN_SHARE * length)).all(axis=1)]
    if len(starts) == 0:
        days = known.sum(axis=0)
        sparsest = "" if known.all() else f"; {returns.columns[days.argmin()]} has only {days.min()}"
        raise ValueError(
            f"horizon {spec.horizon} needs {length} consecutive rows in which each of the first {spec.n_assets} "
            f"assets is listed, and has a return on half; the data has {len(returns)} rows{sparsest}"
        )
    return starts


def synthetic_history(spec: ProblemSpec, seed: int) -> pd.DataFrame:
    """A synthetic market long enough for a spec's windows."""
    return synthetic_returns(spec.n_assets, max(4000, 2 * LOOKBACK + spec.horizon), seed)


def make_windows(
    spec: ProblemSpec,
    count: int,
    returns: pd.DataFrame | None = None,
    seed: int = 0,
    *,
    factors: int = 0,
    forecasts: str = "noisy",
) -> Windows:
    """Cuts instances of a portfolio from a market, at seeded random dates.

    Args:
        spec: The problem.
        count: How many.
        returns: Dates by assets, of which the first N are used. By default, the synthetic market.
        seed: Of the dates and the noise.
        factors: Of the covariance. With 0 it is dense.
        forecasts: "noisy", "weak" (times 0.02) or "persistent" (the history's mean).

    Returns:
        The `Windows`.

    Raises:
        ValueError: A setting is bad, or the returns have too few assets or days.

    Example:
        >>> make_windows(ProblemSpec(3, 2), 4).forecast.shape
        (4, 2, 3)
    """
    check_batch_size(spec, count, factors)
    if forecasts not in FORECASTS:
        raise ValueError(f"forecasts must be one of {', '.join(FORECASTS)}, got {forecasts!r}")
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    return _windows(spec, _cut(spec, count, returns, rng, seed), rng, factors, forecasts)


def _cut(
    spec: ProblemSpec, count: int, returns: pd.DataFrame | None, rng: np.random.Generator, seed: int
) -> np.ndarray:
    """(count, 120 + H, N) returns."""
    if returns is None:
        returns = synthetic_history(spec, seed)
    starts = usable_starts(spec, returns)
    require_returns(returns.iloc[:, : spec.n_assets])
    # Drawn as fractions of the history, so that every horizon sees about the same dates.
    chosen = starts[(rng.random(count) * len(starts)).astype(int)]
    cut = returns.iloc[:, : spec.n_assets].to_numpy(float)[chosen[:, None] + np.arange(LOOKBACK + spec.horizon)]
    return np.where(np.isfinite(cut), cut, 0.0)  # a shut market moves nothing, and the next return has the whole move


def _windows(spec: ProblemSpec, cut: np.ndarray, rng: np.random.Generator, factors: int, forecasts: str) -> Windows:
    count, _, n = cut.shape
    history = np.ascontiguousarray(cut[:, :LOOKBACK])
    future = np.ascontiguousarray(cut[:, LOOKBACK:])
    noise = FORECAST_NOISE * history.std(axis=1, keepdims=True) * rng.standard_normal(future.shape)
    of_mean, of_noise = FORECASTS[forecasts]
    return Windows(
        history=history,
        future=future,
        forecast=of_mean * history.mean(axis=1, keepdims=True) + of_noise * noise,
        covariance=estimate_covariance(history, factors),
        holdings=np.full((count, n), spec.budget / n),
        cotangent=rng.standard_normal(future.shape),
    )


def consecutive_windows(
    spec: ProblemSpec, count: int, returns: pd.DataFrame | None, seed: int, factors: int
) -> Windows:
    """As `make_windows`, but a day apart from a seeded random date, as a backtest trains on them."""
    longer = ProblemSpec(spec.n_assets, spec.horizon + count - 1)
    (days,) = _cut(longer, 1, returns, np.random.default_rng(seed), seed)
    cut = days[np.arange(count)[:, None] + np.arange(LOOKBACK + spec.horizon)]
    return _windows(spec, cut, np.random.default_rng(seed), factors, "noisy")


def fingerprint(table: pd.DataFrame) -> str:
    """A hash of a table's dates, names and values."""
    digest = hashlib.sha256(np.ascontiguousarray(table.to_numpy(float)).tobytes())
    digest.update(repr(([str(date) for date in table.index], [str(name) for name in table.columns])).encode())
    return digest.hexdigest()[:16]
