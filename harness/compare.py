"""Finds the cells that got slower or less accurate between two runs."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .jobs.environment import without_gpu
from .plan.settings import describe_error, error_names
from .store.records import CONDITIONS, problem_of

# Errors under these are rounding and stopping noise, whatever their ratio.
ERROR_FLOORS = {"weight_error": 1e-7, "gradient_error": 1e-5}
_ERROR_GROWTH = 2.0
PHASES = ("forward", "backward", "epoch")
_MEASURED = ("ok", "inaccurate")


@dataclass(frozen=True)
class Comparison:
    table: pd.DataFrame
    regressions: int
    unmatched: int
    vanished: list[str]  # the cells that only the old run has


def lost_accuracy(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The solution and each input's gradient are compared apart, so that one bad gradient hides no other."""
    before, after, losses = error_names(old), error_names(new), []
    is_by_input = "gradient_error" not in before and (
        "gradient_error" not in after or math.isnan(new["gradient_error"])
    )
    for name in before if is_by_input and not math.isnan(new["weight_error"]) else ERROR_FLOORS:
        floor = ERROR_FLOORS.get(name, ERROR_FLOORS["gradient_error"])
        if name not in after and name not in ERROR_FLOORS:
            losses.append(f"no gradient to {name.removesuffix('_gradient_error')}")
        elif new[name] > _ERROR_GROWTH * max(old[name], floor):
            losses.append(f"larger {describe_error(name)}")
    return losses


def _losses(old: dict[str, Any], new: dict[str, Any], factor: float) -> list[str]:
    losses = []
    if old["status"] in _MEASURED and new["status"] not in ("ok", old["status"]):
        losses.append(f"now {new['status']}")
    for phase in PHASES:
        overlapping = new[f"{phase}_q25_s"] <= old[f"{phase}_q75_s"]
        if new[f"{phase}_s"] > factor * old[f"{phase}_s"] and not overlapping:
            losses.append(f"slower {phase}")
    losses += lost_accuracy(old, new)
    if isinstance(old.get("checks"), dict) and isinstance(new.get("checks"), dict):
        losses += [
            f"fails {name}" for name, fault in new["checks"].items() if fault and not old["checks"].get(name, True)
        ]
    return losses


def compare_runs(old: pd.DataFrame, new: pd.DataFrame, factor: float) -> Comparison:
    """A time counts as lost if its median grew by `factor` and its quartiles no longer overlap."""
    if not factor >= 1:
        raise ValueError(f"factor must be at least 1, got {factor}")
    # A cell that never reached its GPU may lack the GPU's name, and must still meet its twin.
    gpus = [{name for name in table["hardware"] if name != without_gpu(name)} for table in (old, new)]
    if not all(gpus) or gpus[0] == gpus[1]:
        old, new = (table.assign(hardware=table["hardware"].map(without_gpu)) for table in (old, new))
    keys = [name for name in ("layer", *CONDITIONS) if name not in ("epochs", "data")]
    before, after = ({tuple(row[key] for key in keys): row for row in table.to_dict("records")} for table in (old, new))
    if not (common := [key for key in before if key in after]):
        different = [key for key in keys if not set(old[key]) & set(new[key])]
        raise ValueError(f"the runs share no cell: they differ in {', '.join(different) or 'their combinations'}")
    rows = []
    for key in common:
        a, b = before[key], after[key]
        rows.append(
            {"layer": b["layer"], "problem": problem_of(b)}
            | {f"{phase} new/old": b[f"{phase}_s"] / a[f"{phase}_s"] for phase in PHASES}
            | {"old gradient error": a["gradient_error"], "new gradient error": b["gradient_error"]}
            | {"regression": "; ".join(_losses(a, b, factor))}
        )
    vanished = [f"{row['layer']} {problem_of(row)}" for key, row in before.items() if key not in after]
    regressions = sum(bool(row["regression"]) for row in rows)
    return Comparison(pd.DataFrame(rows), regressions, len(before) + len(after) - 2 * len(common), vanished)
