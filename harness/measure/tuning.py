"""Chooses a peer's set-up for a cell on which its first is not right. Nothing here is on the clock.

The others are ranked on instances that are not timed: the right ones by their speed, and then the wrong ones by their
error. The first in that order that is also right on the cell's own instances is chosen, or else the least wrong.
"""

import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...problems.dataset import Content
from ..cell import Cell
from ..jobs.isolate import Limits, Process, Server
from ..oracle import Reference
from ..plan.settings import RunSettings
from ..verdicts.verdict import Status
from .preparation import preparation_for
from .timing import workload_for

_TRIAL_WINDOWS = 4
_SEED_OFFSET = 1_000_003
_TRIAL_SHARE = 0.6  # of the time; the rest is for the cell's own instances
_SHARE_OF_ONE_TRIAL = 0.5  # of what is left for trials, so that one that hangs does not end them
_TIMING_SECONDS = 0.1
# A trial that takes this many times as long as a right one, and some time to load its solver, cannot be the fastest.
_PATIENCE = 2
_SECONDS_TO_LOAD = 3.0


class _Instances(NamedTuple):
    cell: Cell
    data: Content
    reference: Reference


class Score(NamedTuple):
    """Of one set-up on some instances. A better one sorts first."""

    excess: float
    """Its largest error over the limit for that; zero if it is right, and infinite if it gave no answer."""
    seconds: float = math.inf

    @property
    def is_right(self) -> bool:
        return self.excess == 0


_NO_ANSWER = Score(math.inf)


class Choice(NamedTuple):
    set_up: str
    untried: Sequence[str] = ()
    """If the choice is not right: those that the time did not allow to be judged."""


class _Tryout:
    """It lives in a process of its own."""

    def __init__(self, cell: Cell, data: Content, reference: Reference) -> None:
        self.workload = workload_for(cell, data, reference)
        self.reference = reference

    def errors(self) -> dict[str, float]:
        weights = self.workload.forward()
        return self.workload.errors(self.reference, weights, self.workload.backward(weights))

    def seconds(self) -> float:
        samples = []
        while sum(samples) < _TIMING_SECONDS:
            start = self.workload.clock()
            self.workload.backward(self.workload.forward())
            samples.append(self.workload.clock() - start)
        return statistics.median(samples)


def score_of(measured: Mapping[str, Any], settings: RunSettings) -> Score:
    if "weight_error" not in measured:
        return _NO_ANSWER
    if settings.judge(measured).status == Status.OK:
        return Score(0.0)
    of_gradient = measured.get("gradient_error", 0.0) / settings.max_gradient_error
    # One that the oracle leaves in doubt may be under both limits, and is still not right.
    return Score(max(1.0, measured["weight_error"] / settings.max_weight_error, of_gradient))


class _Tuner:
    def __init__(self, server: Server, settings: RunSettings) -> None:
        self.server = server
        self.settings = settings

    def _limits(self, deadline: float) -> Limits:
        return replace(self.settings.limits, seconds=deadline - time.monotonic())

    def _judge(self, process: Process, instances: _Instances, set_up: str, deadline: float) -> Score | None:
        """None if the time ran out."""
        if time.monotonic() >= deadline:
            return None
        process.start(_Tryout, instances.cell.in_set_up(set_up), instances.data, instances.reference, keep=True)
        outcome = process.finish(self._limits(deadline))
        if outcome.returned:
            process.start("errors")
            outcome = process.finish(self._limits(deadline))
        if outcome.status == Status.TIMEOUT:
            return None
        return score_of(outcome.value or {}, self.settings)

    def judged(self, instances: _Instances, set_up: str, deadline: float) -> Score | None:
        with self.server.fork() as process:
            return self._judge(process, instances, set_up, deadline)

    def judged_and_timed(self, instances: _Instances, set_up: str, deadline: float) -> Score | None:
        """A wrong one is not timed."""
        with self.server.fork() as process:
            score = self._judge(process, instances, set_up, deadline)
            if score is None or not score.is_right:
                return score
            process.start("seconds")
            return score._replace(seconds=process.finish(self._limits(deadline)).value or math.inf)

    def ranked(self, instances: _Instances, set_ups: Sequence[str], deadline: float) -> list[str]:
        scores = {}
        patience = math.inf
        for name in set_ups:
            start = time.monotonic()
            allowed = min(_SHARE_OF_ONE_TRIAL * (deadline - start), patience)
            scores[name] = self.judged_and_timed(instances, name, start + allowed) or _NO_ANSWER
            if scores[name].is_right:
                patience = min(patience, _PATIENCE * (time.monotonic() - start) + _SECONDS_TO_LOAD)
        return sorted(set_ups, key=scores.__getitem__)


def _other_instances(cell: Cell, settings: RunSettings) -> _Instances | None:
    """None if the oracle cannot judge them. A file has no others, so there only the cotangent differs."""
    windows = min(cell.windows, _TRIAL_WINDOWS)
    checked = min(cell.checked_windows, windows)
    other = replace(cell, seed=(cell.seed + _SEED_OFFSET) % 2**32, windows=windows, checked=checked)
    data, oracle = preparation_for(settings).instances(other, other.family.choose_data(settings.datasets))
    return _Instances(other, data, oracle.value) if oracle.returned else None


def choose_set_up(
    cell: Cell, data: Content, reference: Reference, measure: Callable[[str], Score], settings: RunSettings
) -> Choice:
    """`measure` times the cell in a set-up. No other work goes on past `settings.tuning_seconds` but the oracle's."""
    tuner = _Tuner(preparation_for(settings).warm(cell).server, settings)
    first, *others = cell.set_ups
    for_trials = _other_instances(cell, settings)
    start = time.monotonic()
    if for_trials is not None:
        others = tuner.ranked(for_trials, others, start + _TRIAL_SHARE * settings.tuning_seconds)

    deadline = start + settings.tuning_seconds
    scores = {first: measure(first)}
    for name in others:
        score = tuner.judged(_Instances(cell, data, reference), name, deadline)
        if score is None:
            break
        # A solver that is reused may be right in one pass, and not after the epochs that come between timed ones.
        scores[name] = measure(name) if score.is_right else score
        if scores[name].is_right:
            return Choice(name)
    return Choice(min(scores, key=scores.__getitem__), [name for name in others if name not in scores])
