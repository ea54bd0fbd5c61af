"""Units for a member, which change just as its data does when the objective, a row or a variable is rescaled.

So the scaled member, and all that is done to it, is the same however the problem was written.
"""

import numpy as np

from .workspace import Workspace, fill, kernel

_FAR = 1e3  # a row farther than this many units takes its distance for its unit


@kernel
def _measure_rows(work: Workspace, x: np.ndarray, rows: np.ndarray) -> None:
    """Each row's largest term. The rows of a cone share theirs, which keeps its shape."""
    starts, columns, C = work.C_starts, work.C_columns, work.C
    for i in range(work.m):
        term = 0.0
        for k in range(starts[i], starts[i + 1]):
            term = max(term, abs(C[k]) * x[np.uint64(columns[k])])
        rows[i] = term
    for c in range(len(work.exponents)):
        own = rows[work.cone_table[c, 1] : work.cone_table[c + 1, 1]]
        term = 0.0
        for i in range(len(own)):
            term = max(term, own[i])
        fill(own, term)


@kernel
def _equilibrate(work: Workspace, x: np.ndarray, rows: np.ndarray) -> bool:
    """Makes P's diagonal one, and then the largest entry of each row and other column. False if P is zero."""
    n, starts, columns, reach = work.n, work.C_starts, work.C_columns, work.move
    unknown = n
    for j in range(n):
        x[j] = 0.0
        for k in range(work.P_starts[j], work.P_starts[j + 1]):
            if work.P_columns[k] == j and work.P[k] > 0:
                x[j] = work.P[k] ** -0.5
                unknown -= 1
    curved = unknown < n
    _measure_rows(work, x, rows)
    sweeps = 0
    while unknown:
        fill(reach, 0.0)
        for i in range(work.m):
            if rows[i] > 0:
                for k in range(starts[i], starts[i + 1]):
                    reach[columns[k]] = max(reach[columns[k]], abs(work.C[k]) / rows[i])
        before = unknown
        for j in range(n):
            if x[j] == 0 and reach[j] > 0:
                x[j] = 1 / reach[j]
                unknown -= 1
        # What no curvature reaches goes by its cost, and failing that by the data's own units.
        for by_cost in (True, False):
            if unknown == before or sweeps > 50:
                for j in range(n):
                    if x[j] == 0 and (work.q[j] != 0 or not by_cost):
                        x[j] = 1 / abs(work.q[j]) if by_cost else 1.0
                        unknown -= 1
        _measure_rows(work, x, rows)
        sweeps += 1
    return curved


@kernel
def find_units(work: Workspace, units: np.ndarray) -> None:
    n, m = work.n, work.m
    x, rows = units[:n], units[n : n + m]
    curved = _equilibrate(work, x, rows)
    slope = 0.0
    for j in range(n):
        slope = max(slope, abs(work.q[j]) * x[j])
    # The solution is guessed to be as far out as the rows force it, or as the farthest row that the slope could reach.
    forced, reached, nearest = 0.0, 0.0, np.inf
    for i in range(m):
        distance = work.d[i] / rows[i] if rows[i] > 0 else 0.0
        if i < work.equalities or distance < 0:
            forced = max(forced, abs(distance))
        elif distance > 1e-10 * slope * curved:
            nearest = min(nearest, distance)
            reached = max(reached, distance * (curved and distance <= slope))
    if nearest < np.inf and forced < 1e-12 * min(slope, nearest):  # a limit that is only rounding sets no scale
        forced = 0.0
    size = max(forced, reached)
    if size == 0:
        size = slope if curved and slope > 0 else nearest if nearest < np.inf else 1.0
    for j in range(n):
        x[j] *= size
    for i in range(m):
        far = abs(work.d[i]) / _FAR * (work.equalities <= i < work.linear)
        rows[i] = max(rows[i] * size, far) if rows[i] > 0 else abs(work.d[i]) if far > 0 else 1.0
    units[n + m] = size * (max(slope, size * curved) or 1.0)


@kernel
def apply_units(work: Workspace, units: np.ndarray) -> None:
    n, P, C = work.n, work.P, work.C
    for j in range(n):
        factor = units[j] / units[n + work.m]
        work.q[j] *= factor
        columns = work.P_columns
        for e in range(np.uint64(work.P_starts[j]), np.uint64(work.P_starts[j + 1])):
            P[e] *= factor * units[np.uint64(columns[e])]
    for i in range(work.m):
        factor = 1 / units[n + i]
        work.d[i] *= factor
        columns = work.C_columns
        for e in range(np.uint64(work.C_starts[i]), np.uint64(work.C_starts[i + 1])):
            C[e] *= factor * units[np.uint64(columns[e])]
