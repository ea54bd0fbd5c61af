"""What a race shows: each layer's final regret and time to the target, with intervals over the seeds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..paired.intervals import Interval, interval, margin_of_mean
from ..verdicts.verdict import Status
from .loop import TWO_STAGE


class Estimate(NamedTuple):
    """A mean over the seeds, and its 95% interval. One seed leaves that unbounded."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: pd.Series) -> "Estimate":
        if values.empty:
            return cls(math.nan, math.nan, math.nan)
        mean = float(values.mean())
        margin = margin_of_mean(values.tolist())
        return cls(mean, mean - margin, mean + margin)


def _seconds_to(target: float, points: pd.DataFrame) -> float:
    reached = points.loc[(points["regret"] <= target) & (points["epoch"] > 0), "seconds"]
    return float(reached.iloc[0]) if len(reached) else math.inf


@dataclass(frozen=True)
class Showing:
    """One layer's trainings on one problem."""

    layer: str
    trainings: pd.DataFrame
    """By their seeds."""

    @cached_property
    def curves(self) -> dict[int, pd.DataFrame]:
        return {seed: points for seed, points in self.trainings["points"].to_dict().items() if len(points)}

    @property
    def failures(self) -> pd.DataFrame:
        return self.trainings.loc[self.trainings["status"] != Status.OK]

    def last(self, column: str) -> pd.Series:
        """A training that failed counts with the model that it had reached."""
        return pd.Series({seed: points[column].iloc[-1] for seed, points in self.curves.items()}, dtype=float).dropna()

    @cached_property
    def seconds_to_target(self) -> pd.Series:
        """It is infinite for a seed that never got there."""
        return pd.Series(map(_seconds_to, self.trainings["target"], self.trainings["points"]), self.trainings.index)

    @property
    def misses(self) -> int:
        return int(np.isinf(self.seconds_to_target).sum())

    @property
    def other_load(self) -> float:
        return float(np.mean(self.trainings["other_load"]))

    @property
    def time_to_target(self) -> Estimate | None:
        """The geometric mean, if every seed got there."""
        if self.misses:
            return None
        return Estimate(*np.exp(Estimate.of(self.seconds_to_target.map(math.log))))

    @property
    def gradient_errors(self) -> pd.Series:
        """At each checkpoint where it was judged."""
        return pd.concat(self.trainings["points"].tolist()).loc[:, "gradient_error"].dropna()

    def regret_over(self, other: "Showing") -> Estimate:
        """Seed for seed."""
        return Estimate.of((self.last("regret") - other.last("regret")).dropna())

    def time_over(self, other: "Showing", comparisons: int = 1) -> Interval:
        """Seed for seed. Both must always reach the target."""
        ratios = (self.seconds_to_target / other.seconds_to_target).dropna()
        return interval(ratios.map(math.log).tolist(), comparisons, max(self.other_load, other.other_load))


@dataclass(frozen=True)
class Result:
    """Of the layers on one problem."""

    title: str
    showings: list[Showing]

    @property
    def facts(self) -> dict[str, Any]:
        """Those that all its trainings share."""
        return self.showings[0].trainings.iloc[0].to_dict()

    def was_cut_short(self, showing: Showing) -> bool:
        """Whether the clock or a failure left it fewer epochs than another had."""
        most = max(other.last("epoch").max() for other in self.showings if other.curves)
        return bool((showing.last("epoch") < most).any())

    @property
    def baseline(self) -> Showing | None:
        return next((showing for showing in self.showings if showing.layer == TWO_STAGE), None)

    @property
    def finishers(self) -> list[Showing]:
        """The layers that always reach the target, the soonest first. Two-stage training is no layer."""
        layers = [showing for showing in self.showings if showing.layer != TWO_STAGE and not showing.misses]
        return sorted(layers, key=lambda showing: showing.time_to_target or ())


def results(trainings: pd.DataFrame) -> Iterator[Result]:
    for title, rows in trainings.groupby("race", sort=False):
        by_layer = rows.groupby("layer", sort=False)
        yield Result(str(title), [Showing(str(layer), own.set_index("training_seed")) for layer, own in by_layer])
