"""The tables and the sentences of a race."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from ..learning.curve_files import Curve
from ..learning.outcomes import Estimate, Result, Showing
from ..store.names import is_rival
from ..store.table import as_row
from ..verdicts.noise import disturbs_a_pairing
from ..verdicts.verdict import Status
from ..words import duration, listed, times_as
from .look import PLAIN, Look
from .titles import title_of

_CONDITIONS = ("data", "windows", "epochs", "device", "dtype", "tol", "threads", "seed")
_ALWAYS_NAMED = ("data",)
_LEAST_DIFFERENCE = 0.005  # of regret; one that is smaller is no reason to choose, however sure it is


def name_races(curves: Sequence[Curve]) -> list[str]:
    """Each one's problem, with the conditions that tell it from the others'."""
    shown = [name for name in _CONDITIONS if name in _ALWAYS_NAMED or len({curve[name] for curve in curves}) > 1]
    return [title_of(as_row(curve), shown) for curve in curves]


def _regret(estimate: Estimate, sign: str = "") -> str:
    if math.isnan(estimate.mean):
        return ""
    mean, low, high = (f"{value:{sign}.3f}" for value in estimate)
    return f"{mean} ({low} to {high})" if math.isfinite(estimate.high) else mean


def _time(showing: Showing) -> str:
    seeds = len(showing.trainings)
    estimate = showing.time_to_target
    if estimate is None:
        return "never" if showing.misses == seeds else f"never in {showing.misses} of {seeds}"
    mean, low, high = estimate
    return f"{duration(mean)} ({duration(low)} to {duration(high)})" if seeds > 1 else duration(mean)


def race_table(result: Result, look: Look = PLAIN) -> pd.DataFrame:
    baseline = result.baseline
    rows = []
    for showing in result.showings:
        if not showing.curves:
            continue
        epochs = showing.last("epoch")
        has_a_baseline = baseline is not None and showing is not baseline
        row = {
            "layer": look.name(showing.layer),
            "rate": showing.trainings["learning_rate"].iloc[0],
            "epochs": float(epochs.median()),
            "epoch ms": 1e3 * (showing.last("seconds") / epochs).median(),
            "gradient error": showing.gradient_errors.median() if len(showing.gradient_errors) else math.nan,
            "final regret": _regret(Estimate.of(showing.last("regret"))),
            "less two-stage's": _regret(showing.regret_over(baseline), "+") if baseline and has_a_baseline else "",
            "time to target": _time(showing),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def heading(result: Result) -> str:
    facts = result.facts
    seeds = len(result.showings[0].trainings)
    spread = f"Intervals are of 95%, over {seeds} seeds." if seeds > 1 else "One seed gives no interval."
    return (
        f"The model predicts {facts['predicted']}, and the loss is {facts['loss_is']}. Regret is on the "
        f"{facts['judged_on']} examples: it is 0 with the true {facts['predicted']}, and 1 with a guess that ignores "
        f"the features. The target is {facts['target']:g}. {spread}"
    )


def _soonest(result: Result, look: Look) -> Iterator[str]:
    if not result.finishers:
        yield "No layer reaches the target at every seed."
        return
    first, *others = result.finishers
    if not others:
        yield f"Only {look.name(first.layer)} reaches the target at every seed."
        return
    if len(first.trainings) == 1:
        yield "No layer is named the soonest, because there is only one seed."
        return
    beaten = [showing for showing in others if showing.time_over(first, len(others)).is_slower()]
    leaders = [look.name(showing.layer) for showing in result.finishers if all(showing is not one for one in beaten)]
    if any(disturbs_a_pairing(showing.other_load) for showing in result.finishers):
        yield "No layer is named the soonest, because the machine was busy."
    elif len(leaders) > 1:
        yield f"{listed(leaders)} tie as the soonest to the target."
    else:
        yield f"{leaders[0]} reaches the target soonest."
    rival = next((showing for showing in beaten if is_rival(showing.layer, first.layer)), None)
    if rival is not None:
        yield f"{look.name(rival.layer)} takes {times_as('long as ' + look.name(first.layer), rival.time_over(first))}."


def _against_two_stage(result: Result, look: Look) -> Iterator[str]:
    baseline = result.baseline
    if baseline is None or len(baseline.curves) < 2:
        return
    by_verdict: dict[str, list[str]] = {}
    for showing in result.showings:
        difference = showing.regret_over(baseline)
        if showing is baseline or math.isnan(difference.mean):
            continue
        verdict = "cannot be told from"
        if abs(difference.mean) > _LEAST_DIFFERENCE and not difference.low <= 0 <= difference.high:
            verdict = "is lower than" if difference.mean < 0 else "is higher than"
        by_verdict.setdefault(verdict, []).append(look.name(showing.layer))
    for verdict, layers in by_verdict.items():
        yield f"The final regret through {listed(layers)} {verdict} that of two-stage training."
    if not baseline.misses:
        yield f"Two-stage training reaches the target in {_time(baseline)}."


def verdict(result: Result, look: Look = PLAIN) -> str:
    return " ".join([*_soonest(result, look), *_against_two_stage(result, look)])


def failure_lines(result: Result) -> Iterator[str]:
    for showing in result.showings:
        if len(showing.failures):
            first = showing.failures.iloc[0]
            count = f" at {len(showing.failures)} of {len(showing.trainings)} seed(s)"
            how_often = "" if first["status"] == Status.UNAVAILABLE else count
            yield f"{showing.layer}: {first['status']}{how_often}: {first['reason']}"
