"""Stored records, one file a cell, and the table made from them."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from ..problems.storage import read_json, write_csv, write_json
from .cell import Cell

Record = dict[str, Any]
_FORMAT = "layerbench-record"

_HEADLINE = ["forward_s", "backward_s", "epoch_s", "weight_error", "gradient_error", "peak_rss_mb"]
LEADING_COLUMNS = ["layer", "n_assets", "horizon", "turnover", "device", "windows", "status", *_HEADLINE, "reason"]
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


def record_path(folder: Path, cell: Cell) -> Path:
    return folder / "records" / f"{cell.key}.json"


def write_record(folder: Path, cell: Cell, record: Record) -> None:
    write_json(record_path(folder, cell), _FORMAT, record)


def read_record(path: Path) -> Record:
    record = read_json(path, _FORMAT)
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
    return table.astype(dict.fromkeys(_MEASURES, float))


def write_summary(folder: Path, records: list[Record]) -> None:
    nested = ["samples", "versions", "convergence", "checks", "position"]
    write_csv(folder / "summary.csv", as_table(records).drop(columns=nested, errors="ignore"))
