"""The operations of a kind of cone. Each is a kernel that takes the group and the index of one cone.

move_inside     moves the slack s and the multiplier z inside the cone, by at least a given size
scale           writes the system's H for s and z, so that Hz = s
correct         sets the corrector's offset g, from the predictor's move and the wanted s'z for each degree
limit_step      shortens a step so that s and z stay inside
project         sets y from v, and writes H for a Newton step: the inverse of y's derivative, less the identity
rotate_entries  writes the system's entries for rows that it has rotated to make H diagonal
rotate          rotates the right-hand side likewise, or rotates the move back

A kind's module is compiled when a problem first needs it, and is called through its address.
"""

from collections.abc import Callable

import numpy as np

from ....runtime.simd import Function, Lanes, inlined, kernel, kernel_around, maximum, merged
from ...records import Group
from ..lanes import get, load, store

MOVE_INSIDE, SCALE, CORRECT, LIMIT_STEP, PROJECT, ROTATE_ENTRIES, ROTATE_RIGHT, ROTATE_BACK = np.arange(8)


@merged
def rows_of(group: Group, cone: int, rows: np.ndarray) -> np.ndarray:
    """A cone's share of an array that has one row for each row of C."""
    return rows[group.cones.rows[cone] : group.cones.rows[cone + 1]]


@merged
def nodes_of(group: Group, cone: int, rows: np.ndarray) -> np.ndarray:
    """The same, for an array that starts with the variables."""
    return rows[group.layout.n + group.cones.rows[cone] : group.layout.n + group.cones.rows[cone + 1]]


@merged
def scaling_of(group: Group, cone: int) -> np.ndarray:
    return group.scaling[group.cones.scaling[cone] : group.cones.scaling[cone + 1]]


@merged
def entries_of(group: Group, cone: int) -> np.ndarray:
    return group.values[group.cones.entries[cone] : group.cones.entries[cone + 1]]


@inlined
def at_least_floor(group: Group, cone: int, gap: Lanes) -> Lanes:
    return maximum(gap, get(group.floors, group.cones.rows[cone]))


@kernel
def _keep_entries(group: Group, cone: int) -> None:
    pass


@kernel
def _keep_vector(group: Group, cone: int, vector: np.ndarray, is_back: bool) -> None:
    pass


def operations(
    move_inside: Callable[[Group, int, Lanes], None],
    scale: Callable[[Group, int], None],
    correct: Callable[[Group, int, Lanes], None],
    limit_step: Callable[[Group, int, Lanes], Lanes],
    project: Callable[[Group, int], None],
    rotate_entries: Callable[[Group, int], None] = _keep_entries,
    rotate: Callable[[Group, int, np.ndarray, bool], None] = _keep_vector,
) -> Function:
    """A kernel that does one operation on a range of cones. `group.argument` carries its number in and out."""

    @kernel_around(project)
    def act(group: Group, operation: int, first: int, stop: int) -> None:
        argument = load(group.argument, 0)
        for cone in range(first, stop):
            if operation == MOVE_INSIDE:
                move_inside(group, cone, argument)
            elif operation == SCALE:
                scale(group, cone)
            elif operation == CORRECT:
                correct(group, cone, argument)
            elif operation == LIMIT_STEP:
                argument = limit_step(group, cone, argument)
            elif operation == PROJECT:
                project(group, cone)
            elif operation == ROTATE_ENTRIES:
                rotate_entries(group, cone)
            else:
                is_back = operation == ROTATE_BACK
                rotate(group, cone, group.move if is_back else group.right, is_back)
        store(group.argument, 0, argument)

    return act
