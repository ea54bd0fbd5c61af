"""New units from a point of the path, for a member whose cones have sizes that the data did not show.

Each cone's slack and multiplier get one size, and so do its entries, by a linear map of the cone onto itself. The
variables and the other rows are then equilibrated to the cones. So the shift is equally slight for every cone.
"""

import math

import numpy as np

from ...runtime.simd import Lanes, kernel, magnitude, maximum, minimum, sqrt, where
from ..records import GAP, Group
from . import scaling, terms
from .lanes import get, put, splat
from .rows import diagonal_row, fill, read_lane

_ROOM = 16.0  # times the unit that a variable's own equations suggest
_MOST_CHANGE = 1e8  # of a cone's unit, at one time


@kernel
def _find_resolutions(group: Group) -> None:
    """Sets `offset` to the size at which each multiplier would first match the terms of one of its equations."""
    layout = group.layout
    n = layout.n
    for row in range(layout.linear, layout.m):
        least = splat(np.inf)
        for entry in range(np.int64(layout.lower_starts[n + row]), np.int64(layout.lower_starts[n + row + 1])):
            weight = terms.entry_size(group, row, entry)
            least = minimum(where(weight, get(group.sizes, layout.lower_columns[entry]) / weight, np.inf), least)
        put(group.offset, row, least * (2.0 if terms.sign_of(group, row) else 1.0))


@kernel
def _factor(group: Group, first: int, stop: int, dual_first: int, dual_stop: int) -> Lanes:
    """The unit that gives some rows' slack the size of some rows' multiplier.

    A slack counts as no smaller than its row's terms, and a multiplier as no smaller than it must be to matter.
    """
    n = group.layout.n
    slack = splat(0.0)
    for row in range(first, stop):
        slack = maximum(maximum(get(group.sizes, n + row), terms.size_in(group, group.slack, row)), slack)
    multiplier = splat(0.0)
    resolution = splat(np.inf)
    for row in range(dual_first, dual_stop):
        multiplier = maximum(terms.size_in(group, group.point[n:], row), multiplier)
        resolution = minimum(get(group.offset, row), resolution)
    multiplier = maximum(where(np.inf - resolution, resolution, 0.0), multiplier)
    factor = sqrt(slack / multiplier)
    return where(factor, minimum(maximum(factor, 1 / _MOST_CHANGE), _MOST_CHANGE), 1.0)


@kernel
def _limit_variables(group: Group) -> None:
    """Sets `beside` to the largest unit that each variable may get, from the rows that press on it.

    A cone that does not bind asks for ever larger units, and would drown the other terms of those rows.
    """
    layout = group.layout
    n = layout.n
    weights = group.beside
    for j in range(n):
        put(weights, j, magnitude(get(group.point, j)) * get(group.sizes, j))
    for row in range(layout.m):
        weight = terms.multiplier_size(group, group.point[n:], row) * get(group.sizes, n + row)
        for column in layout.lower_columns[layout.lower_starts[n + row] : layout.lower_starts[n + row + 1]]:
            put(weights, column, get(weights, column) + weight)
    for j in range(n):
        put(weights, j, where(get(weights, j), _ROOM * sqrt(get(weights, j)) / get(group.sizes, j), np.inf))


@kernel
def _must_stay_even(group: Group, cone: int) -> Lanes:
    """1 unless it is a matrix whose rows and columns may be scaled. One that is rotated with its curvature may not."""
    if group.cones.degrees[cone] == 1:
        return splat(1.0)
    if not group.cones.are_variables[cone]:
        return splat(0.0)
    return get(group.P_diagonal, group.layout.C_columns[group.layout.C_starts[group.cones.rows[cone]]])


@kernel
def measure_cones(group: Group) -> None:
    """Sets `floors` to the factors of the cones' free rows, of a matrix's diagonal, and of a norm's first row."""
    terms.measure(group, group.point, group.point[group.layout.n :])
    _find_resolutions(group)
    _limit_variables(group)
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        second = first + 1
        third = first + 2
        stop = group.cones.rows[cone + 1]
        if not group.cones.free_rows[cone]:
            whole = _factor(group, first, stop, first, stop)
            is_even = _must_stay_even(group, cone)
            for i in range(group.cones.degrees[cone]):
                row = first + diagonal_row(i)
                put(group.floors, row, where(is_even, whole, _factor(group, row, row + 1, row, row + 1)))
        elif terms.is_exponential(group, cone):
            put(group.floors, first, _factor(group, second, third, first, second))
            put(group.floors, second, _factor(group, third, stop, third, stop))
        else:
            put(group.floors, first, _factor(group, first, second, first, second))
            put(group.floors, second, _factor(group, second, third, second, third))


@kernel
def _spread_from_diagonal(factors: np.ndarray, order: int) -> None:
    if order == 1:
        fill(factors, factors[0])
    for j in range(order):
        for i in range(j):
            factors[diagonal_row(j) - j + i] = math.sqrt(factors[diagonal_row(i)] * factors[diagonal_row(j)])


@kernel
def _cone_factors(group: Group, lane: int, rows: np.ndarray) -> None:
    read_lane(group.floors, lane, rows)
    scaling.round_to_powers_of_two(rows)
    fill(rows[: group.layout.linear], 1.0)
    for cone in range(len(group.cones.exponents)):
        own = rows[group.cones.rows[cone] : group.cones.rows[cone + 1]]
        if not group.cones.free_rows[cone]:
            _spread_from_diagonal(own, group.cones.degrees[cone])
        elif terms.is_exponential(group, cone):
            own[2] = own[1]
            own[1] = own[0]
        else:
            exponent = group.cones.exponents[cone] or 0.5
            fill(own[2:], own[0] ** exponent * own[1] ** (1 - exponent))


@kernel
def _equilibrate_to_cones(group: Group, lane: int, x: np.ndarray, rows: np.ndarray) -> None:
    """`group.member` has its cones in their new units. Sets the factors of the variables and the linear rows."""
    linear = group.layout.linear
    sizes = group.member.other_vector[: len(rows)]
    curved = group.member.other_vector[len(rows) :]
    fill(sizes, 1.0)
    fill(sizes[:linear], 0.0)
    fill(x, 0.0)
    fill(curved, 0.0)
    scaling.take_from_rows(group, x, sizes)
    scaling.take_from_curvature(group, curved)
    for j in range(len(x)):
        x[j] = min(x[j], curved[j]) or max(x[j], curved[j])
    for _ in range(scaling.MOST_SWEEPS):
        for j in range(len(x)):
            if x[j] != curved[j]:
                x[j] = min(x[j], group.beside[j, lane])
        scaling.measure_rows(group, x, sizes)
        if not scaling.take_from_rows(group, x, sizes):
            break
    for j in range(len(x)):
        x[j] = x[j] or 1.0
    scaling.round_to_powers_of_two(x)
    scaling.measure_rows(group, x, sizes)
    for i in range(linear):
        rows[i] = sizes[i] or 1.0
    scaling.round_to_powers_of_two(rows[:linear])
    scaling.share_matrix_units(group, x)


@kernel
def _largest(vector: np.ndarray) -> float:
    found = 0.0
    for i in range(len(vector)):
        found = max(found, abs(vector[i]))
    return found


@kernel
def rescale(group: Group, lane: int, units: np.ndarray, interior: np.ndarray) -> None:
    """Changes a member's units, and its point with them. `group.member` has its data in the old ones."""
    layout = group.layout
    n = layout.n
    m = layout.m
    factors = group.member.factors
    rows = factors[n : n + m]
    fill(factors, 1.0)
    _cone_factors(group, lane, rows)
    scaling.apply_units(group, factors)
    _equilibrate_to_cones(group, lane, factors[:n], rows)

    z = interior[n : n + m]
    s = interior[n + m : n + 2 * m]
    for j in range(n):
        interior[j] /= factors[j]
    scaling.scale_rows(group, z, rows, np.bool_(False))
    scaling.scale_rows(group, s, rows, np.bool_(True))
    size = 2.0 ** np.floor(np.log2(max(_largest(interior[: n + m]), _largest(s[layout.linear :]))))
    for k in range(n + 2 * m):
        interior[k] /= size
    for node in range(n + m):
        units[node] *= factors[node] * size
    units[n + m] *= size * size
    units[n + m + 1] = min(math.sqrt(group.report[GAP, lane]) / size, 0.5) or units[n + m + 1]
