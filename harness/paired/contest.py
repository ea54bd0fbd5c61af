"""Runs one paired comparison: fresh pairs of processes, each taking turns in random order."""

import math
import random
import runpy
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...problems.dataset import Content
from ..cell import Cell
from ..jobs.isolate import Limits, Outcome, Process, Server
from ..jobs.load import LEAST_SECONDS, LoadMeter
from ..measure.preparation import COMPILE_SECONDS, preloaded
from .intervals import Interval, Speed, interval

_CONTESTANT = str(Path(__file__).with_name("contestant.py"))
_PAUSE_SECONDS = 0.02  # for the idle OpenMP threads of the other process to stop spinning
_FEWEST_PAIRS_TO_DECIDE = 6  # fewer often agree by luck, and a stop on that would leave too tight an interval
_CALLS_TO_BEGIN = 3

Times = dict[str, float]  # by phase
Round = tuple[Times, Times]  # of the two sides


class SideError(Exception):
    def __init__(self, outcomes: dict[int, Outcome]) -> None:
        self.outcomes = outcomes  # of the sides that failed


@dataclass(frozen=True)
class Side:
    server: Server
    cell: Cell


class Effort(NamedTuple):
    """How long a comparison goes on."""

    seconds: float
    fewest_pairs: int = 1
    """These are taken even if they pass `seconds`."""
    precision: float | None = None
    """If given, it ends once every interval is within this share of its ratio, and not by a verdict."""


class Reply(NamedTuple):
    """A contestant's answer."""

    weights: np.ndarray
    gradients: dict[str, np.ndarray | None]
    input_norms: dict[str, float]


@dataclass
class Contest:
    """`comparisons` is how many intervals must hold together."""

    sides: Sequence[Side]
    data: Content
    cotangent: np.ndarray  # the oracle's, for the first members
    limits: Limits
    phases: Sequence[str]
    comparisons: int
    pair_seconds: float
    replies: list[Reply] = field(default_factory=list)
    pairs: list[list[Round]] = field(default_factory=list)
    loads: list[float] = field(default_factory=list)  # of other work, during each pair's rounds

    def _begin(self, processes: Sequence[Process]) -> None:
        for process, side in zip(processes, self.sides, strict=True):
            begin(process, side.cell, self.data, self.cotangent)
        outcomes = [_last_outcome(process, _CALLS_TO_BEGIN, self.limits) for process in processes]
        failures = {side: outcome for side, outcome in enumerate(outcomes) if not outcome.returned}
        if failures:
            raise SideError(failures)
        self.replies = [Reply(*outcome.value) for outcome in outcomes]

    def _one_round(self, processes: Sequence[Process]) -> Round:
        times = {}
        for side in random.sample((0, 1), 2):
            time.sleep(_PAUSE_SECONDS)
            processes[side].start("turn", "epoch" in self.phases)
            outcome = processes[side].finish(self.limits)
            if not outcome.returned:
                raise SideError({side: outcome})
            times[side] = outcome.value
        return times[0], times[1]

    def _one_pair(self) -> None:
        with ExitStack() as stack:
            processes = [stack.enter_context(side.server.fork()) for side in self.sides]
            self._begin(processes)
            rounds = []
            meter = LoadMeter()
            start = time.monotonic()
            while not rounds or time.monotonic() - start < max(self.pair_seconds, LEAST_SECONDS):
                rounds.append(self._one_round(processes))
            self.loads.append(meter.share_of_others())
            self.pairs.append(rounds)

    @property
    def other_load(self) -> float:
        return statistics.mean(self.loads)

    @property
    def had_the_same_inputs(self) -> bool:
        first, second = (reply.input_norms for reply in self.replies)
        return all(math.isclose(first[name], second[name], rel_tol=1e-6) for name in first.keys() & second.keys())

    def intervals(self) -> dict[str, Interval]:
        """Of the second side's time over the first's, for each phase that both have."""
        first, second = self.pairs[0][0]
        return {
            phase: interval(
                [statistics.median(math.log(b[phase] / a[phase]) for a, b in rounds) for rounds in self.pairs],
                self.comparisons,
                self.other_load,
            )
            for phase in self.phases
            if phase in first and phase in second
        }

    def seconds(self, side: int) -> float:
        """Forward plus backward."""
        return statistics.median(times[side]["both"] for rounds in self.pairs for times in rounds)

    def _is_decided(self, precision: float | None) -> bool:
        if len(self.pairs) < _FEWEST_PAIRS_TO_DECIDE:
            return False
        intervals = self.intervals().values()
        if precision is not None:
            return all(one.is_within(precision) for one in intervals)
        is_lost = any(one.verdict == Speed.SLOWER and one.is_settled for one in intervals)
        return is_lost or all(one.is_settled for one in intervals)

    def run(self, effort: Effort) -> None:
        """Until the intervals are settled, or another pair would pass the budget. Raises SideError."""
        start = time.monotonic()
        while True:
            before = time.monotonic()
            self._one_pair()
            if self._is_decided(effort.precision):
                return
            now = time.monotonic()
            end_of_another = now + (now - before)
            if len(self.pairs) >= effort.fewest_pairs and end_of_another - start > effort.seconds:
                return


def _last_outcome(process: Process, calls: int, limits: Limits) -> Outcome:
    """Of so many calls, or of the first that fails. They may take longer while the layer compiles."""
    limits = replace(limits, busy_seconds=COMPILE_SECONDS)
    outcome = process.finish(limits)
    for _ in range(calls - 1):
        if not outcome.returned:
            break
        outcome = process.finish(limits)
    return outcome


def begin(process: Process, cell: Cell, data: Content, cotangent: np.ndarray | None = None) -> None:
    """Send the calls that build and warm up a contestant. The last returns a `Reply`."""
    process.start(runpy.run_path, _CONTESTANT, keep=True)
    process.start("Contestant", cell.settings | cell.sizes, cell.identity, data, cotangent, keep=True)
    process.start("answer")


def warmed(server: Server, cell: Cell, limits: Limits) -> Server:
    """A server with the modules that the cell's layer loads, once that has compiled."""
    with server.fork() as process:
        miniatures = cell.miniatures
        for miniature in miniatures:
            begin(process, miniature, None)
        process.start("modules")
        modules = _last_outcome(process, _CALLS_TO_BEGIN * len(miniatures) + 1, limits)
    return preloaded(server, modules.value or [], cell.device)
