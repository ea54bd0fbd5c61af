"""Stored records, one file a cell, and the table made from them."""

import math
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from ...layers.registry import BUILT_IN, plain_name
from ...problems.storage import read_json, write_csv, write_json
from ..plan.cell import LATER_DEFAULTS, PORTFOLIO, PORTFOLIO_FIELDS, Cell

Record = dict[str, Any]
_FORMAT = "layerbench-record"

_HEADLINE = ["forward_s", "backward_s", "epoch_s", "weight_error", "gradient_error", "peak_rss_mb"]
LEADING_COLUMNS = [
    "layer",
    "n_assets",
    "horizon",
    "turnover",
    "device",
    "windows",
    "status",
    *_HEADLINE,
    "reason",
    "problem",
    "size",
]
_MEASURES = [
    *_HEADLINE,
    *(f"{phase}_{quartile}_s" for phase in ("forward", "backward", "epoch") for quartile in ("q25", "q75")),
    *("baseline_rss_mb", "gradient_error_median"),
]
# What makes two cells the same problem under the same conditions, whatever the layer.
CONDITIONS = [field.name for field in fields(Cell) if field.name not in ("layer", "checked")] + [
    "data",
    "data_hash",
    "hardware",
]


def is_peer(layer: str) -> bool:
    """Whether a layer is a rival to ours. A peer on our own forward solver is none."""
    return plain_name(layer) not in ("mdfp", "kkt", "mdfp-paper") and not re.search("@(structured|torch)", layer)


def describe_problem(row: Record) -> str:
    """A short name for a record's problem, with the settings that are not the defaults."""
    if row["problem"] != PORTFOLIO:
        return f"{row['problem']} {row['size']}".strip()
    plain = {field.name: field.default for field in fields(Cell)}
    unusual = [
        name
        for name in PORTFOLIO_FIELDS[3:]
        if row[name] != plain[name] and not (name == "max_weight" and row[name] == math.inf)
    ]
    settings = [f"{name}={row[name]:g}" if isinstance(row[name], float) else f"{name}={row[name]}" for name in unusual]
    return " ".join([f"N={row['n_assets']} H={row['horizon']} {row['turnover']}", *settings])


def record_path(folder: Path, cell: Cell) -> Path:
    return folder / "records" / f"{cell.key}.json"


def write_record(folder: Path, cell: Cell, record: Record) -> None:
    write_json(record_path(folder, cell), _FORMAT, record)


def read_record(path: Path) -> Record:
    record = LATER_DEFAULTS | read_json(path, _FORMAT)
    if missing := [name for name in ("layer", "status", *CONDITIONS) if name not in record]:
        raise ValueError(f"{path} is damaged (it lacks {missing[0]}); delete it to have it made again")
    return record


def read_records(folder: Path) -> list[Record]:
    records = [read_record(path) for path in sorted((folder / "records").glob("*.json"))]
    return sorted(records, key=lambda record: record.get("position", 0))


def as_table(records: list[Record]) -> pd.DataFrame:
    """One row a record, with every standard column present. Nested values keep their own columns."""
    table = pd.DataFrame(records)
    table = table.reindex(columns=list(dict.fromkeys([*LEADING_COLUMNS, *_MEASURES, *table.columns])))
    # The first release did not record whether a layer is general; all its peers were.
    assumed = table["layer"].map(lambda layer: is_peer(layer) and plain_name(layer) in BUILT_IN)
    table["general"] = table.reindex(columns=["general"])["general"].where(lambda known: known.notna(), assumed)
    return with_bounds(table).astype(dict.fromkeys(_MEASURES, float) | {"general": bool})


def with_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """JSON has no infinity, so an absent bound is stored as null."""
    return table.astype({"min_weight": float, "max_weight": float}).fillna(
        {"min_weight": -math.inf, "max_weight": math.inf}
    )


def blank_for_general(table: pd.DataFrame, problems: pd.Series) -> pd.DataFrame:
    """Empty the columns that describe a portfolio, in the rows of other problems."""
    if (general := problems != PORTFOLIO).any():
        table = table.astype({name: object for name in PORTFOLIO_FIELDS if name in table})
        table.loc[general, [name for name in PORTFOLIO_FIELDS if name in table]] = None
    return table


def write_summary(folder: Path, records: list[Record]) -> None:
    nested = ["samples", "versions", "convergence", "checks", "position", "variables_set", "habits"]
    table = as_table(records).drop(columns=nested, errors="ignore")
    write_csv(folder / "summary.csv", blank_for_general(table, table.loc[:, "problem"]))
