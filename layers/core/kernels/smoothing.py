"""With smoothing, an inequality's slack and multiplier have a given product, its *centre*, in place of zero."""

from ...runtime.simd import Lanes, inlined, magnitude, sqrt, where
from ..records import Group
from .lanes import get, splat


@inlined
def is_smoothed(group: Group) -> bool:
    return len(group.centres) > 0


@inlined
def centre(group: Group, row: int) -> Lanes:
    return get(group.centres, row - group.layout.equalities) if is_smoothed(group) else splat(0.0)


@inlined
def gap_of(group: Group, row: int) -> Lanes:
    """How far an inequality's product is from its centre, on the path."""
    return magnitude(get(group.slack, row) * get(group.point, group.layout.n + row) - centre(group, row))


@inlined
def multiplier(v: Lanes, product: Lanes) -> Lanes:
    """The y for which s = v + y has this product with it."""
    larger = 0.5 * (magnitude(v) + sqrt(v * v + 4.0 * product))
    return where(v, product / larger, larger)
