"""Records as the rows of a table, and summary.csv."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...problems.storage import write_csv
from ..plan.families import describe_problem, size_columns
from ..plan.identity import BLANK_PORTFOLIO, size_text
from ..verdicts.noise import is_noisy
from ..verdicts.verdict import Status
from .format_1 import upgraded_record
from .names import is_general
from .records import CONDITIONS, Record

Row = dict[str, Any]
VERDICT = "_verdict"
"""The column of `Verdict`s. No size has a name that begins so."""

_HEADLINE = ["forward_s", "backward_s", "epoch_s", "weight_error", "gradient_error", "peak_rss_mb"]
_LEADING = ["layer", "n_assets", "horizon", "turnover", "device", "windows", "status", *_HEADLINE, "reason"]
_QUARTILES = [f"{phase}_{quartile}_s" for phase in ("forward", "backward", "epoch") for quartile in ("q25", "q75")]
_MEASURES = [*_HEADLINE, *_QUARTILES, "baseline_rss_mb", "added_rss_mb", "added_device_mb", "gradient_error_median"]
_OF_TUNING = ["set_up", "untried_set_ups"]
_TAKEN = {
    *_MEASURES,
    *_OF_TUNING,
    *CONDITIONS,
    *"size status reason solver iterations residual converged general run noisy".split(),
}
_NOT_SUMMARISED = [VERDICT, *"sizes code samples versions convergence checks position variables_set habits".split()]


def size_column(name: str) -> str:
    return f"size_{name}" if name in _TAKEN else name


def as_row(columns: Mapping[str, Any]) -> Row:
    """`sizes` holds the family's sizes as pairs, and each is also a column, named `size_NAME` if NAME is taken."""
    problem = columns["problem"]
    sizes = columns["sizes"]
    named = {size_column(name): value for name, value in size_columns(problem, sizes).items()}
    return {**columns, "size": size_text(problem, sizes), **named, "sizes": tuple(sizes.items())}


def problem_of(row: Row) -> str:
    """A short name for the problem of a table's row."""
    return " ".join(describe_problem(row["problem"], dict(row["sizes"])))


def as_table(records: Sequence[Record]) -> pd.DataFrame:
    """One row a record, with every standard column present. Nested values keep their own columns."""
    rows = [as_row(record.columns) | {VERDICT: record.verdict, "noisy": is_noisy(record.columns)} for record in records]
    table = pd.DataFrame(rows)
    standard = [*_LEADING, "problem", "size", *_MEASURES, *BLANK_PORTFOLIO]
    table = table.reindex(columns=list(dict.fromkeys([*standard, *table.columns, *_OF_TUNING, "general"])))
    table[_OF_TUNING] = table[_OF_TUNING].astype(object).fillna("")
    table["general"] = table["general"].astype(object).where(table["general"].notna(), table["layer"].map(is_general))
    return table.astype(dict.fromkeys(_MEASURES, float) | {"general": bool}).copy()  # in one piece, or pandas warns


def summary_of(records: Sequence[Record]) -> pd.DataFrame:
    table = as_table(records)
    ranges = [name for name in table.columns if name.endswith(("_error_low", "_error_high"))]
    return table.drop(columns=[*_NOT_SUMMARISED, *ranges], errors="ignore")


def write_summary(folder: Path, records: Sequence[Record]) -> None:
    write_csv(folder / "summary.csv", summary_of(records))


def from_summary(row: Mapping[Any, Any]) -> Record:
    """A record, as far as its row of summary.csv has it."""
    columns = {"size": "", "reason": "", "checked": None, "commit": None}
    columns |= {name: value for name, value in row.items() if not pd.isna(value)}
    for name, blank in BLANK_PORTFOLIO.items():
        if columns.get(name) in (math.inf, -math.inf):
            columns[name] = None
        elif name in columns and type(blank) is int:  # a column with a gap is read as floats
            columns[name] = int(columns[name])
    return Record.from_stored(upgraded_record(columns))


def lacks_a_gradient_verdict(table: pd.DataFrame) -> pd.Series:
    """The cells that are ok for their solutions alone."""
    return table.loc[:, "gradient_error"].isna() & (table["status"] == Status.OK)


def statuses_in_words(table: pd.DataFrame) -> pd.Series:
    """An ok says what it does not cover."""
    has_gaps = (table["status"] == Status.OK) & (
        table.reindex(columns=["no_gradient"])["no_gradient"].astype(object).fillna("") != ""
    )
    words = table.loc[:, "status"].mask(has_gaps, "ok, gradient partly judged")
    return words.mask(lacks_a_gradient_verdict(table), "ok, gradient not judged")
