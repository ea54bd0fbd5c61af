"""The sizes of the terms in each equation. Rounding is relative to these, whatever the units are.

In a second-order cone that stands for a product, the first two rows count as their sum and their difference.
"""

import numpy as np

from ...runtime.simd import Lanes, inlined, kernel, magnitude, where
from ..records import Group
from .lanes import get, put
from .rows import largest_row

EPSILON = 2.2e-16


@inlined
def sign_of(group: Group, row: int) -> float:
    """With which a row's partner is added to it."""
    return float(np.sign(group.layout.partners[row] - row))


@inlined
def size_in(group: Group, rows: np.ndarray, row: int) -> Lanes:
    return magnitude(get(rows, row) + sign_of(group, row) * get(rows, group.layout.partners[row]))


@inlined
def entry_size(group: Group, row: int, entry: int) -> Lanes:
    starts = group.layout.lower_starts[group.layout.n :]
    beside = np.int64(entry) + np.int64(starts[group.layout.partners[row]]) - np.int64(starts[row])
    return magnitude(get(group.values, entry) + sign_of(group, row) * get(group.values, beside))


@inlined
def multiplier_size(group: Group, y: np.ndarray, row: int) -> Lanes:
    """Halved for a sum or a difference, so that its product with the slack's size is its part of the gap."""
    return size_in(group, y, row) * (0.5 if sign_of(group, row) else 1.0)


@kernel
def measure(group: Group, x: np.ndarray, y: np.ndarray) -> None:
    """Sets `sizes` to the terms of Px + q + C'y, and of Cx - d."""
    layout = group.layout
    n = layout.n
    sizes = group.sizes
    for j in range(n):
        own = magnitude(get(x, j))
        total = magnitude(get(group.constants, j)) + get(group.P_diagonal, j) * own
        for entry in range(np.int64(layout.lower_starts[j]), np.int64(layout.lower_starts[j + 1])):
            weight = magnitude(get(group.values, entry))
            column = layout.lower_columns[entry]
            total += weight * magnitude(get(x, column))
            put(sizes, column, get(sizes, column) + weight * own)
        put(sizes, j, total)
    for row in range(layout.m):
        own = multiplier_size(group, y, row)
        total = size_in(group, group.constants[n:], row)
        for entry in range(np.int64(layout.lower_starts[n + row]), np.int64(layout.lower_starts[n + row + 1])):
            weight = entry_size(group, row, entry)
            column = layout.lower_columns[entry]
            total += weight * magnitude(get(x, column))
            put(sizes, column, get(sizes, column) + weight * own)
        put(sizes, n + row, total)


@inlined
def is_exponential(group: Group, cone: int) -> bool:
    return group.cones.free_rows[cone] == 3 and group.cones.exponents[cone] == 0


@inlined
def shared_rows(group: Group, cone: int) -> tuple[int, int]:
    """The range of those that have one size between them."""
    return group.cones.rows[cone] + group.cones.free_rows[cone], group.cones.rows[cone + 1]


@kernel
def mixed_rounding(group: Group, cone: int) -> Lanes:
    """What the projection of the iterate has left in each of a cone's rows. Inside the cone it rounds nothing."""
    first = group.cones.rows[cone]
    stop = group.cones.rows[cone + 1]
    whole = largest_row(group.iterate[group.layout.n + first : group.layout.n + stop])
    return where(largest_row(group.y[first:stop]), EPSILON * whole, 0.0)
