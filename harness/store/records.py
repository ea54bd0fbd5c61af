"""Stored records, one file a cell, and the table made from them."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ...compat.records import BLANK_PORTFOLIO, was_general, with_sizes
from ...layers.registry import BUILT_IN, DEFAULTS_SUFFIX, plain_name
from ...problems.storage import read_json, write_csv, write_json
from ..plan.cell import RUN_FIELDS, WARM_SUFFIX, Cell
from ..plan.families import describe_problem, size_columns

Record = dict[str, Any]
_FORMAT = "layerbench-record"

_HEADLINE = ["forward_s", "backward_s", "epoch_s", "weight_error", "gradient_error", "peak_rss_mb"]
_LEADING = ["layer", "n_assets", "horizon", "turnover", "device", "windows", "status", *_HEADLINE, "reason"]
_MEASURES = [
    *_HEADLINE,
    *(f"{phase}_{quartile}_s" for phase in ("forward", "backward", "epoch") for quartile in ("q25", "q75")),
    *("baseline_rss_mb", "gradient_error_median"),
]
# What makes two cells the same problem under the same conditions, whatever the layer.
CONDITIONS = [
    *(name for name in RUN_FIELDS if name not in ("layer", "checked")),
    "sizes",
    "data",
    "data_hash",
    "hardware",
]


def unlabelled(layer: str) -> str:
    """Without the run that a report adds to tell repeats apart."""
    return layer.partition(" [")[0]


def is_peer(layer: str) -> bool:
    """Whether a layer is a rival to ours. A peer on our own forward solver is none."""
    return plain_name(unlabelled(layer)) not in ("mdfp", "kkt", "mdfp-paper") and not re.search(
        "@(structured|torch)", layer
    )


def is_rival(other: str, layer: str) -> bool:
    """Our own layers are no rivals to each other, and nor are two set-ups of one layer."""
    differs = plain_name(unlabelled(other)) != plain_name(unlabelled(layer))
    return differs and (is_peer(other) or is_peer(layer)) and not other.endswith(WARM_SUFFIX)


def shown_name(layer: str) -> str:
    """A peer runs in our tuned set-up unless its name ends in +defaults, and the reader is told so."""
    is_tuned = plain_name(unlabelled(layer)) in BUILT_IN and is_peer(layer) and DEFAULTS_SUFFIX not in layer
    return f"{layer} (tuned)" if is_tuned else layer


def problem_of(row: Mapping[str, Any]) -> str:
    """A short name for the problem of a table's row."""
    return " ".join(describe_problem(row["problem"], dict(row["sizes"])))


def record_path(folder: Path, cell: Cell) -> Path:
    return folder / "records" / f"{cell.key}.json"


def write_record(folder: Path, cell: Cell, record: Record) -> None:
    write_json(record_path(folder, cell), _FORMAT, record)


def read_record(path: Path) -> Record:
    record = read_json(path, _FORMAT)
    if missing := [name for name in ("layer", "status", *CONDITIONS) if name not in with_sizes(record)]:
        raise ValueError(f"{path} is damaged (it lacks {missing[0]}); delete it to have it made again")
    return record


def read_records(folder: Path) -> list[Record]:
    records = [read_record(path) for path in sorted((folder / "records").glob("*.json"))]
    return sorted(records, key=lambda record: record.get("position", 0))


def as_row(record: Record) -> Record:
    """`sizes` holds the family's sizes as pairs, and each is also a column, named `size_NAME` if NAME is taken."""
    row = with_sizes(record)
    columns = size_columns(row["problem"], row["sizes"])
    named = {size_column(name): value for name, value in columns.items()}
    return row | named | {"sizes": tuple(row["sizes"].items())}


def size_column(name: str) -> str:
    taken = {*_MEASURES, *CONDITIONS, *"size status reason solver iterations residual converged general run".split()}
    return f"size_{name}" if name in taken else name


def as_table(records: list[Record]) -> pd.DataFrame:
    """One row a record, with every standard column present. Nested values keep their own columns."""
    table = pd.DataFrame(map(as_row, records))
    standard = [*_LEADING, "problem", "size", *_MEASURES, *BLANK_PORTFOLIO]
    table = table.reindex(columns=list(dict.fromkeys([*standard, *table.columns, "general"])))
    table["general"] = table["general"].astype(object).where(table["general"].notna(), table["layer"].map(was_general))
    return table.astype(dict.fromkeys(_MEASURES, float) | {"general": bool}).copy()  # in one piece, or pandas warns


def summary_of(records: list[Record]) -> pd.DataFrame:
    nested = ["sizes", "code", "samples", "versions", "convergence", "checks", "position", "variables_set", "habits"]
    table = as_table(records)
    return table.drop(columns=[name for name in table if name in nested or re.search("_error_(low|high)$", name)])


def from_summary(row: Mapping[Any, Any]) -> Record:
    """A record, as far as its row of summary.csv has it."""
    record = {"size": "", "reason": "", "checked": None} | {
        name: value for name, value in row.items() if value == value
    }
    if missing := [name for name in ("layer", "status", *CONDITIONS) if name not in with_sizes(record)]:
        raise ValueError(f"it has no {missing[0]}")
    for name, blank in BLANK_PORTFOLIO.items():
        if name in record:
            kind = int if type(blank) is int else type(record[name])
            record[name] = None if record[name] in (math.inf, -math.inf) else kind(record[name])
    return record


def write_summary(folder: Path, records: list[Record]) -> None:
    write_csv(folder / "summary.csv", summary_of(records))
