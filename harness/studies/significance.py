"""Is IPMO's annual return above two-stage's?"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...ipmo import BacktestConfig, BacktestResult, welch_test
from ...ipmo.metrics import resampled_interval


def _rivals(results: Sequence[BacktestResult]) -> list[tuple[list[BacktestResult], list[BacktestResult]]]:
    """The seeds of an IPMO setting beside those of a two-stage one. Among several, only like meets like."""
    seeds: dict[BacktestConfig, list[BacktestResult]] = {}
    for result in results:
        seeds.setdefault(replace(result.config, seed=0), []).append(result)
    pairs = []
    for predictor in sorted({config.predictor for config in seeds}):
        repeated = [config for config, runs in seeds.items() if config.predictor == predictor and len(runs) > 1]
        sides = ([config for config in repeated if config.strategy == name] for name in ("ipmo", "two-stage"))
        found = list(itertools.product(*sides))
        pairs += [(a, b) for a, b in found if len(found) == 1 or replace(a, strategy=b.strategy) == b]
    return [(seeds[a], seeds[b]) for a, b in pairs]


def significance_table(results: Sequence[BacktestResult], costs: Sequence[float]) -> pd.DataFrame:
    """The Welch test over the seeds, and an interval for the difference that also allows for the one history."""
    rows = []
    for cost, sides in itertools.product(dict.fromkeys([0.0, *costs]), _rivals(results)):
        config = sides[0][0].config
        annual = [np.array([result.returns(cost) * result.year for result in side]) for side in sides]
        moments = {}
        for suffix, returns in zip(("", "_two_stage"), annual, strict=True):
            means = returns.mean(axis=1)
            moments |= {f"mean{suffix}": means.mean(), f"std{suffix}": means.std(ddof=1), f"count{suffix}": len(means)}
        low, high = resampled_interval(annual[0], annual[1], block=config.timing.refit_every)
        rows.append(
            {"predictor": config.predictor, "cost_bps": cost, "horizon": config.horizon}
            | moments
            | welch_test(*moments.values())._asdict()
            | {"difference_low": low, "difference_high": high}
        )
    return pd.DataFrame(rows)
