"""Is IPMO's annual return above two-stage's?"""

import itertools
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from ...ipmo import BacktestConfig, BacktestResult, welch_test
from ...ipmo.metrics import resampled_interval


def _varying(configs: Sequence[BacktestConfig]) -> list[str]:
    return [field.name for field in fields(BacktestConfig) if len({getattr(c, field.name) for c in configs}) > 1]


def _rivals(results: Sequence[BacktestResult]) -> list[tuple[list[BacktestResult], list[BacktestResult], list[str]]]:
    """The seeds of an IPMO setting, those of a two-stage one, and the settings that either strategy varies.

    Rivals agree on those. They may differ in the rest, which may have been tuned for each.
    """
    seeds: dict[BacktestConfig, list[BacktestResult]] = {}
    for result in results:
        seeds.setdefault(replace(result.config, seed=0), []).append(result)
    rivals = []
    for predictor in sorted({config.predictor for config in seeds}):
        repeated = [config for config, runs in seeds.items() if config.predictor == predictor and len(runs) > 1]
        sides = [[config for config in repeated if config.strategy == name] for name in ("ipmo", "two-stage")]
        varied = [name for side in sides for name in _varying(side)]
        for a, b in itertools.product(*sides):
            if all(getattr(a, name) == getattr(b, name) for name in varied):
                rivals.append((seeds[a], seeds[b], varied))
    return rivals


def significance_table(results: Sequence[BacktestResult], costs: Sequence[float]) -> pd.DataFrame:
    """The Welch test over the seeds, and an interval for the difference that also allows for the one history."""
    rows = []
    for cost, (*sides, varied) in itertools.product(dict.fromkeys([0.0, *costs]), _rivals(results)):
        config = sides[0][0].config
        annual = [np.array([result.returns(cost) * result.year for result in side]) for side in sides]
        moments = {}
        for suffix, returns in zip(("", "_two_stage"), annual, strict=True):
            means = returns.mean(axis=1)
            moments |= {f"mean{suffix}": means.mean(), f"std{suffix}": means.std(ddof=1), f"count{suffix}": len(means)}
        low, high = resampled_interval(annual[0], annual[1], block=config.timing.refit_every)
        rows.append(
            {"predictor": config.predictor, "cost_bps": cost, "horizon": config.horizon}
            | {name: getattr(config, name) for name in varied}
            | moments
            | welch_test(*moments.values())._asdict()
            | {"difference_low": low, "difference_high": high}
        )
    return pd.DataFrame(rows)
