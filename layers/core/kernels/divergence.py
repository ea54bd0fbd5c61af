"""A problem with no solution draws the iterate so far out that its residual and its step are small beside it."""

from ...runtime.simd import Lanes, above, kernel, magnitude, maximum, where
from ..records import FAR_OUT, RESIDUAL, Goals, Group
from .lanes import get, splat
from .rows import largest_row

_TERMS_PER_LIMIT = 100.0
_LEAST_SEEN = 1e-10  # of its equation's terms


@kernel
def has_diverged(group: Group, goals: Goals) -> Lanes:
    """1 where the residual is large beside the limits that bind, or rounding hides all those.

    The residuals at the iterate, and their terms, have just been found.
    """
    n = group.layout.n
    limit = is_seen = splat(0.0)
    for row in range(group.layout.m):
        own = where(magnitude(get(group.y, row)), magnitude(get(group.constants, n + row)), 0.0)
        limit = maximum(own, limit)
        is_seen = maximum(above(own, _LEAST_SEEN * get(group.sizes, n + row)), is_seen)
    has_limits = above(limit, 0.0)
    allowed = _TERMS_PER_LIMIT * max(goals.tol, goals.inconsistency) * limit
    is_inexact = above(get(group.report, RESIDUAL), goals.enough)
    is_broken = has_limits * is_inexact * above(largest_row(group.residual[n:]), allowed)
    is_hidden = has_limits * (1.0 - is_seen) * above(largest_row(group.iterate[:n]), FAR_OUT)
    return maximum(is_broken, is_hidden)
