"""What the kernels need to know of a structure, worked out once, and the call into them."""

import ctypes
import functools
import math
from importlib import import_module, metadata
from typing import NamedTuple

import numpy as np

from ...problems.standard import ArrayProgram, Structure
from ..interface.memory import allowed_bytes
from ..runtime import LANES, load_kernels, threads
from ..runtime.records import Packed
from .elimination import analyse
from .entries import Bundles, MatrixVariable, layout_of, matrix_variables, scratch_rows
from .memory import Blueprint, require_memory
from .pivoted import PivotedSolver

_WORK_FOR_A_THREAD = 6000  # rows of a group, times the members; a smaller batch is done before a second thread wakes
_LONG_WORK = 1e7  # likewise; it takes some tenths of a second, so the start of new threads does not count
_NEXT_GROUP = 1  # its place among a job's counters
_BYTES_FOR_AN_ENTRY = 150  # a SIMD vector, and the indices that analysing it takes
_MOST_DAQP_ENTRIES = 2.5e6
_DENSE_SHARE = 0.25  # of DAQP's matrices; its work is that of dense ones
_TINY_FOR_DAQP = 1000  # entries, below which sparsity does not matter
_DAQP_RELEASES = ("0.11.", "0.12.")  # whose structures `kernels/daqp.py` lays out


@functools.cache
def _daqp() -> int:
    """The address of DAQP's solver, or zero where the build does not export it or its layouts may differ."""
    try:
        if not metadata.version("daqp").startswith(_DAQP_RELEASES):
            return 0
        return ctypes.cast(ctypes.CDLL(import_module("daqp").__file__).daqp_quadprog, ctypes.c_void_p).value or 0
    except (ImportError, OSError, AttributeError):
        return 0


def _daqp_for(structure: Structure) -> int:
    """Its address, for a QP that is dense or tiny. On others the interior-point method is faster."""
    m, n = structure.constraints.shape
    entries = n * (n + m)
    if structure.blocks or not len(structure.P) or entries > _MOST_DAQP_ENTRIES:
        return 0
    is_dense = len(structure.P) + len(structure.constraints) > _DENSE_SHARE * entries
    return _daqp() if is_dense or entries < _TINY_FOR_DAQP else 0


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


class Plan:
    """Python threads may share it: each call borrows memory of its own."""

    def __init__(self, structure: Structure, matrices: list[MatrixVariable]) -> None:
        layout = layout_of(structure)
        bundles = Bundles(structure, layout, matrices)
        require_memory(_BYTES_FOR_AN_ENTRY * bundles.values)
        self.daqp = _daqp_for(structure)
        elimination = analyse(bundles.entries(), is_dense=self.daqp != 0)
        self.blueprint = Blueprint(layout, bundles.cones(), elimination, scratch_rows(structure), self.daqp != 0)
        require_memory(self.blueprint.bytes_for(1))
        self._work = sum(self.blueprint.rows().values())
        self._most_threads = int(allowed_bytes() // self.blueprint.bytes_for(1))
        self._shapes: dict[tuple[int, int], tuple[int, int]] = {}
        self._idle: list[_Workspace] = []
        self._run_job = load_kernels(f"{__package__}.kernels.entry")

    def _shape(self, members: int, most_threads: int) -> tuple[int, int]:
        """How many threads to use, and the size of the groups that share the members evenly among them."""
        workers = min(most_threads, self._most_threads, members, 1 + members * self._work // _WORK_FOR_A_THREAD)
        room = LANES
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

    def run(self, job: Packed, members: np.ndarray, changes: dict[str, object]) -> None:
        """Does a `Job` on these members, with some of its fields changed."""
        key = (len(members), threads.available())
        if key not in self._shapes:
            self._shapes[key] = self._shape(*key)
        workers, group_size = self._shapes[key]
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


class Plans:
    """A structure's plans. It has more than one only if its data sometimes keeps a matrix from being rotated."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._matrices = matrix_variables(structure)
        self._made: dict[tuple[int, ...], Plan] = {}

    def suited_to(self, program: ArrayProgram) -> Plan:
        matrices = [matrix for matrix in self._matrices if matrix.is_uniform(program)]
        key = tuple(matrix.cone for matrix in matrices)
        if key not in self._made:
            self._made[key] = Plan(self.structure, matrices)
        return self._made[key]
