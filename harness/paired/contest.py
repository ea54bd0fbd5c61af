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
from typing import Any

import numpy as np

from ..jobs.isolate import Limits, Outcome, Process, Server
from ..measure.preparation import COMPILE_SECONDS
from ..plan.cell import Cell
from .intervals import Interval, interval

_CONTESTANT = str(Path(__file__).with_name("contestant.py"))
_PAUSE_SECONDS = 0.02  # for the idle OpenMP threads of the other process to stop spinning
_FEWEST_PAIRS = 4


class SideError(Exception):
    def __init__(self, outcomes: dict[int, Outcome]) -> None:
        self.outcomes = outcomes  # of the sides that failed


@dataclass(frozen=True)
class Side:
    server: Server
    cell: Cell


@dataclass
class Contest:
    """`comparisons` is how many intervals must hold together."""

    sides: Sequence[Side]
    data: Any
    cotangent: np.ndarray  # the oracle's, for the first members
    limits: Limits
    phases: Sequence[str]
    comparisons: int
    pair_seconds: float
    answers: list[Any] = field(default_factory=list)
    pairs: list[list[list[dict[str, float]]]] = field(default_factory=list)  # pair, round, side

    def _finish(self, side: int, process: Process, limits: Limits) -> Any:
        if (outcome := process.finish(limits)).status != "done":
            raise SideError({side: outcome})
        return outcome.value

    def _one_pair(self) -> None:
        with ExitStack() as stack:
            processes = [stack.enter_context(side.server.fork()) for side in self.sides]
            for process, side in zip(processes, self.sides, strict=True):
                begin(process, side.cell, self.data, self.cotangent)
            self.answers, failures = [], {}
            for index, process in enumerate(processes):
                try:
                    self.answers.append([self._finish(index, process, starting(self.limits)) for _ in range(3)][-1])
                except SideError as error:
                    failures |= error.outcomes
            if failures:
                raise SideError(failures)
            rounds, start = [], time.monotonic()
            while not rounds or time.monotonic() - start < self.pair_seconds:
                times: list[Any] = [None, None]
                for index in random.sample((0, 1), 2):
                    time.sleep(_PAUSE_SECONDS)
                    processes[index].start("turn", "epoch" in self.phases)
                    times[index] = self._finish(index, processes[index], self.limits)
                rounds.append(times)
            self.pairs.append(rounds)

    @property
    def had_the_same_inputs(self) -> bool:
        first, second = (answer[2] for answer in self.answers)
        return all(math.isclose(first[name], second[name], rel_tol=1e-6) for name in first.keys() & second.keys())

    def intervals(self) -> dict[str, Interval]:
        """Of the second side's time over the first's, for each phase that both have."""
        first, second = self.pairs[0][0]
        return {
            phase: interval(
                [statistics.median(math.log(b[phase] / a[phase]) for a, b in rounds) for rounds in self.pairs],
                self.comparisons,
            )
            for phase in self.phases
            if phase in first and phase in second
        }

    def seconds(self, side: int) -> float:
        """Forward plus backward."""
        return statistics.median(times[side]["both"] for rounds in self.pairs for times in rounds)

    def run(self, budget: float, fewest: int = 1) -> None:
        """Until the intervals are settled, or another pair would pass `budget` seconds. Raises SideError."""
        start = time.monotonic()
        while True:
            before = time.monotonic()
            self._one_pair()
            found, now = self.intervals().values(), time.monotonic()
            lost = any(one.verdict == "slower" and one.is_settled for one in found)
            if len(self.pairs) >= _FEWEST_PAIRS and (lost or all(one.is_settled for one in found)):
                return
            if len(self.pairs) >= fewest and 2 * now - before - start > budget:
                return


def starting(limits: Limits) -> Limits:
    return replace(limits, busy_seconds=COMPILE_SECONDS)


def begin(process: Process, cell: Cell, data: Any, cotangent: np.ndarray | None = None) -> None:
    """Send the three calls that build and warm up a contestant. The last returns its weights and gradients."""
    process.start(runpy.run_path, _CONTESTANT, keep=True)
    process.start("Contestant", cell.settings, data, cotangent, keep=True)
    process.start("answer")


def warmed(server: Server, cell: Cell, limits: Limits) -> Server:
    """A server with the modules that the cell's layer loads, once that has compiled."""
    with server.fork() as process:
        begin(process, cell.miniature, None)
        process.start("modules")
        answers = []
        for _ in range(4):
            if (outcome := process.finish(starting(limits))).status != "done":
                return server
            answers.append(outcome.value)
    return server.with_modules(answers[-1]) if cell.device == "cpu" else server
