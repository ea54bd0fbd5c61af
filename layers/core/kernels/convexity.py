"""The test that P has no negative eigenvalue."""

from ...runtime.simd import Lanes, above, bits, kernel, magnitude, minimum
from ..records import Group
from . import system
from .lanes import get, put, splat, store
from .rows import copy_rows

_LEAST_SHIFT = 1e-13  # of its largest curvature; the factorisation's own rounding is nearly that


@kernel
def _are_dominant(group: Group) -> Lanes:
    """1 where P is diagonally dominant, and so the problem is convex."""
    layout = group.layout
    margins = group.beside
    copy_rows(group.P_diagonal, margins)
    for j in range(layout.n):
        for entry in range(layout.lower_starts[j], layout.lower_starts[j + 1]):
            size = magnitude(get(group.values, entry))
            column = layout.lower_columns[entry]
            put(margins, column, get(margins, column) - size)
            put(margins, j, get(margins, j) - size)
    least = splat(0.0)
    for j in range(layout.n):
        least = minimum(get(margins, j), least)
    return 1.0 - above(0.0, least)


@kernel
def are_not_convex(group: Group, mask: Lanes, rounding: float) -> Lanes:
    """1 for those of these members."""
    if not bits(mask):
        return mask
    untested = mask * (1.0 - _are_dominant(group))
    if not bits(untested):
        return untested
    store(group.active, 0, untested)
    return untested * (1.0 - system.are_definite(group, max(rounding, _LEAST_SHIFT)))
