"""Problem instances cut from a history of returns: 120 days in, H days out."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..market.synthetic import synthetic_returns
from ..validation import require_count
from .spec import ProblemSpec

LOOKBACK = 120
COVARIANCE_DAYS = 20
COVARIANCE_DECAY = 0.94
RIDGE = 1e-6
FORECAST_NOISE = 0.1  # in standard deviations of the asset's return
MAX_BATCH_ENTRIES = 10**9


@dataclass(frozen=True)
class Windows:
    """B instances, as float64 arrays."""

    history: np.ndarray  # (B, 120, N): the returns known at the decision
    future: np.ndarray  # (B, H, N): the returns that followed
    forecast: np.ndarray  # (B, H, N): the history's mean plus noise
    covariance: np.ndarray  # (B, N, N)
    holdings: np.ndarray  # (B, N): equal weights
    cotangent: np.ndarray  # (B, H, N): standard normal; gradients are those of sum(cotangent * weights)


def ewma_covariance(history: np.ndarray) -> np.ndarray:
    """Exponentially weighted covariance of the last 20 rows of (..., days, N), plus a ridge."""
    recent = history[..., -COVARIANCE_DAYS:, :]
    weight = COVARIANCE_DECAY ** np.arange(recent.shape[-2])[::-1, None]
    weight /= weight.sum()
    deviations = (recent - (weight * recent).sum(-2, keepdims=True)) * np.sqrt(weight)
    return deviations.swapaxes(-1, -2) @ deviations + RIDGE * np.eye(history.shape[-1])


def check_batch_size(spec: ProblemSpec, count: int) -> None:
    """Refuse a batch whose inputs alone would take over 8 GB."""
    n = spec.n_assets
    if require_count("windows", count) * n * (LOOKBACK + 3 * spec.horizon + n) > MAX_BATCH_ENTRIES:
        raise ValueError(f"{count:,} windows of N={n}, H={spec.horizon} need over 8 GB; ask for fewer windows")


def usable_starts(spec: ProblemSpec, returns: pd.DataFrame) -> np.ndarray:
    """The rows at which a window over the first N columns can start without meeting a gap."""
    if returns.shape[1] < spec.n_assets:
        raise ValueError(f"the data has {returns.shape[1]} assets, and {spec.n_assets} were asked for")
    length = LOOKBACK + spec.horizon
    broken = ~np.isfinite(returns.iloc[:, : spec.n_assets].to_numpy(float)).all(axis=1)
    gaps = np.concatenate([[0], np.cumsum(broken)])
    starts = np.flatnonzero(gaps[length:] == gaps[: max(len(gaps) - length, 0)])
    if len(starts) == 0:
        raise ValueError(
            f"horizon {spec.horizon} needs {length} consecutive returns of the first {spec.n_assets} assets; "
            f"the data has {len(returns)} rows, {broken.sum()} of them with gaps"
        )
    return starts


def synthetic_history(spec: ProblemSpec, seed: int) -> pd.DataFrame:
    """A synthetic market long enough for a spec's windows."""
    return synthetic_returns(spec.n_assets, max(4000, 2 * LOOKBACK + spec.horizon), seed)


def make_windows(spec: ProblemSpec, count: int, returns: pd.DataFrame | None = None, seed: int = 0) -> Windows:
    """`count` windows at seeded random dates of `returns` (its first N columns) or of the synthetic market."""
    check_batch_size(spec, count)
    n, length = spec.n_assets, LOOKBACK + spec.horizon
    if returns is None:
        returns = synthetic_history(spec, seed)
    starts = usable_starts(spec, returns)
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    # Drawn as fractions of the history, so that every horizon sees about the same dates.
    chosen = starts[(rng.random(count) * len(starts)).astype(int)]
    cut = returns.iloc[:, :n].to_numpy(float)[chosen[:, None] + np.arange(length)]
    history, future = np.ascontiguousarray(cut[:, :LOOKBACK]), np.ascontiguousarray(cut[:, LOOKBACK:])
    noise = FORECAST_NOISE * history.std(axis=1, keepdims=True) * rng.standard_normal(future.shape)
    return Windows(
        history=history,
        future=future,
        forecast=history.mean(axis=1, keepdims=True) + noise,
        covariance=ewma_covariance(history),
        holdings=np.full((count, n), 1 / n),
        cotangent=rng.standard_normal(future.shape),
    )


def fingerprint(table: pd.DataFrame) -> str:
    """A hash of a table's dates, names and values."""
    digest = hashlib.sha256(np.ascontiguousarray(table.to_numpy(float)).tobytes())
    digest.update(repr(([str(date) for date in table.index], [str(name) for name in table.columns])).encode())
    return digest.hexdigest()[:16]
