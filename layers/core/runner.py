"""Does jobs on one of the host's targets: it shares their members among threads, and lends each thread its memory."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..interface.memory import allowed_bytes
from ..runtime import threads
from ..runtime.records import Packed
from .memory import Blueprint, require_memory
from .pivoted import PivotedSolver
from .targets import Target

_LONG_WORK = 1e7  # rows of a group, times the members; at some tenths of a second, new threads cost nothing
_NEXT_GROUP = 1  # its place among a job's counters


class _Workspace(NamedTuple):
    group: Packed
    room: int  # for members


class _Queue(NamedTuple):
    """The fields of a `Job` by which threads share it out."""

    members: np.ndarray
    group_size: int
    groups: np.ndarray
    counters: np.ndarray


def _queue(members: np.ndarray, group_size: int, groups: list[Packed]) -> _Queue:
    return _Queue(members, group_size, np.array([group.address for group in groups]), np.zeros(2, np.int64))


class Runner:
    """Python threads may share it: each call borrows memory of its own."""

    def __init__(self, target: Target, blueprint: Blueprint) -> None:
        require_memory(blueprint.bytes_for(1))
        self.blueprint = blueprint
        self._work = sum(blueprint.rows().values())
        self._idle: list[_Workspace] = []
        self._run_job = target.load("entry")

    def shape(self, members: int, most_threads: int) -> tuple[int, int]:
        """How many threads to use, and the size of the groups that share the members evenly among them."""
        workers = min(most_threads, members, int(allowed_bytes() // self.blueprint.bytes_for(1)))
        room = self.blueprint.lanes
        while room > 1 and workers * self.blueprint.bytes_for(room) > allowed_bytes():
            room -= 1
        rounds = math.ceil(members / (room * workers))
        return workers, math.ceil(members / (rounds * workers))

    def _borrow(self, room: int) -> _Workspace:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = None
        if workspace is None or workspace.room < room:
            return _Workspace(Packed(self.blueprint.group(room)), room)
        return workspace

    def run(self, job: Packed, members: np.ndarray, changes: dict[str, object], shape: tuple[int, int]) -> None:
        """Does a `Job` on these members, with some of its fields changed."""
        workers, group_size = shape
        workspaces = [self._borrow(group_size) for _ in range(workers)]
        queue = _queue(members, group_size, [workspace.group for workspace in workspaces])
        packed = job.replaced(changes | queue._asdict())
        is_long = len(members) > workers * group_size and len(members) * self._work > _LONG_WORK
        if is_long:
            empty_queue = functools.partial(queue.counters.put, _NEXT_GROUP, len(members))
            threads.run_interruptibly(self._run_job, packed.address, workers, empty_queue)
        else:
            threads.run(self._run_job, packed.address, workers)
        self._idle += workspaces

    def run_pivoted(self, job: Packed, members: np.ndarray, changes: dict[str, object], row_shift: float) -> None:
        """As `run`, one member at a time, with a pivoted factorisation."""
        group = self.blueprint.group(1)
        solver = PivotedSolver(group, row_shift)
        workspace = Packed(group)
        for alone in members[:, None]:
            packed = job.replaced(changes | _queue(alone, 1, [workspace])._asdict())
            self._run_job.ctypes(packed.address)
            solver.raise_pending()
