"""Units for a member, which change just as its data does when the objective, a row or a variable is rescaled.

So the scaled member, and all that is done to it, is the same however the problem was written.
"""

import math

import numpy as np

from ...runtime.pointers import array_at, end_of
from ...runtime.simd import kernel
from ..records import Group
from .rows import fill

_HALF_A_STEP = 1 << 51  # of a float's exponent, in its bits
FAR = 1e3  # a row farther than this many units takes its distance for its unit
MOST_SWEEPS = 50  # of units from variables to rows and back
_EQUILIBRATION_SWEEPS = 3  # without curvature, units come from the costs, and a cost near zero makes a poor one
_NO_DISTANCE = 1e-10  # of the slope
_ONLY_ROUNDING = 1e-12  # of the slope, and of the nearest other limit


@kernel
def round_to_powers_of_two(units: np.ndarray) -> None:
    """They scale exactly. Rounding in the entries of a nearly flat problem would move its answer."""
    patterns = array_at(end_of(units[:0]), len(units), np.int64)
    for i in range(len(units)):
        patterns[i] = (patterns[i] + _HALF_A_STEP) & -2 * _HALF_A_STEP


@kernel
def measure_rows(group: Group, x: np.ndarray, rows: np.ndarray) -> None:
    """Each row's largest term. The rows of a cone share theirs, which keeps its shape."""
    starts = group.layout.C_starts
    columns = group.layout.C_columns
    C = group.member.C
    for i in range(len(rows)):
        term = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            term = max(term, abs(C[k]) * x[columns[k]])
        rows[i] = term
    for cone in range(len(group.cones.exponents)):
        own = rows[group.cones.rows[cone] : group.cones.rows[cone + 1]]
        term = 0.0
        for i in range(len(own)):
            term = max(term, own[i])
        fill(own, term)


@kernel
def take_from_curvature(group: Group, x: np.ndarray) -> int:
    """Makes P's diagonal one. This and the next two return how many variables they gave a unit."""
    layout = group.layout
    found = 0
    for j in range(len(x)):
        diagonal = layout.P_starts[j] + np.int64(layout.lower_starts[j + 1]) - layout.lower_starts[j]
        has_diagonal = diagonal < layout.P_starts[j + 1] and layout.P_columns[diagonal] == j
        if has_diagonal and group.member.P[diagonal] > 0:
            x[j] = 1 / math.sqrt(group.member.P[diagonal])
            found += 1
    return found


@kernel
def take_from_rows(group: Group, x: np.ndarray, rows: np.ndarray) -> int:
    """Makes a column's largest entry one, in the rows that have a unit."""
    starts = group.layout.C_starts
    columns = group.layout.C_columns
    reach = group.member.vector
    fill(reach, 0.0)
    for i in range(len(rows)):
        if rows[i] > 0:
            inverse = 1 / rows[i]
            for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                reach[columns[k]] = max(reach[columns[k]], abs(group.member.C[k]) * inverse)
    return _take_inverses(reach, x)


@kernel
def _take_inverses(sizes: np.ndarray, x: np.ndarray) -> int:
    found = 0
    for j in range(len(x)):
        if x[j] == 0 and sizes[j] != 0:
            x[j] = 1 / abs(sizes[j])
            found += 1
    return found


@kernel
def _equilibrate(group: Group, x: np.ndarray, rows: np.ndarray) -> bool:
    """Returns whether there is curvature. What none reaches goes by its cost, and failing that by the data's units."""
    fill(x, 0.0)
    curved = take_from_curvature(group, x)
    unknown = len(x) - curved
    measure_rows(group, x, rows)
    sweeps = 0
    while unknown:
        found = take_from_rows(group, x, rows) if sweeps < MOST_SWEEPS else 0
        if not found:
            found = _take_inverses(group.member.q, x)
        if not found:
            fill(group.member.vector, 1.0)
            found = _take_inverses(group.member.vector, x)
        unknown = unknown - found if found else 0
        measure_rows(group, x, rows)
        sweeps += 1
    return curved > 0


@kernel
def _refine_equilibration(group: Group, x: np.ndarray) -> None:
    """Moves each variable's unit towards the geometric mean of those that share a row or a cone with it."""
    layout = group.layout
    columns = layout.C_columns
    logarithms = group.member.C_logarithms
    sums = group.member.vector
    counts = group.member.other_vector
    C = group.member.C
    for k in range(len(C)):
        is_repeat = k > 0 and abs(C[k]) == abs(C[k - 1])
        logarithms[k] = logarithms[k - 1] if is_repeat else math.log(abs(C[k]))
    for j in range(len(x)):
        x[j] = math.log(x[j])
    for _ in range(_EQUILIBRATION_SWEEPS):
        fill(sums, 0.0)
        fill(counts, 0.0)
        for block in range(layout.linear + len(group.cones.exponents)):
            cone = block - layout.linear
            first = np.uint64(layout.C_starts[block if cone < 0 else group.cones.rows[cone]])
            stop = np.uint64(layout.C_starts[block + 1 if cone < 0 else group.cones.rows[cone + 1]])
            total = 0.0
            count = 0
            for k in range(first, stop):
                if C[k] != 0:
                    total += logarithms[k] + x[columns[k]]
                    count += 1
            mean = total / count
            for k in range(first, stop):
                if C[k] != 0 and count > 1:
                    sums[columns[k]] += mean - logarithms[k]
                    counts[columns[k]] += 1
        for j in range(len(x)):
            if counts[j]:
                x[j] = sums[j] / counts[j]
    for j in range(len(x)):
        x[j] = math.exp(x[j])


@kernel
def share_matrix_units(group: Group, x: np.ndarray) -> None:
    """A matrix variable is rotated with its cone, so each of its entries must have the same weight there."""
    layout = group.layout
    cones = group.cones
    for cone in range(len(cones.exponents)):
        if not cones.are_variables[cone]:
            continue
        first = np.int64(layout.C_starts[cones.rows[cone]])
        stop = np.int64(layout.C_starts[cones.rows[cone + 1]])
        total = 0.0
        for k in range(first, stop):
            total += math.log(abs(group.member.C[k]) * x[layout.C_columns[k]])
        for k in range(first, stop):
            x[layout.C_columns[k]] = math.exp(total / (stop - first)) / abs(group.member.C[k])


@kernel
def _guess_size(group: Group, rows: np.ndarray, slope: float, curved: bool) -> float:
    """The solution is as far out as the rows force it, or as the farthest row that the slope could reach."""
    forced = 0.0
    reached = 0.0
    nearest = np.inf
    least_distance = _NO_DISTANCE * slope if curved else 0.0
    for i in range(len(rows)):
        distance = group.member.d[i] / rows[i] if rows[i] > 0 else 0.0
        if i < group.layout.equalities or distance < 0:
            forced = max(forced, abs(distance))
        elif distance > least_distance:
            nearest = min(nearest, distance)
            if curved and distance <= slope:
                reached = max(reached, distance)
    if nearest < np.inf and forced < _ONLY_ROUNDING * min(slope, nearest):
        forced = 0.0
    if max(forced, reached) > 0:
        return max(forced, reached)
    if curved and slope > 0:
        return slope
    return nearest if nearest < np.inf else 1.0


@kernel
def _least_curved_unit(group: Group, x: np.ndarray) -> float:
    fill(x, 0.0)
    take_from_curvature(group, x)
    least = np.inf
    for j in range(len(x)):
        least = min(least, x[j] or np.inf)
    return least


@kernel
def find_units(group: Group, units: np.ndarray, as_written: bool) -> None:
    """`as_written` gives all variables one unit, since a tiny cost or curvature can pass for a change of units."""
    layout = group.layout
    n = layout.n
    x = units[:n]
    rows = units[n : n + layout.m]
    curved = _equilibrate(group, x, rows)
    if as_written:
        fill(x, _least_curved_unit(group, x) if curved else 1.0)
    elif not curved:
        _refine_equilibration(group, x)
    share_matrix_units(group, x)
    if as_written or not curved or len(group.cones.kinds):
        measure_rows(group, x, rows)
    slope = 0.0
    for j in range(n):
        slope = max(slope, abs(group.member.q[j]) * x[j])
    size = _guess_size(group, rows, slope, curved)
    for j in range(n):
        x[j] *= size
    for i in range(len(rows)):
        distance = abs(group.member.d[i]) if layout.equalities <= i < layout.linear else 0.0
        if rows[i] > 0:
            rows[i] = max(rows[i] * size, distance / FAR)
        else:
            rows[i] = distance or 1.0
    steepest = max(slope, size) if curved else slope
    units[n + layout.m] = size * (steepest or 1.0)
    units[n + layout.m + 1] = 1.0
    round_to_powers_of_two(units)
    share_matrix_units(group, x)


@kernel
def _mix(first: float, second: float, of_sum: float, of_difference: float) -> tuple[float, float]:
    """A sum or a difference is often exactly zero, and then no large factor magnifies any rounding."""
    total = 0.5 * of_sum * (first + second)
    difference = 0.5 * of_difference * (first - second)
    return total + difference, total - difference


@kernel
def scale_rows(group: Group, vector: np.ndarray, units: np.ndarray, divides: bool) -> None:
    """Multiplies or divides by the rows' units. Two partners have theirs for their sum and their difference."""
    for i in range(len(vector)):
        partner = group.layout.partners[i]
        factor = 1 / units[i] if divides else units[i]
        if units[partner] == units[i]:
            vector[i] *= factor
        elif partner > i:
            other = 1 / units[partner] if divides else units[partner]
            vector[i], vector[partner] = _mix(vector[i], vector[partner], factor, other)


@kernel
def apply_units(group: Group, units: np.ndarray) -> None:
    layout = group.layout
    member = group.member
    n = layout.n
    for j in range(n):
        factor = units[j] / units[n + layout.m]
        member.q[j] *= factor
        for k in range(np.uint64(layout.P_starts[j]), np.uint64(layout.P_starts[j + 1])):
            member.P[k] *= factor * units[layout.P_columns[k]]
    rows = units[n:]
    scale_rows(group, member.d, rows, np.bool_(True))
    C = member.C
    for i in range(layout.m):
        partner = layout.partners[i]
        factor = 1 / rows[i]
        if rows[partner] == rows[i]:
            for k in range(np.uint64(layout.C_starts[i]), np.uint64(layout.C_starts[i + 1])):
                C[k] *= factor * units[layout.C_columns[k]]
        elif partner > i:
            width = np.int64(layout.C_starts[partner]) - np.int64(layout.C_starts[i])
            for at in range(np.int64(layout.C_starts[i]), np.int64(layout.C_starts[partner])):
                unit = units[layout.C_columns[at]]
                C[at], C[at + width] = _mix(C[at], C[at + width], unit * factor, unit / rows[partner])
