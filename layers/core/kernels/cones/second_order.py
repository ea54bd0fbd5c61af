"""Second-order cones, with Nesterov and Todd's scaling.

For a unit vector u, H has one eigenvalue along (1, u), one along (1, -u), and a third, c, on all that is left. So it is
c times the identity and two terms of rank one. Each term takes a node of the system, and no block is dense.
A cone's `scaling` holds the boost b and then u, where the first two eigenvalues are c b^2 and c / b^2.
"""

import math
from collections.abc import Callable

import numpy as np

from ....runtime.simd import Lanes, above, kernel, magnitude, maximum, sqrt, where
from ...records import INFINITE, Group
from ..lanes import exported, get, put, splat
from ..rows import SOURCES, dot_rows, group_at
from .contract import at_least_floor, entries_of, nodes_of, operations, rows_of, scaling_of

_HALF_ROOT = math.sqrt(0.5)


@kernel
def _minkowski(left: np.ndarray, right: np.ndarray) -> Lanes:
    return get(left, 0) * get(right, 0) - dot_rows(left[1:], right[1:])


@kernel
def _radius(vector: np.ndarray) -> Lanes:
    return sqrt(dot_rows(vector[1:], vector[1:]))


@kernel
def _apply(scaling: np.ndarray, size: Lanes, boost: Lanes, vector: np.ndarray, target: np.ndarray) -> None:
    """A power of H, given by its third eigenvalue and by the first over the third."""
    along = dot_rows(scaling[1:], vector[1:])
    stretched = (get(vector, 0) + along) * boost * 0.5
    shrunk = (get(vector, 0) - along) / boost * 0.5
    put(target, 0, size * (stretched + shrunk))
    for i in range(1, len(vector)):
        put(target, i, size * (get(vector, i) + (stretched - shrunk - along) * get(scaling, i)))


@kernel
def _move_inside(group: Group, cone: int, size: Lanes) -> None:
    for vector in (rows_of(group, cone, group.slack), nodes_of(group, cone, group.point)):
        radius = _radius(vector)
        put(vector, 0, maximum(get(vector, 0), radius + maximum(radius, size)))


@kernel
def _write_system(group: Group, cone: int, size: Lanes, weight: Lanes, inverse_excess: Lanes) -> None:
    """For the direction u in `scaling`. The excess is b^2 - 1."""
    scaling = scaling_of(group, cone)
    entries = entries_of(group, cone)  # two for each row: those along (1, -u) and along (1, u)
    diagonal = nodes_of(group, cone, group.diagonal)
    put(entries, 0, weight)
    put(entries, 1, weight)
    put(diagonal, 0, 0.0 - size)
    for i in range(1, len(diagonal)):
        put(entries, 2 * i, 0.0 - weight * get(scaling, i))
        put(entries, 2 * i + 1, weight * get(scaling, i))
        put(diagonal, i, 0.0 - size)
    extra = group.layout.n + group.layout.m + 2 * cone
    put(group.diagonal, extra, -1.0 - inverse_excess)
    put(group.diagonal, extra + 1, inverse_excess)


@kernel
def _scale(group: Group, cone: int) -> None:
    s = rows_of(group, cone, group.slack)
    z = nodes_of(group, cone, group.point)
    scaling = scaling_of(group, cone)
    s_inverse = 1.0 / sqrt(_minkowski(s, s))
    z_inverse = 1.0 / sqrt(_minkowski(z, z))
    for i in range(1, len(s)):
        put(scaling, i, get(s, i) * s_inverse - get(z, i) * z_inverse)
    length = _radius(scaling)
    radius = length / sqrt(2.0 + 2.0 * dot_rows(s, z) * s_inverse * z_inverse)
    boost = radius + sqrt(1.0 + radius * radius)
    put(scaling, 0, boost)
    inverse_length = where(length, 1.0 / length, 0.0)
    for i in range(1, len(s)):
        put(scaling, i, get(scaling, i) * inverse_length)
    size = z_inverse / s_inverse
    _write_system(group, cone, size, _HALF_ROOT * sqrt(size), 1.0 / maximum(boost * boost - 1.0, 1.0 / INFINITE))


@kernel
def _correct(group: Group, cone: int, centre: Lanes) -> None:
    """g = s + W (Wz \\ (W^-1 ds o W dz - centre e)), where WW = H, o is the Jordan product, and \\ undoes it."""
    scaling = scaling_of(group, cone)
    offset = rows_of(group, cone, group.offset)
    boost = get(scaling, 0)
    root = sqrt(0.0 - get(nodes_of(group, cone, group.diagonal), 0))
    height = len(offset)
    ds = group.scratch[:height]
    dz = group.scratch[height : 2 * height]
    scaled = group.scratch[2 * height : 3 * height]
    _apply(scaling, 1.0 / root, 1.0 / boost, rows_of(group, cone, group.slack_move), ds)
    _apply(scaling, root, boost, nodes_of(group, cone, group.move), dz)
    _apply(scaling, root, boost, nodes_of(group, cone, group.point), scaled)

    put(offset, 0, dot_rows(ds, dz) - at_least_floor(group, cone, centre))
    for i in range(1, height):
        put(offset, i, get(ds, 0) * get(dz, i) + get(dz, 0) * get(ds, i))
    head = _minkowski(scaled, offset) / _minkowski(scaled, scaled)
    put(offset, 0, head)
    inverse = 1.0 / get(scaled, 0)
    for i in range(1, height):
        put(offset, i, (get(offset, i) - head * get(scaled, i)) * inverse)
    _apply(scaling, root, boost, offset, offset)
    s = rows_of(group, cone, group.slack)
    for i in range(height):
        put(offset, i, get(offset, i) + get(s, i))


@kernel
def _inverse_step(vector: np.ndarray, move: np.ndarray) -> Lanes:
    """One over the step to the boundary, or at most zero if there is none."""
    own = _minkowski(vector, vector)
    mixed = _minkowski(vector, move)
    return (sqrt(maximum(mixed * mixed - own * _minkowski(move, move), 0.0)) - mixed) / own


@kernel
def _limit_step(group: Group, cone: int, step: Lanes) -> Lanes:
    primal = _inverse_step(rows_of(group, cone, group.slack), rows_of(group, cone, group.slack_move))
    dual = _inverse_step(nodes_of(group, cone, group.point), nodes_of(group, cone, group.move))
    inverse = maximum(primal, dual)
    return where(above(inverse * step, 1.0), 1.0 / inverse, step)


@kernel
def _project(group: Group, cone: int) -> None:
    """On the boundary, H is infinite along the ray and zero along the normal."""
    v = nodes_of(group, cone, group.iterate)
    y = rows_of(group, cone, group.y)
    direction = scaling_of(group, cone)
    head = get(v, 0)
    radius = _radius(v)
    on_boundary = above(radius, magnitude(head))
    at_tip = above(0.0, head)  # unless it is on the boundary
    distance = 0.5 * (radius - head)
    inverse_radius = where(on_boundary, 1.0 / radius, 0.0)
    put(y, 0, where(on_boundary, distance, 0.0 - at_tip * head))
    for i in range(1, len(v)):
        put(direction, i, get(v, i) * inverse_radius)
        put(y, i, 0.0 - where(on_boundary, distance * get(direction, i), at_tip * get(v, i)))
    size = where(on_boundary, (radius + head) / (radius - head), where(at_tip, 0.0, splat(INFINITE)))
    _write_system(group, cone, size, where(on_boundary, _HALF_ROOT * sqrt(size), 0.0), 1.0 - on_boundary)


_act = operations(_move_inside, _scale, _correct, _limit_step, _project)


def _entry_point(sources: int) -> Callable[[int, int, int], None]:
    def run(address: int, operation: int, kind: int) -> None:
        group = group_at(address)
        if sources:
            _act(group, operation, group.cones.kinds[kind, 1], group.cones.kinds[kind, 2])

    return run


run_job = exported(_entry_point(SOURCES), numbers=2)
