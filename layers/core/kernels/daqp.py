"""Calls DAQP, a dual active-set solver for dense QPs, in C. Versions 0.11 and 0.12 share these layouts."""

import numpy as np

from ...runtime.pointers import end_of
from ...runtime.simd import inlined, kernel
from ..records import INFINITE, Group
from .lanes import call_address
from .members import put_answer
from .rows import copy, fill

_INEQUALITY = 0
_EQUALITY = 5
_STRUCTURE_SLOTS = 16
_HALF_SLOT = 32  # bits


@inlined
def _address(array: np.ndarray) -> int:
    return end_of(array[:0])


@kernel
def _write_dense(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int, dense: np.ndarray) -> None:
    if len(values) == len(dense):
        copy(values, dense)
        return
    fill(dense, 0.0)
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            dense[i * width + columns[k]] = values[k]


@kernel
def _write_problem(group: Group, problem: np.ndarray) -> None:
    """struct { int n, m, ms; double *H, *f, *A, *upper, *lower; int *sense, ...; }. DAQP may change the arrays."""
    layout = group.layout
    member = group.member
    n = layout.n
    m = layout.m
    vectors = member.daqp_numbers[n * (n + m) :]
    P = member.daqp_numbers[: n * n]
    C = member.daqp_numbers[n * n : n * (n + m)]
    q = vectors[:n]
    upper = vectors[n : n + m]
    lower = vectors[n + m :]
    _write_dense(layout.P_starts, layout.P_columns, member.P, n, P)
    _write_dense(layout.C_starts, layout.C_columns, member.C, n, C)
    copy(member.q, q)
    copy(member.d, upper)
    for i in range(m):
        lower[i] = upper[i] if i < layout.equalities else -INFINITE
        member.daqp_senses[i] = _EQUALITY if i < layout.equalities else _INEQUALITY
    problem[0] = n + (m << _HALF_SLOT)
    problem[2] = _address(P)
    problem[3] = _address(q)
    problem[4] = _address(C)
    problem[5] = _address(upper)
    problem[6] = _address(lower)
    problem[7] = _address(member.daqp_senses)


@kernel
def solve(group: Group, lane: int, function: int) -> int:
    """Puts DAQP's answer for `group.member` in a lane of the iterate. Returns its iterations, or 0 if it failed."""
    layout = group.layout
    member = group.member
    x = member.vector[: layout.n]
    y = member.vector[layout.n :]
    for k in range(2 * _STRUCTURE_SLOTS):
        member.daqp_structures[k] = 0
    problem = member.daqp_structures[:_STRUCTURE_SLOTS]
    _write_problem(group, problem)
    # struct { double *x, *multipliers; double objective, slack; int exit, iterations, ...; }
    result = member.daqp_structures[_STRUCTURE_SLOTS:]
    result[0] = _address(x)
    result[1] = _address(y)
    call_address(function, _address(result), _address(problem), 0)
    if np.int32(result[4]) <= 0:
        return 0
    put_answer(group, lane)
    return max(result[4] >> _HALF_SLOT, 1)
