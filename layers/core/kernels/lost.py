"""Finds small data that a cone's rounding hides. The answer may then be right, and its gradient to that data wrong."""

import numpy as np

from ...runtime.simd import Lanes, above, bits, inlined, kernel, magnitude, maximum, where
from ..records import Group
from . import terms
from .lanes import get, load, put, splat
from .rows import fill_rows, largest_row

_FAINT = 1e-6  # an entry this small makes a datum of its term, since its variable need not be small
_MOST_HANDS = 3


@inlined
def _unless_faint(value: Lanes) -> Lanes:
    return above(magnitude(value), _FAINT) * magnitude(value)


@kernel
def _find_data(group: Group) -> None:
    """Sets `beside` to the size of the data in each variable's equation, and `offset` to that in each row."""
    layout = group.layout
    n = layout.n
    for j in range(n):
        put(group.beside, j, magnitude(get(group.constants, j)))
    for row in range(layout.m):
        datum = terms.size_in(group, group.constants[n:], row)
        multiplier = _unless_faint(get(group.y, row))
        for entry in range(np.int64(layout.lower_starts[n + row]), np.int64(layout.lower_starts[n + row + 1])):
            weight = magnitude(get(group.values, entry))
            faint = above(_FAINT, weight) * weight
            column = layout.lower_columns[entry]
            datum += faint * _unless_faint(get(group.iterate, column))
            put(group.beside, column, get(group.beside, column) + faint * multiplier)
        put(group.offset, row, datum)


@inlined
def _if_small(group: Group, node: int, datum: Lanes) -> Lanes:
    """The size of an equation that holds data and is small, and otherwise zero."""
    size = maximum(get(group.sizes, node), datum)
    return where(datum * above(_FAINT, size), size, 0.0)


@kernel
def _has_small_data(group: Group) -> bool:
    n = group.layout.n
    found = splat(0.0)
    for j in range(n):
        found += _if_small(group, j, get(group.beside, j))
    for row in range(group.layout.linear):
        found += _if_small(group, n + row, get(group.offset, row))
    return bits(found * load(group.active, 0)) != 0


@kernel
def _pass_data_on(group: Group) -> None:
    """A linear row that binds hands small data on: its constant to its variables, and one's cost to the others."""
    layout = group.layout
    n = layout.n
    given = group.right  # to each variable
    fill_rows(given[:n], 0.0)
    for row in range(layout.linear):
        entries = range(np.int64(layout.lower_starts[n + row]), np.int64(layout.lower_starts[n + row + 1]))
        binds = splat(1.0) if row < layout.equalities else above(get(group.y, row), 0.0)
        constant = binds * _if_small(group, n + row, get(group.offset, row))
        price = splat(0.0)
        for entry in entries:
            j = layout.lower_columns[entry]
            weight = magnitude(get(group.values, entry))
            put(given, j, maximum(where(weight, constant / weight, 0.0), get(given, j)))
            price = maximum(where(weight, binds * _if_small(group, j, get(group.beside, j)) / weight, 0.0), price)
        for entry in entries:
            j = layout.lower_columns[entry]
            put(group.beside, j, maximum(price * magnitude(get(group.values, entry)), get(group.beside, j)))
    for row in range(layout.m):
        for entry in range(np.int64(layout.lower_starts[n + row]), np.int64(layout.lower_starts[n + row + 1])):
            handed = magnitude(get(group.values, entry)) * get(given, layout.lower_columns[entry])
            put(group.offset, row, maximum(handed, get(group.offset, row)))


@inlined
def _share(noise: Lanes, datum: Lanes, size: Lanes) -> Lanes:
    return where(datum, noise / maximum(size, datum), 0.0)


@kernel
def share_lost(group: Group) -> Lanes:
    """The largest share of an equation's terms that rounding in a cone, or the residual, hides at the iterate.

    Only an equation that holds data counts. In a confident softmax the least entries are lost, and nothing with them.
    """
    layout = group.layout
    n = layout.n
    worst = splat(0.0)
    if not len(group.cones.exponents):
        return worst
    terms.measure(group, group.iterate, group.y)
    _find_data(group)
    if _has_small_data(group):
        for _ in range(_MOST_HANDS):
            _pass_data_on(group)
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        shared, stop = terms.shared_rows(group, cone)
        mixed = terms.mixed_rounding(group, cone)
        noise = where(mixed, mixed + largest_row(group.residual[n + first : n + stop]), 0.0)
        for row in range(first, shared):
            worst = maximum(_share(noise, get(group.offset, row), get(group.sizes, n + row)), worst)
        datum = largest_row(group.offset[shared:stop])
        worst = maximum(_share(noise, datum, largest_row(group.sizes[n + shared : n + stop])), worst)
        shared_multiplier = largest_row(group.y[shared:stop])
        for entry in range(np.int64(layout.lower_starts[n + first]), np.int64(layout.lower_starts[n + stop])):
            j = layout.lower_columns[entry]
            weight = magnitude(get(group.values, entry))
            size = get(group.sizes, j)
            if entry >= layout.lower_starts[n + shared]:
                size = maximum(weight * shared_multiplier, size)
            noise = weight * mixed + magnitude(get(group.residual, j))
            worst = maximum(_share(noise, get(group.beside, j), size), worst)
    return worst
