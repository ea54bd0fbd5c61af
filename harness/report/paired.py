"""The tables of paired comparisons."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...problems.storage import write_atomically, write_csv
from ..compare import PHASES
from ..paired.intervals import Interval
from ..store.table import as_row, problem_of
from ..verdicts.verdict import Change
from ..words import with_interval
from .formats import as_markdown
from .look import PLAIN, Look

Rows = Sequence[dict[str, Any]]


def _ratio(row: dict[str, Any], phase: str) -> str:
    interval = Interval.stored_in(row, phase)
    return "" if interval is None else with_interval(interval)


def _speed_up(row: dict[str, Any]) -> str:
    interval = Interval.stored_in(row, "both")
    if interval is None:
        return row["reason"]
    return f"a tie: {with_interval(interval)}" if interval.is_a_tie else with_interval(interval)


def heading(rows: Rows) -> str:
    return f"Time of {rows[0]['B']} over {rows[0]['A']}. All the intervals hold together with 95% confidence."


def comparison(rows: Rows) -> pd.DataFrame:
    return pd.DataFrame(
        {"layer": row["layer"], "problem": problem_of(row)}
        | {phase: _ratio(row, phase) for phase in PHASES}
        | {f"{kind} error {side}": row.get(f"{side}_{kind}_error") for kind in ("weight", "gradient") for side in "AB"}
        | {"pairs": row.get("pairs"), "verdict": ": ".join(filter(None, (row["verdict"], row["reason"])))}
        for row in map(as_row, rows)
    )


def tally(rows: Rows) -> str:
    counts = Counter(row["verdict"] for row in rows)
    advice = "; raise --budget-seconds, or quieten the machine" if counts[Change.CANNOT_TELL] else ""
    return f"{len(rows)} cells: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()) + advice


def _by_size(row: dict[str, Any]) -> tuple[list[str | int], int]:
    """Sorts a problem of 20 variables before one of 100."""
    parts = re.split(r"(\d+)", problem_of(row))
    return [int(part) if part.isdecimal() else part for part in parts], row["windows"]


def _side(row: dict[str, Any], side: str, look: Look) -> str:
    return look.label(row[side], row.get(f"{side}_set_up"))


def ratios(rows: Rows, look: Look = PLAIN) -> pd.DataFrame:
    """The pairings of a run."""
    has_epochs = any("epoch_ratio" in row for row in rows)
    return pd.DataFrame(
        {"problem": problem_of(row), "batch size": row["windows"], "layer": _side(row, "A", look)}
        | {"time in ms": 1e3 * row.get("A_s", float("nan")), "gradient error": row.get("A_gradient_error")}
        | {"rival": _side(row, "B", look), "rival's gradient error": row.get("B_gradient_error")}
        | {"speed-up (95% interval)": _speed_up(row)}
        | ({"of an epoch": _ratio(row, "epoch")} if has_epochs else {})
        for row in sorted(map(as_row, rows), key=_by_size)
    )


def speed_ups(rows: Rows) -> pd.DataFrame:
    """`ratios`, narrow enough for a terminal that has already shown each cell."""
    return ratios(rows).drop(columns=["time in ms", "gradient error"], errors="ignore")


def require_free(folder: Path | None) -> None:
    if folder is not None and (folder.is_file() or (folder / "paired.csv").exists()):
        raise ValueError(f"{folder} is a file or holds a comparison, which would be overwritten; choose another --out")


def write_comparison(folder: Path | None, rows: Rows) -> None:
    if folder is not None:
        write_csv(folder / "paired.csv", pd.DataFrame(map(as_row, rows)).drop(columns=["versions", "sizes"]))
        write_atomically(folder / "paired.md", f"{heading(rows)}\n\n{as_markdown(comparison(rows))}\n{tally(rows)}\n")
