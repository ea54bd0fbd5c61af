"""Random problems over the paper's parameter ranges."""

import functools

import numpy as np
import pandas as pd
import torch

from ...problems import ProblemSpec, make_windows, synthetic_returns
from ...problems.portfolio.spec import TURNOVER_MODELS
from .subject import Case

_HORIZONS = (1, 2, 3, 4, 5, 10, 20, 50, 100, 150)
_ORACLE_ENTRIES = 1050  # larger problems are judged by their optimality gap alone


@functools.cache
def _market(n_assets: int) -> pd.DataFrame:
    return synthetic_returns(n_assets)


def random_case(seed: int, markets: list[pd.DataFrame]) -> Case:
    """One instance with 7 or 100 assets. Risk aversion and smoothing, which the paper leaves open, range widely."""
    rng = np.random.default_rng(seed)
    n = 7 if rng.random() < 0.75 else 100
    risk_aversion, penalty, smoothing = 10 ** rng.uniform((0, -4, -8), (3, -2, -4))
    turnover = TURNOVER_MODELS[int(rng.random() < 0.25)]
    spec = ProblemSpec(n, int(rng.choice(_HORIZONS)), risk_aversion, penalty, turnover, smoothing)
    wide_enough = [returns for returns in markets if returns.shape[1] >= n] or [_market(n)]
    windows = make_windows(spec, 1, min(wide_enough, key=lambda returns: returns.shape[1]), seed)
    mean = windows.history.mean(axis=1, keepdims=True)
    forecast = mean + (windows.forecast - mean) * rng.choice((0, 0.1, 1, 1, 5))
    starts = (windows.holdings[0], np.zeros(n), np.eye(n)[rng.integers(n)], rng.dirichlet(np.full(n, 0.3)))
    arrays = (forecast, windows.covariance, starts[rng.integers(len(starts))][None], windows.cotangent)
    return Case(spec, *map(torch.from_numpy, arrays))


def suits_the_oracle(case: Case) -> bool:
    return case.spec.horizon * case.spec.n_assets <= _ORACLE_ENTRIES
