"""The optimality conditions, their scaled residual, and Newton's method on them.

On a QP this is the primal-dual active-set method: a row is active where v is negative.
"""

import numpy as np

from . import cones, system
from .workspace import Workspace, copy, kernel, largest

_EXACT = 5e-14  # a residual that another step would not improve
_INHERITED = 1e-4  # an equation inherits the rounding of those beside it, so its size is at least this share of theirs
_MOST_CANCELLED = 1e4  # terms larger than this many units excuse no residual, or an unbounded problem would pass


@kernel
def find_multipliers(work: Workspace) -> None:
    v, y, table = work.point[work.n :], work.y, work.cone_table
    for i in range(work.linear):
        y[i] = -v[i] if i < work.equalities else max(-v[i], 0.0)
    for c in range(len(work.exponents)):
        start, stop, D = table[c, 1], table[c + 1, 1], work.derivatives[table[c, 3] : table[c + 1, 3]]
        cones.multiplier(table[c, 0], work.exponents[c], v[start:stop], y[start:stop], D, work.scratch)


@kernel
def evaluate(work: Workspace) -> float:
    """Sets the residuals Px + q + C'y and Cx + s - d. Returns the largest, each over the size of its terms."""
    find_multipliers(work)
    n, m, point, y, residual, sizes = work.n, work.m, work.point, work.y, work.residual, work.sizes
    P, P_columns, C, columns, inherited = work.P, work.P_columns, work.C, work.C_columns, work.move
    curved = 1.0
    for j in range(n):
        total = terms = 0.0
        for e in range(np.uint64(work.P_starts[j]), np.uint64(work.P_starts[j + 1])):
            term = P[e] * point[np.uint64(P_columns[e])]
            total += term
            terms += abs(term)
        curved = max(curved, abs(total))
        residual[j] = total + work.q[j]
        sizes[j] = terms + abs(work.q[j])
        inherited[j] = 0.0
    for i in range(m):
        inherited[n + i] = abs(y[i])
    for c in range(len(work.exponents)):  # a projection mixes the rounding of all its rows
        own = slice(n + work.cone_table[c, 1], n + work.cone_table[c + 1, 1])
        whole = largest(point[own])
        for k in range(own.start, own.stop):
            inherited[k] = whole
    for i in range(m):
        total = terms = 0.0
        for e in range(np.uint64(work.C_starts[i]), np.uint64(work.C_starts[i + 1])):
            term = C[e] * point[np.uint64(columns[e])]
            total += term
            terms += abs(term)
        slack = point[n + i] + y[i]
        residual[n + i] = total + slack - work.d[i]
        sizes[n + i] = terms + abs(work.d[i]) + (abs(slack) if i < work.linear else inherited[n + i])
        if y[i] != 0:
            for e in range(np.uint64(work.C_starts[i]), np.uint64(work.C_starts[i + 1])):
                column = np.uint64(columns[e])
                residual[column] += C[e] * y[i]
                sizes[column] += abs(C[e]) * inherited[n + i]
                inherited[column] += abs(C[e]) * sizes[n + i]
    worst, reach = 0.0, max(largest(point[:n]), 1.0)
    for j in range(n):
        size = min(sizes[j] + _INHERITED * min(inherited[j], curved), _MOST_CANCELLED * curved)
        worst = max(worst, abs(residual[j]) / (size + 1e-16))
    for i in range(m):
        if abs(residual[n + i]) > worst * sizes[n + i]:
            beside = 0.0
            for k in range(work.C_starts[i], work.C_starts[i + 1]):
                beside += abs(C[k]) * min(sizes[columns[k]] + abs(point[columns[k]]), reach)
            worst = max(worst, abs(residual[n + i]) / (sizes[n + i] + _INHERITED * beside + 1e-16))
    return worst if largest(residual) < np.inf else np.inf


@kernel
def _step(work: Workspace, shift: float) -> None:
    system.assemble(work)
    system.factorise(work, shift)
    system.set_right(work, work.residual, -1.0)
    system.refine(work)
    system.read_move(work)
    n, point, move, C, columns = work.n, work.point, work.move, work.C, work.C_columns
    for j in range(n):
        point[j] += move[j]
    for i in range(work.m):
        if i < work.linear and work.places[n + i] >= 0:
            point[n + i] -= move[n + i]
            continue
        slack = work.d[i]
        for e in range(np.uint64(work.C_starts[i]), np.uint64(work.C_starts[i + 1])):
            slack -= C[e] * point[np.uint64(columns[e])]
        point[n + i] = slack - (work.y[i] + move[n + i])


@kernel
def iterate(
    work: Workspace, enough: float, shift: float, patience: float, best: np.ndarray, report: np.ndarray
) -> None:
    """Steps from `work.point`, keeping in `best` and `report` any iterate that beats the one that they hold."""
    record, idle = np.inf, 0
    for _ in range(50):
        residual = evaluate(work)
        if residual < report[0]:
            copy(work.point, best)
            report[0] = residual
        idle = 0 if residual < 0.5 * record else idle + 1
        record = min(record, residual)
        if residual <= _EXACT or residual == np.inf or idle >= (1 if record <= enough else patience):
            return
        _step(work, shift)
        report[1] += 1
