"""The quantities that are drawn against a size, and how fast each grows."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..paired.standings import BOTH_PASSES
from ..verdicts.verdict import Status
from .sweeps import Sweep
from .tables import groups

SMALLEST_ERROR = 1e-16
_LARGEST_ERROR = 1e3
_LEAST_MB = 0.1  # less is lost in the allocator's own movements
FITTED_SIZES = 3
"""An exponent is of the largest sizes alone, since a fixed cost hides the growth at the smallest."""
EPOCH = ("epoch",)

Values = Callable[[pd.DataFrame], Any]  # a series, with NaN where a cell has no value


class Measure(NamedTuple):
    label: str
    values: Values
    band: tuple[Values, Values] | None = None
    grows: bool = True
    """Whether an exponent means anything."""
    label_on_a_gpu: str | None = None

    def label_for(self, rows: pd.DataFrame) -> str:
        return self.label if all(rows["device"] == "cpu") else self.label_on_a_gpu or self.label


def _milliseconds(phases: Sequence[str], suffix: str, per_batch: bool, rows: pd.DataFrame) -> Any:
    seconds = rows.loc[:, [phase + suffix for phase in phases]].sum(axis=1, min_count=1)
    return 1e3 * seconds if per_batch else 1e3 * seconds / rows["windows"]


def time_of(phases: Sequence[str] = BOTH_PASSES, per_batch: bool = False) -> Measure:
    """The median, with a band between the quartiles."""
    median, low, high = (partial(_milliseconds, phases, suffix, per_batch) for suffix in ("_s", "_q25_s", "_q75_s"))
    return Measure(f"{' + '.join(phases)}, ms per {'batch' if per_batch else 'instance'}", median, (low, high))


def time_in(sweep: Sweep, phases: Sequence[str] = BOTH_PASSES) -> Measure:
    return time_of(phases, per_batch=sweep.column == "windows")


def _error(column: str, rows: pd.DataFrame) -> Any:
    return rows.loc[:, column].clip(SMALLEST_ERROR, _LARGEST_ERROR)


def _added_memory(rows: pd.DataFrame) -> Any:
    """The GPU's, for a cell on one. Records of releases before 0.3.0 have only the two peaks."""
    between_peaks = rows["peak_rss_mb"] - rows["baseline_rss_mb"]
    of_the_host = rows.loc[:, "added_rss_mb"].fillna(between_peaks)
    return of_the_host.where(rows["device"] == "cpu", rows["added_device_mb"]).clip(lower=_LEAST_MB)


GRADIENT_ERROR = Measure("relative gradient error", partial(_error, "gradient_error"), grows=False)
SOLUTION_ERROR = Measure("solution error", partial(_error, "weight_error"), grows=False)
MEMORY = Measure(
    "peak memory above the baseline, MB", _added_memory, label_on_a_gpu="GPU memory above the baseline, MB"
)


def fitted_cells(rows: pd.DataFrame, column: str, measure: Measure) -> pd.DataFrame:
    """The largest that are right, since a wrong answer may have been cheap for being wrong."""
    is_usable = (measure.values(rows) > 0) & (rows["status"] == Status.OK)
    return rows.loc[is_usable].sort_values(column).tail(FITTED_SIZES)


def exponent(rows: pd.DataFrame, column: str, measure: Measure) -> float:
    """Of one layer's cells: the measure grows as this power of the column. It is NaN with too few sizes."""
    fitted = fitted_cells(rows, column, measure)
    if len(set(fitted[column])) < FITTED_SIZES:
        return math.nan
    sizes = np.log(fitted[column].to_numpy(float))
    values = np.log(measure.values(fitted).to_numpy(float))
    return float(np.polyfit(sizes, values, 1)[0])


def growth(sweeps: Sequence[Sweep]) -> pd.DataFrame:
    """A row for each layer that was right at enough sizes of a problem."""
    found = []
    for sweep in sweeps:
        time = time_in(sweep)
        for title, rows in sweep.panels:
            for (layer,), own in groups(rows, ["layer"]):
                sizes = fitted_cells(own, sweep.column, time)[sweep.column]
                if len(set(sizes)) < FITTED_SIZES:
                    continue
                found.append(
                    {
                        "problem": title,
                        "layer": layer,
                        "fitted over": f"{sweep.label} {min(sizes):g} to {max(sizes):g}",
                        "exponent of time": round(exponent(own, sweep.column, time), 1),
                        "exponent of memory": round(exponent(own, sweep.column, MEMORY), 1),
                        "sizes finished": sum(own["forward_s"].notna()),
                        "sizes right": sum(own["status"] == Status.OK),
                    }
                )
    return pd.DataFrame(found)
