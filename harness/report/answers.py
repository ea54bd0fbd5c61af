"""The sentences and tables that answer a reader's first questions: what is fastest, and what can be relied on."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..paired.standings import Standing, standings
from ..store.names import is_rival
from ..store.table import VERDICT, Row, problem_of
from ..verdicts.verdict import IN_DOUBT, NOTHING_TO_JUDGE_BY, Kind, Status
from ..words import duration, listed, times_as
from .look import PLAIN, Look
from .tables import groups, timed, varying

_ALSO_SHOWN = ("windows", "device", "dtype", "tol", "threads", "seed", "data", "hardware")
_IN_WORDS = {"windows": "batch size", "tol": "tolerance"}
_MOST_FILES = 12


def on_files(table: pd.DataFrame) -> pd.DataFrame:
    return timed(table).loc[lambda rows: rows["problem"] == rows["data"]]


def _named(row: Row, look: Look) -> str:
    only = row.get("differentiates_only")
    return look.label(row["layer"], row["set_up"]) + (f" (only {only})" if isinstance(only, str) else "")


def _contests(table: pd.DataFrame, ratios: Sequence[Row]) -> Iterator[tuple[Row, Standing]]:
    """For each problem and size: what tells it from the others, and how its layers stand."""
    table = timed(table)
    shown = varying(table.drop(index=on_files(table).index), _ALSO_SHOWN)
    for standing in standings(table, ratios):
        first = standing.problem
        yield {"problem": problem_of(first)} | {_IN_WORDS.get(name, name): first[name] for name in shown}, standing


def _leaders(standing: Standing, look: Look) -> str:
    names = ", ".join(_named(row, look) for row in standing.leaders)
    if standing.is_disturbed:
        return "undecided: the machine was busy"
    if standing.timed_once:
        return f"undecided, on one sample: {names}"
    return f"a tie: {names}" if len(standing.leaders) > 1 else names or "none"


def _of_the_first_leader(standing: Standing, column: str) -> float:
    return standing.leaders[0][column] if standing.leaders and not standing.is_undecided else math.nan


def fastest(table: pd.DataFrame, ratios: Sequence[Row] = (), look: Look = PLAIN) -> pd.DataFrame:
    """The fastest layer that is right, and the fastest of those that are general."""
    rows = []
    for row, standing in _contests(table, ratios):
        general = standing.among_general_layers()
        rows.append(
            row
            | {
                "fastest layer that is right": _leaders(standing, look),
                "time in ms": 1e3 * _of_the_first_leader(standing, "layer_s"),
                "gradient error": _of_the_first_leader(standing, "gradient_error"),
                "fastest general layer": _leaders(general, look),
                "general layer's time in ms": 1e3 * _of_the_first_leader(general, "layer_s"),
            }
        )
    return pd.DataFrame(rows)


def _paired_findings(standing: Standing, look: Look) -> Iterator[str]:
    for first, second in itertools.combinations(standing.right, 2):
        interval = standing.ratio(first, second)
        if interval is None:
            continue
        one = _named(first, look)
        other = _named(second, look)
        if interval.is_a_tie:
            yield f"Taking turns, {one} and {other} tie{', on a busy machine' if interval.is_busy else ''}."
        elif interval.ratio > 1:
            yield f"Taking turns, {other} takes {times_as(f'long as {one}', interval)}."
        else:
            yield f"Taking turns, {one} takes {times_as(f'long as {other}', interval.inverse())}."


def _answer(standing: Standing, look: Look) -> str:
    leaders = standing.leaders
    if not leaders:
        return "no layer was shown to be right."
    if standing.is_disturbed:
        marked = listed([_named(row, look) for row in leaders if row["noisy"]])
        return f"no layer is named the fastest, because the machine was busy while it timed {marked}."
    names = listed([_named(row, look) for row in leaders])
    times = listed([duration(row["layer_s"]) for row in leaders])
    if standing.timed_once:
        once = listed([_named(row, look) for row in standing.timed_once])
        return f"no layer is named the fastest, because there is only one sample of {once}: {names} take {times}."
    if len(leaders) > 1:
        answer = f"{names} tie as the fastest layers that are right: they take {times}"
    elif standing.winner is None:
        answer = f"the only layer that is right is {names}: it takes {times} on a busy machine"
    else:
        answer = f"the fastest layer that is right is {names}: it takes {times}"
    beaten = [row for row in standing.right if all(row is not leader for leader in leaders)]
    rival = next((row for row in beaten if is_rival(row["layer"], leaders[0]["layer"])), None)
    return f"{answer}, and {_named(rival, look)} takes {duration(rival['layer_s'])}." if rival else f"{answer}."


def sentences(table: pd.DataFrame, ratios: Sequence[Row] = (), look: Look = PLAIN) -> list[str]:
    """The answer for each problem. A long list of files gets one sentence for them all."""
    found = []
    scores = file_scores(table, look)
    if not scores.empty and max(scores["files"]) > _MOST_FILES:
        best = scores.iloc[0]
        table = table.drop(index=on_files(table).index)
        found.append(
            f"On {best['files']} files, {best['layer']} is right most often: it solves {best['solved %']:.0f}%, "
            f"and has the right gradient on {best['differentiated %']:.0f}% of those that have one."
        )
    for described, standing in _contests(table, ratios):
        where = ", ".join(
            str(value) if isinstance(value, str) else f"{name} {value:g}" for name, value in described.items()
        )
        found.append(" ".join([f"On {where}, {_answer(standing, look)}", *_paired_findings(standing, look)]))
    return found


def noise_notes(table: pd.DataFrame) -> list[str]:
    noisy = table.loc[table["noisy"]]
    if noisy.empty:
        return []
    layers = listed(list(dict.fromkeys(noisy["layer"])))
    return [
        f"The machine was busy, or the samples were far apart, in {len(noisy)} cell(s) of {layers}. "
        "They are marked noisy, and win nothing."
    ]


def host_notes(table: pd.DataFrame) -> list[str]:
    """Which layers only copied their tensors from the GPU and back."""
    on_a_gpu = table.loc[(table["device"] != "cpu") & table["forward_s"].notna()]
    copied = on_a_gpu.reindex(columns=["solves_on_host"])["solves_on_host"].eq(True)
    if not any(copied):
        return []
    layers = list(dict.fromkeys(on_a_gpu.loc[copied, "layer"]))
    note = f"{listed(layers)} copied the tensors to the host and solved there."
    if all(copied):
        note = f"Nothing was solved on the GPU: {note} mdfp@torch solves a portfolio there, and qpth a QP."
    return [note]


def _having(table: pd.DataFrame, *kinds: Kind) -> np.ndarray:
    return np.array([verdict.has(*kinds) for verdict in table[VERDICT]], bool)


def judged_files(table: pd.DataFrame) -> pd.DataFrame:
    """The cells on files that the oracle certified, with whether the solution and the gradient are right."""
    table = on_files(table)
    unjudged = _having(table, *NOTHING_TO_JUDGE_BY, *IN_DOUBT)
    # Where one layer cannot be judged, no layer counts, so that every share is of the same files.
    table = table.loc[~table["problem"].isin(table.loc[unjudged, "problem"])]
    solved = table["weight_error"].notna() & ~_having(table, Kind.WRONG_SOLUTION)
    has_gradient = table.assign(judged=table["gradient_error"].notna()).groupby("problem")["judged"].transform("any")
    return table.assign(
        solved=solved, has_gradient=has_gradient, differentiated=(table["status"] == Status.OK) & has_gradient
    )


def file_scores(table: pd.DataFrame, look: Look = PLAIN) -> pd.DataFrame:
    """The share of the files that each layer solves, and of those with a gradient, the share that it differentiates."""
    rows = [
        {
            "layer": _named(own.to_dict("records")[0] | {"set_up": ""}, look),  # each file may have had another
            "files": len(own),
            "solved %": 100 * own["solved"].mean(),
            "with a gradient": own["has_gradient"].sum(),
            "differentiated %": 100 * own["differentiated"].sum() / max(own["has_gradient"].sum(), 1),
            "timed out": (own["status"] == Status.TIMEOUT).sum(),
            "failed or refused": own["status"].isin([Status.ERROR, Status.UNAVAILABLE, Status.OUT_OF_MEMORY]).sum(),
        }
        for _, own in groups(judged_files(table), ["hardware", "layer"])
    ]
    return pd.DataFrame(rows).sort_values(["differentiated %", "solved %"], ascending=False) if rows else pd.DataFrame()
