"""Finds the cells that got slower or less accurate between two runs."""

from dataclasses import dataclass

import pandas as pd

from .jobs.environment import without_gpu
from .paired.intervals import Interval, Margin
from .store.records import CONDITIONS
from .store.table import VERDICT, Row, problem_of
from .verdicts.errors import Errors, lost_accuracy
from .verdicts.noise import Quartiles
from .verdicts.reasons import reason_for
from .verdicts.verdict import Change, Finding, Kind, Status, Verdict

PHASES = ("forward", "backward", "epoch")
_MEASURED = (Status.OK, Status.INACCURATE)


@dataclass(frozen=True)
class Comparison:
    table: pd.DataFrame
    regressions: int
    unmatched: int
    vanished: list[str]  # the cells that only the old run has


def _change(old: Row, new: Row, factor: float) -> Verdict:
    losses = []
    was: Status = old[VERDICT].status
    now: Status = new[VERDICT].status
    if was in _MEASURED and now not in (Status.OK, was):
        losses.append(Finding(Kind.WORSE_STATUS, now))
    for phase in PHASES:
        change = Interval.unpaired(Quartiles.of(old, [phase]), Quartiles.of(new, [phase]))
        if change.is_slower(Margin.unpaired(factor)):
            losses.append(Finding(Kind.SLOWER, phase, change.ratio, factor))
    losses += lost_accuracy(Errors.of(old), Errors.of(new))
    if isinstance(old.get("checks"), dict) and isinstance(new.get("checks"), dict):
        passed = [name for name, fault in old["checks"].items() if not fault]
        losses += [Finding(Kind.NEWLY_FAILED_CHECK, name) for name in passed if new["checks"].get(name)]
    return Verdict(Change.WORSE if losses else Change.NO_WORSE, tuple(losses))


def _shown(old: Row, new: Row, change: Verdict) -> Row:
    row: Row = {"layer": new["layer"], "problem": problem_of(new)}
    for phase in PHASES:
        row[f"{phase} new/old"] = new[f"{phase}_s"] / old[f"{phase}_s"]
    row["old gradient error"] = old["gradient_error"]
    row["new gradient error"] = new["gradient_error"]
    row["regression"] = reason_for(change)
    return row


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
    common = [key for key in before if key in after]
    if not common:
        different = [key for key in keys if not set(old[key]) & set(new[key])]
        raise ValueError(f"the runs share no cell: they differ in {', '.join(different) or 'their combinations'}")
    changes = {key: _change(before[key], after[key], factor) for key in common}
    return Comparison(
        table=pd.DataFrame([_shown(before[key], after[key], changes[key]) for key in common]),
        regressions=sum(change.status == Change.WORSE for change in changes.values()),
        unmatched=len(before) + len(after) - 2 * len(common),
        vanished=[f"{row['layer']} {problem_of(row)}" for key, row in before.items() if key not in after],
    )
