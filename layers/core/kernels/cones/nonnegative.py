"""The inequalities, which together count as one cone. Their kernels are part of the entry point."""

from ....runtime.simd import Lanes, kernel, maximum, where
from ...records import INFINITE, Group
from .. import smoothing
from ..lanes import get, put
from .contract import operations


@kernel
def _move_inside(group: Group, cone: int, size: Lanes) -> None:
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        put(group.slack, i, maximum(get(group.slack, i), size))
        put(group.point, n + i, maximum(get(group.point, n + i), size))


@kernel
def _scale(group: Group, cone: int) -> None:
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        put(group.diagonal, n + i, 0.0 - get(group.slack, i) / get(group.point, n + i))


@kernel
def _correct(group: Group, cone: int, centre: Lanes) -> None:
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        second_order = get(group.slack_move, i) * get(group.move, n + i)
        wanted = maximum(centre, get(group.floors, i)) + smoothing.centre(group, i)
        put(group.offset, i, get(group.slack, i) + (second_order - wanted) / get(group.point, n + i))


@kernel
def _limit_step(group: Group, cone: int, step: Lanes) -> Lanes:
    n = group.layout.n
    inverse = 1.0 / step
    for i in range(group.layout.equalities, group.layout.linear):
        inverse = maximum(0.0 - get(group.slack_move, i) / get(group.slack, i), inverse)
        inverse = maximum(0.0 - get(group.move, n + i) / get(group.point, n + i), inverse)
    return 1.0 / inverse


@kernel
def _project_smoothly(group: Group) -> None:
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        centre = smoothing.centre(group, i)
        y = smoothing.multiplier(get(group.iterate, n + i), centre)
        put(group.y, i, y)
        put(group.diagonal, n + i, maximum(0.0 - centre / (y * y), -INFINITE))


@kernel
def _project(group: Group, cone: int) -> None:
    if smoothing.is_smoothed(group):
        _project_smoothly(group)
        return
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        y = maximum(0.0 - get(group.iterate, n + i), 0.0)
        put(group.y, i, y)
        put(group.diagonal, n + i, where(y, 0.0, -INFINITE))


act = operations(_move_inside, _scale, _correct, _limit_step, _project)
