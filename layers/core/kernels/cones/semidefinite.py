"""Semidefinite cones, with Nesterov and Todd's scaling.

H takes a matrix M to WMW, and is diagonal in the eigenvectors Q of W. So the cone's rows are rotated by Q, and no
block of H is formed. If the matrix is a variable, that is rotated too, and only the other rows that hold it fill in.
A cone's `scaling` holds Q, then the R for which W = R'R and RZR' is diagonal, and then that diagonal.
"""

import math
from collections.abc import Callable

import numpy as np

from ....runtime.simd import Lanes, above, bits, inlined, kernel, magnitude, maximum, sqrt, where
from ...records import INFINITE, Group
from ..lanes import exported, get, load, put, splat
from ..rows import SOURCES, add_rows, copy_rows, diagonal_row, dot_rows, fill_rows, group_at
from . import matrices
from .contract import at_least_floor, entries_of, nodes_of, operations, rows_of, scaling_of
from .matrices import ROOT_TWO

_HALVINGS = 10  # of the interval that holds the longest step
_LIFT = 1.25  # times a matrix's norm; added to its diagonal, it makes the matrix definite


@inlined
def _order(group: Group, cone: int) -> int:
    return int(math.sqrt(2 * (group.cones.rows[cone + 1] - group.cones.rows[cone])))


@kernel
def _move_inside(group: Group, cone: int, size: Lanes) -> None:
    """By Gershgorin's bound on the least eigenvalue."""
    p = _order(group, cone)
    matrix = group.scratch
    for vector in (rows_of(group, cone, group.slack), nodes_of(group, cone, group.point)):
        matrices.unpack(vector, p, matrix)
        lift = splat(0.0)
        for i in range(p):
            lack = size - get(matrix, i * p + i) - magnitude(get(matrix, i * p + i))
            for j in range(p):
                lack += magnitude(get(matrix, i * p + j))
            lift = maximum(lack, lift)
        for i in range(p):
            put(vector, diagonal_row(i), get(vector, diagonal_row(i)) + lift)


@kernel
def _scale(group: Group, cone: int) -> None:
    """R comes from the singular vectors of the product of the Cholesky factors of S and Z."""
    p = _order(group, cone)
    square = p * p
    active = load(group.active, 0)
    scaling = scaling_of(group, cone)
    Q = scaling[:square]
    R = scaling[square : 2 * square]
    singular_values = scaling[2 * square :]
    of_s = group.scratch[:square]
    of_z = group.scratch[square : 2 * square]
    matrices.unpack(rows_of(group, cone, group.slack), p, of_s)
    matrices.unpack(nodes_of(group, cone, group.point), p, of_z)
    matrices.cholesky(of_s, p)
    matrices.cholesky(of_z, p)
    matrices.multiply(of_s, of_z, p, (np.int64(1), p), Q)
    for i in range(p):
        for j in range(p):
            put(R, i * p + j, get(of_s, j * p + i))
    matrices.orthogonalise(Q, p, R, active)
    matrices.normalise(Q, p, singular_values)
    for i in range(p):
        inverse_root = 1.0 / sqrt(get(singular_values, i))
        for j in range(p):
            put(R, i * p + j, get(R, i * p + j) * inverse_root)

    roots = group.scratch[:p]  # of W's eigenvalues
    copy_rows(R, Q)
    matrices.orthogonalise(Q, p, R[:0], active)
    matrices.normalise(Q, p, roots)
    diagonal = nodes_of(group, cone, group.diagonal)
    for j in range(p):
        for i in range(j + 1):
            root = get(roots, i) * get(roots, j)
            put(diagonal, diagonal_row(j) - j + i, 0.0 - root * root)


@kernel
def _correct(group: Group, cone: int, centre: Lanes) -> None:
    """As for a second-order cone. Once they are scaled by R, the predictor's two moves sum to minus the diagonal."""
    p = _order(group, cone)
    square = p * p
    R = scaling_of(group, cone)[square : 2 * square]
    values = scaling_of(group, cone)[2 * square :]
    offset = rows_of(group, cone, group.offset)
    dz = group.scratch[:square]
    copy_rows(nodes_of(group, cone, group.move), offset)
    matrices.transform(R, p, np.bool_(False), offset, group.scratch)
    matrices.unpack(offset, p, dz)
    for j in range(p):
        for i in range(j + 1):
            squared = dot_rows(dz[i * p : (i + 1) * p], dz[j * p :])
            if i == j:
                squared += at_least_floor(group, cone, centre)
            entry = 0.0 - get(dz, i * p + j) - 2.0 * squared / (get(values, i) + get(values, j))
            put(offset, diagonal_row(j) - j + i, entry if i == j else ROOT_TWO * entry)
    matrices.transform(R, p, np.bool_(True), offset, group.scratch)
    add_rows(splat(1.0), splat(1.0), rows_of(group, cone, group.slack), offset)


@kernel
def _are_inside(group: Group, p: int, vector: np.ndarray, step: Lanes, move: np.ndarray) -> Lanes:
    moved = group.scratch[p * p : p * p + len(vector)]
    for k in range(len(vector)):
        put(moved, k, get(vector, k) + step * get(move, k))
    matrices.unpack(moved, p, group.scratch)
    return matrices.cholesky(group.scratch, p)


@kernel
def _longest_inside(group: Group, p: int, vector: np.ndarray, step: Lanes, move: np.ndarray) -> Lanes:
    """By bisection, since a Cholesky factor costs far less than an eigenvalue."""
    short = where(_are_inside(group, p, vector, step, move), step, 0.0)
    long = step
    for _ in range(_HALVINGS):
        if not bits(above(long, short)):
            break
        middle = 0.5 * (short + long)
        inside = _are_inside(group, p, vector, middle, move)
        short = where(inside, middle, short)
        long = where(inside, long, middle)
    return short


@kernel
def _limit_step(group: Group, cone: int, step: Lanes) -> Lanes:
    p = _order(group, cone)
    step = _longest_inside(group, p, rows_of(group, cone, group.slack), step, rows_of(group, cone, group.slack_move))
    return _longest_inside(group, p, nodes_of(group, cone, group.point), step, nodes_of(group, cone, group.move))


@kernel
def _project(group: Group, cone: int) -> None:
    """Y keeps V's negative eigenvalues. For each pair of them all, H is their positive parts over their negative."""
    p = _order(group, cone)
    v = nodes_of(group, cone, group.iterate)
    y = rows_of(group, cone, group.y)
    diagonal = nodes_of(group, cone, group.diagonal)
    Q = scaling_of(group, cone)[: p * p]
    values = scaling_of(group, cone)[2 * p * p :]
    norm = sqrt(dot_rows(v, v))
    lift = where(norm, _LIFT * norm, 1.0)
    matrices.unpack(v, p, Q)
    for i in range(p):
        put(Q, i * p + i, get(Q, i * p + i) + lift)
    matrices.orthogonalise(Q, p, Q[:0], load(group.active, 0))
    matrices.normalise(Q, p, values)
    fill_rows(y, 0.0)
    for j in range(p):
        put(values, j, get(values, j) - lift)
        put(y, diagonal_row(j), maximum(0.0 - get(values, j), 0.0))
        for i in range(j + 1):
            positive = maximum(get(values, i), 0.0) + maximum(get(values, j), 0.0)
            negative = get(y, diagonal_row(i)) + get(y, diagonal_row(j))
            put(diagonal, diagonal_row(j) - j + i, where(negative, 0.0 - positive / negative, -INFINITE))
    matrices.transform(Q, p, np.bool_(True), y, group.scratch)


@kernel
def _rotate_sparse(group: Group, bundle: int, Q: np.ndarray, p: int, rotated: np.ndarray) -> None:
    cones = group.cones
    fill_rows(rotated, 0.0)
    for k in range(cones.bundle_starts[bundle], cones.bundle_starts[bundle + 1]):
        row = np.int64(cones.bundle_rows[k])
        j = int((math.sqrt(8 * row + 1) - 1) / 2)
        i = row - j * (j + 1) // 2
        value = get(group.values, cones.bundle_entries[k]) * (1 / ROOT_TWO if i == j else 1.0)
        for b in range(p):
            with_j = value * get(Q, b * p + j)
            with_i = value * get(Q, b * p + i)
            first = diagonal_row(b) - b
            for a in range(b + 1):
                share = with_j * get(Q, a * p + i) + with_i * get(Q, a * p + j)
                put(rotated, first + a, get(rotated, first + a) + share)
    for b in range(p):
        put(rotated, diagonal_row(b), get(rotated, diagonal_row(b)) * (1 / ROOT_TWO))


@kernel
def _rotate_entries(group: Group, cone: int) -> None:
    cones = group.cones
    p = _order(group, cone)
    height = cones.rows[cone + 1] - cones.rows[cone]
    Q = scaling_of(group, cone)[: p * p]
    for bundle in range(cones.bundles[cone], cones.bundles[cone + 1]):
        first = (bundle - cones.bundles[cone]) * height
        rotated = entries_of(group, cone)[first : first + height]
        if cones.bundle_starts[bundle + 1] - cones.bundle_starts[bundle] <= p:
            _rotate_sparse(group, bundle, Q, p, rotated)
            continue
        fill_rows(rotated, 0.0)
        for k in range(cones.bundle_starts[bundle], cones.bundle_starts[bundle + 1]):
            put(rotated, cones.bundle_rows[k], get(group.values, cones.bundle_entries[k]))
        matrices.transform(Q, p, np.bool_(False), rotated, group.scratch)


@kernel
def _rotate(group: Group, cone: int, vector: np.ndarray, is_back: bool) -> None:
    p = _order(group, cone)
    Q = scaling_of(group, cone)[: p * p]
    own = nodes_of(group, cone, vector)
    matrices.transform(Q, p, is_back, own, group.scratch)
    if not group.cones.are_variables[cone]:
        return
    variables = group.layout.C_columns[group.layout.C_starts[group.cones.rows[cone]] :]
    gathered = group.scratch[2 * p * p : 2 * p * p + len(own)]
    for k in range(len(own)):
        put(gathered, k, get(vector, variables[k]))
    matrices.transform(Q, p, is_back, gathered, group.scratch)
    for k in range(len(own)):
        put(vector, variables[k], get(gathered, k))


_act = operations(_move_inside, _scale, _correct, _limit_step, _project, _rotate_entries, _rotate)


def _entry_point(sources: int) -> Callable[[int, int, int], None]:
    def run(address: int, operation: int, kind: int) -> None:
        group = group_at(address)
        if sources:
            _act(group, operation, group.cones.kinds[kind, 1], group.cones.kinds[kind, 2])

    return run


run_job = exported(_entry_point(SOURCES), numbers=2)
