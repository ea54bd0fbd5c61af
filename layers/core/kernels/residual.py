"""The optimality conditions at an iterate (x, v), and how far it is from meeting them.

The slack s is v's projection on the cones, and the multiplier is y = s - v. So the two are always complementary.
"""

import numpy as np

from ...runtime.simd import Lanes, above, inlined, kernel, magnitude, maximum, minimum, where
from ..records import Group
from . import smoothing
from .cones import every
from .cones.contract import PROJECT
from .lanes import get, load, put, splat
from .rows import fill_rows, largest_row

_INHERITED = 1e-4  # an equation inherits the rounding of those beside it, so its size is at least this share of theirs
_MOST_CANCELLED = 1e4  # terms larger than this many units excuse no residual, or an unbounded problem would pass
_MOST_INHERITED = 10.0  # times its own terms
_NO_SIZE = 1e-16  # of the grain
_NOISE = 4.4e-16


@kernel
def project(group: Group) -> None:
    """Sets y, and the system's H for a Newton step."""
    for i in range(group.layout.equalities):
        put(group.y, i, 0.0 - get(group.iterate, group.layout.n + i))
    every.act(group, PROJECT, splat(0.0))


@kernel
def _add_entries(group: Group, node: int, own: Lanes, own_size: Lanes) -> tuple[Lanes, Lanes]:
    """Adds the transposed share of a node's data entries. Returns their product with x, and the size of its terms."""
    layout = group.layout
    total = splat(0.0)
    terms = splat(0.0)
    for entry in range(np.uint64(layout.lower_starts[node]), np.uint64(layout.lower_starts[node + 1])):
        value = get(group.values, entry)
        column = layout.lower_columns[entry]
        term = value * get(group.iterate, column)
        total += term
        terms += magnitude(term)
        put(group.residual, column, get(group.residual, column) + value * own)
        put(group.sizes, column, get(group.sizes, column) + magnitude(value) * own_size)
    return total, terms


@kernel
def _start_with_objective(group: Group) -> Lanes:
    """Px + q. Returns the size of Px, or 1 if that is more."""
    n = group.layout.n
    for j in range(n):
        x = get(group.iterate, j)
        total, terms = _add_entries(group, j, x, magnitude(x))
        put(group.residual, j, total + get(group.P_diagonal, j) * x)
        put(group.sizes, j, terms + magnitude(get(group.P_diagonal, j) * x))
    curved = maximum(largest_row(group.residual[:n]), 1.0)
    for j in range(n):
        put(group.residual, j, get(group.residual, j) + get(group.constants, j))
        put(group.sizes, j, get(group.sizes, j) + magnitude(get(group.constants, j)))
    return curved


@kernel
def _add_row(group: Group, row: int, mixed: Lanes) -> None:
    """A cone's projection has `mixed` numbers of this size into the row's slack and multiplier."""
    node = group.layout.n + row
    y = get(group.y, row)
    slack = get(group.iterate, node) + y
    if smoothing.is_smoothed(group) and group.layout.equalities <= row < group.layout.linear:
        slack = smoothing.centre(group, row) / y  # the sum would lose a small one
    limit = get(group.constants, node)
    total, terms = _add_entries(group, node, y, where(magnitude(y), magnitude(y) + mixed, 0.0))
    put(group.residual, node, total + slack + limit)
    put(group.sizes, node, terms + magnitude(limit) + magnitude(slack) + mixed)


@inlined
def _share_of(group: Group, node: int, size: Lanes, noisy_size: Lanes) -> Lanes:
    """A residual that is only rounding is made zero. Among dependent rows, a step would magnify it by 1 / shift."""
    found = get(group.residual, node)
    # Units from a point may be far off, so there an equation that holds data inherits only so much.
    is_limited = above(1.0, load(group.grain, 0)) * magnitude(get(group.constants, node))
    most = where(is_limited, _MOST_INHERITED * get(group.sizes, node), np.inf)
    size = minimum(size, most)
    noisy_size = minimum(noisy_size, most)
    found = where(above(_NOISE * noisy_size, magnitude(found)), 0.0, found)
    put(group.residual, node, found)
    size += _NO_SIZE * load(group.grain, 0)
    put(group.sizes, node, size)
    return magnitude(found) / size


@kernel
def _worst_shares(group: Group, curved: Lanes) -> tuple[Lanes, Lanes]:
    """Of each residual, in the size of its own terms and of what it inherits."""
    layout = group.layout
    n = layout.n
    reach = maximum(largest_row(group.iterate[:n]), 1.0)
    own_sizes = group.correction
    for j in range(n):
        put(own_sizes, j, minimum(get(group.sizes, j) + magnitude(get(group.iterate, j)), reach))
    for cone in range(len(group.cones.exponents)):  # a cone mixes its variables
        first = n + group.cones.rows[cone]
        stop = n + group.cones.rows[cone + 1]
        whole = minimum(maximum(largest_row(group.iterate[first:stop]), load(group.grain, 0)), reach)
        for column in layout.lower_columns[layout.lower_starts[first] : layout.lower_starts[stop]]:
            put(own_sizes, column, maximum(get(own_sizes, column), whole))
    fill_rows(group.beside, 0.0)
    worst = of_broken = splat(0.0)
    for node in range(n, n + layout.m):
        size = get(group.sizes, node)
        passed_on = where(magnitude(get(group.y, node - n)), size, 0.0)
        beside = splat(0.0)
        for entry in range(np.uint64(layout.lower_starts[node]), np.uint64(layout.lower_starts[node + 1])):
            weight = magnitude(get(group.values, entry))
            column = layout.lower_columns[entry]
            beside += weight * get(own_sizes, column)
            put(group.beside, column, get(group.beside, column) + weight * passed_on)
        share = _share_of(group, node, size + _INHERITED * beside, size + beside)
        is_broken = splat(1.0 if node < n + layout.equalities else 0.0)
        if n + layout.equalities <= node < n + layout.linear and not smoothing.is_smoothed(group):
            is_broken = above(get(group.y, node - n) * get(group.residual, node), 0.0)
        of_broken = maximum(is_broken * share, of_broken)
        worst = maximum((1.0 - is_broken) * share, worst)
    for j in range(n):
        size = get(group.sizes, j) + _INHERITED * minimum(get(group.beside, j), curved)
        size = minimum(size, _MOST_CANCELLED * curved)
        worst = maximum(_share_of(group, j, size, size), worst)
    return of_broken, worst


@kernel
def find(group: Group) -> Lanes:
    """Sets the residuals Px + q + C'y and Cx + s - d, and their terms. Returns the size of Px, or 1 if that is more."""
    n = group.layout.n
    starts = group.cones.rows
    project(group)
    curved = _start_with_objective(group)
    for row in range(group.layout.linear):
        _add_row(group, row, splat(0.0))
    for cone in range(len(starts) - 1):
        whole = largest_row(group.iterate[n + starts[cone] : n + starts[cone + 1]])
        for row in range(starts[cone], starts[cone + 1]):
            _add_row(group, row, _INHERITED * whole)
    return curved


@kernel
def evaluate(group: Group) -> tuple[Lanes, Lanes]:
    """The largest residual over the size of its terms, which may be NaN.

    The first is among the linear rows that bind and are broken, and the second among all other equations.
    """
    of_broken, of_others = _worst_shares(group, find(group))
    poison = 0.0 * largest_row(group.residual)
    return of_broken + poison, of_others + poison
