"""The least gap that each cone is asked for, as a share of its own terms.

A heavy cone so stops before rounding spoils it, while the path goes on and resolves the light ones.
"""

from ...runtime.simd import Lanes, above, inlined, kernel, maximum
from ..records import Group
from . import smoothing, terms
from .lanes import get, put, splat
from .rows import dot_rows, largest_row

_LINEAR_SHARE = 1e-5  # of a cone's floor; an inequality keeps a tiny slack more accurately
_ABOVE_FLOOR = 4.0  # times its floor: a gap that can still shrink


@inlined
def is_open(group: Group, row: int) -> Lanes:
    """1 where an inequality is still well above its floor."""
    return above(smoothing.gap_of(group, row), _ABOVE_FLOOR * get(group.floors, row))


@kernel
def _terms_of_gap(group: Group, cone: int) -> Lanes:
    n = group.layout.n
    z = group.point[n:]
    shared, stop = terms.shared_rows(group, cone)
    total = largest_row(z[shared:stop]) * largest_row(group.sizes[n + shared : n + stop])
    for row in range(group.cones.rows[cone], shared):
        total += terms.multiplier_size(group, z, row) * get(group.sizes, n + row)
    return total


@kernel
def gap_above(group: Group, share: float) -> Lanes:
    """Sets the floors. Returns the mean gap of the inequalities and cones that are still well above theirs."""
    layout = group.layout
    z = group.point[layout.n :]
    terms.measure(group, group.point, z)
    total = degree = splat(0.0)
    for i in range(layout.equalities, layout.linear):
        put(group.floors, i, _LINEAR_SHARE * share * get(z, i) * get(group.sizes, layout.n + i))
        counts = is_open(group, i)
        total += counts * smoothing.gap_of(group, i)
        degree += counts
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        floor = share * _terms_of_gap(group, cone)
        put(group.floors, first, floor / group.cones.degrees[cone])
        gap = dot_rows(group.slack[first : group.cones.rows[cone + 1]], z[first:])
        counts = above(gap, _ABOVE_FLOOR * floor)
        total += counts * gap
        degree += counts * group.cones.degrees[cone]
    return total / maximum(degree, 1.0)
