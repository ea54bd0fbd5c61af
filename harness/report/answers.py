"""The tables that answer a reader's first questions: what is fastest, and what can be relied on."""

from typing import Any

import pandas as pd

from ..plan.cell import WARM_SUFFIX
from ..store.records import CONDITIONS, problem_of
from .tables import groups, timed, varying

_ALSO_SHOWN = ("windows", "device", "dtype", "tol", "threads", "seed", "data", "hardware")


def on_files(table: pd.DataFrame) -> pd.DataFrame:
    return timed(table).loc[lambda rows: rows["problem"] == rows["data"]]


def _named(row: dict[str, Any]) -> str:
    only = row.get("differentiates_only")
    return f"{row['layer']} (only {only})" if isinstance(only, str) else row["layer"]


def fastest(table: pd.DataFrame) -> pd.DataFrame:
    """For each problem and size: the fastest cold layer that is right, and the fastest of those that are general."""
    table = timed(table).loc[lambda rows: ~rows["layer"].str.contains(WARM_SUFFIX, regex=False)]
    shown, rows = varying(table.drop(index=on_files(table).index), _ALSO_SHOWN), []
    for _, cell in groups(table, [name for name in CONDITIONS if name != "epochs"]):
        right = cell.loc[cell["status"] == "ok"].sort_values("layer_s").to_dict("records")
        first = cell.to_dict("records")[0]
        row = {"problem": problem_of(first)} | {name: first[name] for name in shown}
        for kind, prefix, candidates in (
            ("fastest right", "", right),
            ("fastest general", "its ", [one for one in right if one["general"]]),
        ):
            row[kind] = _named(candidates[0]) if candidates else "none"
            row[f"{prefix}ms"] = 1e3 * candidates[0]["layer_s"] if candidates else float("nan")
            row[f"{prefix}g error"] = candidates[0]["gradient_error"] if candidates else float("nan")
        rows.append(row)
    return pd.DataFrame(rows)


def judged_files(table: pd.DataFrame) -> pd.DataFrame:
    """The cells on files that the oracle certified, with whether the solution and the gradient are right."""
    table = on_files(table)
    unjudged = table["reason"].fillna("").str.startswith(("no reference", "bad file"))
    # Where one layer cannot be judged, no layer counts, so that every share is of the same files.
    table = table.loc[~table["problem"].isin(table.loc[unjudged, "problem"])]
    measured = table["weight_error"].notna()
    solved = measured & ~table["reason"].fillna("").str.contains("weight error")
    has_gradient = table.assign(judged=table["gradient_error"].notna()).groupby("problem")["judged"].transform("any")
    return table.assign(
        solved=solved, has_gradient=has_gradient, differentiated=(table["status"] == "ok") & has_gradient
    )


def file_scores(table: pd.DataFrame) -> pd.DataFrame:
    """The share of the files that each layer solves, and of those with a gradient, the share that it differentiates."""
    rows = [
        {
            "layer": _named(own.to_dict("records")[0]),
            "files": len(own),
            "solved %": 100 * own["solved"].mean(),
            "with a gradient": own["has_gradient"].sum(),
            "differentiated %": 100 * own["differentiated"].sum() / max(own["has_gradient"].sum(), 1),
            "timed out": (own["status"] == "timeout").sum(),
            "failed or refused": own["status"].isin(["error", "unavailable", "out_of_memory"]).sum(),
        }
        for _, own in groups(judged_files(table), ["hardware", "layer"])
    ]
    return pd.DataFrame(rows).sort_values(["differentiated %", "solved %"], ascending=False) if rows else pd.DataFrame()
