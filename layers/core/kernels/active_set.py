"""Finds the rows that bind in a large dense QP, by proximal Newton steps on its dual.

With x and the equalities eliminated once, the system on the inequalities is Ty = r, and r - Ty are their slacks.
Each step factorises T on the rows that seem to bind, and may change any number of them, where DAQP changes one.
"""

import numpy as np

from ...runtime.simd import kernel
from ..records import Group
from . import dense
from .rows import copy, fill

_SHIFT = 1e-8  # of the equalities, which may be dependent
_LEAST_PIVOT = 0.1 * _SHIFT
# The proximal term keeps the first steps from cycling. Its weight is a share of T's diagonal.
_FIRST_WEIGHT = 1.0
_DECAY = 0.5
_FINAL_WEIGHT = 1e-3
_MOST_STEPS = 25
_ONLY = np.int64(0)  # the one member of `Group.dual`


@kernel
def _is_curved(group: Group, lane: int) -> bool:
    for j in range(group.layout.n):  # noqa: SIM110
        if not group.P_diagonal[j, lane] > 0:
            return False
    return True


@kernel
def _reduce(group: Group, lane: int) -> bool:
    """Leaves T and r at the end of the tail and of its vector. Returns whether P is definite."""
    layout = group.layout
    member = group.member
    tail = group.tail
    n = layout.n
    nodes = n + layout.m
    stride = dense.stride_for(nodes)
    matrix = tail.factors[lane]
    dense.clear(tail, lane, nodes)
    for node in range(nodes):
        tail.nodes[lane, node] = node
    for j in range(n):
        for k in range(np.uint64(layout.P_starts[j]), np.uint64(layout.P_starts[j + 1])):
            matrix[np.uint64(j * stride + layout.P_columns[k])] = member.P[k]
    for i in range(layout.m):
        for k in range(np.uint64(layout.C_starts[i]), np.uint64(layout.C_starts[i + 1])):
            matrix[np.uint64(layout.C_columns[k] * stride + n + i)] = member.C[k]
        matrix[(n + i) * (stride + 1)] = -_SHIFT
    pivots = n + layout.equalities
    if not dense.factorise(tail, lane, group.elimination.signs, _SHIFT, pivots) > _LEAST_PIVOT:
        return False
    for j in range(n):
        tail.vector[j] = -member.q[j]
    copy(member.d, tail.vector[n:])
    dense.eliminate(tail, lane, pivots)
    first = pivots * (stride + 1)
    for i in range(nodes - pivots):
        for j in range(i):
            matrix[np.uint64(first + i * stride + j)] = matrix[np.uint64(first + j * stride + i)]
    return True


@kernel
def _step(group: Group, lane: int, weight: float, y: np.ndarray, slacks: np.ndarray) -> None:
    """On the nodes that `group.dual` lists."""
    dual = group.dual
    first = group.layout.n + group.layout.equalities
    count = dual.counts[_ONLY]
    nodes = dual.nodes[_ONLY]
    whole_stride = dense.stride_for(group.tail.counts[lane])
    dense.clear(dual, _ONLY, count)
    for i in range(count):
        source = group.tail.factors[lane, nodes[i] * whole_stride :]
        target = dual.factors[_ONLY, i * dense.stride_for(count) :]
        for j in range(np.uint64(i), np.uint64(count)):
            target[j] = source[np.uint64(nodes[j])]
        target[i] *= 1.0 + weight
    dense.factorise(dual, _ONLY, group.elimination.signs, _SHIFT, count)
    for i in range(count):
        diagonal = group.tail.factors[lane, nodes[i] * (whole_stride + 1)]
        dual.vector[i] = group.tail.vector[nodes[i]] + weight * diagonal * max(y[nodes[i] - first], 0.0)
    dense.substitute(dual, _ONLY)
    fill(y, 0.0)
    copy(group.tail.vector[first : first + len(y)], slacks)
    for i in range(count):
        multiplier = dual.vector[i]
        y[nodes[i] - first] = multiplier
        row = group.tail.factors[lane, nodes[i] * whole_stride + first :]
        for j in range(len(slacks)):
            slacks[j] -= multiplier * row[j]


@kernel
def _choose_rows(group: Group, y: np.ndarray, slacks: np.ndarray) -> int:
    """Lists those that seem to bind. Returns how many have come or gone."""
    first = group.layout.n + group.layout.equalities
    count = changes = 0
    for i in range(len(y)):
        binds = y[i] > 0 if y[i] else slacks[i] < 0
        changes += binds != (y[i] != 0)
        if binds:
            group.dual.nodes[_ONLY, count] = first + i
            count += 1
    group.dual.counts[_ONLY] = count
    return changes


@kernel
def find(group: Group, lane: int) -> int:
    """Puts a start for Newton's method in a lane of the iterate. Returns its steps, or 0 if it failed."""
    layout = group.layout
    if not len(group.dual.counts) or not _is_curved(group, lane) or not _reduce(group, lane):
        return 0
    first = layout.n + layout.equalities
    y = group.member.vector[first:]
    slacks = group.member.other_vector[first:]
    fill(y, 0.0)
    copy(group.tail.vector[first : first + len(y)], slacks)
    weight = _FIRST_WEIGHT
    for steps in range(1, _MOST_STEPS):
        if not _choose_rows(group, y, slacks):
            if weight < _FINAL_WEIGHT:
                for node in range(first):
                    group.iterate[node, lane] = 0.0
                for i in range(len(y)):
                    group.iterate[first + i, lane] = -y[i] if y[i] else slacks[i]
                return steps
            weight *= _DECAY
        _step(group, lane, weight, y, slacks)
        weight *= _DECAY
    return 0
