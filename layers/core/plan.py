"""What the kernels need to know of a structure, worked out once, and the choice of a target for each call."""

import ctypes
import functools
from importlib import import_module, metadata
from typing import NamedTuple

import numpy as np

from ...problems.standard import ArrayProgram, Program, Structure
from ..interface.errors import LayerUnavailableError
from ..runtime import threads
from ..runtime.records import Packed
from .elimination import analyse
from .entries import Bundles, MatrixVariable, layout_of, matrix_variables, scratch_rows
from .memory import Blueprint, require_memory
from .records import Layout
from .runner import Runner
from .targets import EIGHT_LANES, ONE_LANE, Target

_ROWS_FOR_A_NODE = 20
_WORK_FOR_A_THREAD = 6000  # rows of a group, times the members; a smaller batch is done before a second thread wakes
_FEW = 2  # members for a thread
_FEW_ROUNDS = 4  # of groups; after more, a remainder's time does not matter
_LARGE_FOR_DAQP = 10_000  # rows of a group; nearly all the work is then dense, and done for one member at a time
_BYTES_FOR_AN_ENTRY = 100  # a number, and the indices that analysing it takes
_MOST_DAQP_ENTRIES = 2.5e6
_DENSE_SHARE = 0.25  # of DAQP's matrices; its work is that of dense ones
_TINY_FOR_DAQP = 1000  # entries, below which sparsity does not matter
_LARGE_FOR_ACTIVE_SET = 100  # variables
_MOST_ROWS_FOR_A_VARIABLE = 2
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


def _suits_active_set(layout: Layout) -> bool:
    """Its work grows as the square of the inequalities, and DAQP is quicker on a small problem."""
    return layout.n >= _LARGE_FOR_ACTIVE_SET and layout.m - layout.equalities <= _MOST_ROWS_FOR_A_VARIABLE * layout.n


class _Share(NamedTuple):
    """Some of a call's members, and how they are run."""

    members: slice
    runner: Runner
    shape: tuple[int, int]


class Plan:
    """Python threads may share it. Each target is analysed and compiled when a call first needs it."""

    def __init__(self, structure: Structure, matrices: list[MatrixVariable], barrier: np.ndarray) -> None:
        self._layout = layout_of(structure, barrier)
        self._bundles = Bundles(structure, self._layout, matrices)
        require_memory(_BYTES_FOR_AN_ENTRY * self._bundles.values)
        self._scratch_rows = scratch_rows(structure)
        self.daqp = 0 if len(barrier) else _daqp_for(structure)
        self._work = self._bundles.values + _ROWS_FOR_A_NODE * sum(structure.constraints.shape)
        self._runners: dict[Target, Runner] = {}
        self._shares: dict[tuple[int, int, int], list[_Share]] = {}

    def blueprint(self, target: Target) -> Blueprint:
        uses_daqp = self.daqp != 0 and not target.is_device
        elimination = analyse(self._bundles.entries(), uses_daqp, target)
        seeks = uses_daqp and _suits_active_set(self._layout)
        cones = self._bundles.cones(target)
        return Blueprint(self._layout, cones, elimination, self._scratch_rows, uses_daqp, seeks, target.lanes)

    def _runner(self, target: Target) -> Runner:
        if target not in self._runners:
            self._runners[target] = Runner(target, self.blueprint(target))
        return self._runners[target]

    def _in_groups(self, members: int, workers: int) -> int:
        """How many of them take eight lanes. Such a group costs as much as a few members do alone."""
        if members <= _FEW * workers or (self.daqp and self._work > _LARGE_FOR_DAQP):
            return 0
        rounds, remainder = divmod(members, EIGHT_LANES.lanes * workers)
        is_worth_a_call = rounds <= _FEW_ROUNDS and self._work > _WORK_FOR_A_THREAD
        return members - remainder if remainder <= _FEW * workers and is_worth_a_call else members

    def _shared_out(self, members: int, most_threads: int, free_threads: int) -> list[_Share]:
        """A busy machine changes only the threads. A new target would be loaded, or even compiled, in mid-training."""
        wanted = min(most_threads, 1 + members * self._work // _WORK_FOR_A_THREAD)
        grouped = self._in_groups(members, wanted)
        workers = min(wanted, free_threads)
        try:
            shares = [self._share(EIGHT_LANES, 0, grouped, workers)] if grouped else []
        except LayerUnavailableError:  # one lane needs less memory
            return [self._share(ONE_LANE, 0, members, workers)]
        return shares if grouped == members else [*shares, self._share(ONE_LANE, grouped, members, workers)]

    def _share(self, target: Target, first: int, stop: int, workers: int) -> _Share:
        runner = self._runner(target)
        return _Share(slice(first, stop), runner, runner.shape(stop - first, workers))

    def run(self, job: Packed, members: np.ndarray, changes: dict[str, object]) -> None:
        """Does a `Job` on these members, with some of its fields changed."""
        key = (len(members), threads.count(), threads.available())
        if key not in self._shares:
            self._shares[key] = self._shared_out(*key)
        for own, runner, shape in self._shares[key]:
            runner.run(job, members[own], changes, shape)

    def run_pivoted(self, job: Packed, members: np.ndarray, changes: dict[str, object], row_shift: float) -> None:
        self._runner(ONE_LANE).run_pivoted(job, members, changes, row_shift)


class Plans:
    """A structure's plans. It has more than one only if its data sometimes keeps a matrix from being rotated."""

    def __init__(self, structure: Structure, barrier: np.ndarray) -> None:
        self.structure = structure
        self._barrier = barrier
        self._matrices = matrix_variables(structure)
        self._made: dict[tuple[int, ...], Plan] = {}

    def suited_to(self, program: ArrayProgram | Program) -> Plan:
        matrices = [matrix for matrix in self._matrices if matrix.is_uniform(program)]
        key = tuple(matrix.cone for matrix in matrices)
        if key not in self._made:
            self._made[key] = Plan(self.structure, matrices, self._barrier)
        return self._made[key]
