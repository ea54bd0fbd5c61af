"""What the exponential and the power cone share: the primal-dual scaling and the corrector of Dahl and Andersen (2022).

H is VV', where V has three orthogonal columns. A cone's `scaling` holds its rotation, whose rows are those columns at
unit length, and then one number that the barrier keeps for the slack.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....runtime.simd import Function, Lanes, above, bits, inlined, kernel, kernel_around, sqrt, where
from ...records import INFINITE, Group
from ..lanes import LANES, get, put, splat
from ..rows import fill_rows
from .contract import at_least_floor, entries_of, nodes_of, operations, rows_of, scaling_of
from .frames import Axes, Point, cross_points
from .triples import Triple, choose, cross, get_triple, inner, plus, put_triple, times

_KEPT = 9  # the row of `scaling` that the barrier has
_OFF_CENTRE = 1e-7  # nearer to the central path, a point's distance from it is mostly rounding
_SWEEPS = 2
_FIRST_RETREAT = 0.03  # the share of a step that is given up; it doubles with each try
_MOST_RETREAT = 0.3
_SHORTEST_STEP = 1e-5


class Geometry(NamedTuple):
    """The kernels of a cone with a barrier f of degree three. The last argument of each is its `Group.shapes`."""

    centre: Callable[[Lanes], tuple[Triple, Triple]]  # a point well inside, and minus f's gradient there
    keep: Callable[[Triple, Lanes], Lanes]  # a costly number of a point, which the next three are given
    dual_of: Callable[[Triple, Lanes, Lanes], Triple]  # minus the gradient
    solve_hessian: Callable[[Triple, Lanes, Triple, Lanes], Triple]
    third_derivative: Callable[[Triple, Lanes, Triple, Triple, Lanes], Triple]
    primal_of: Callable[[Triple, Lanes], Triple]  # the inverse of `dual_of`
    are_inside: Callable[[Triple, Triple, Lanes], Lanes]  # a point in the cone, and another in its dual
    frame: Callable[[Point, float], Axes]  # of the projection of a point of length one


@inlined
def _orthogonalise(a: Triple, b: Triple) -> tuple[Triple, Triple]:
    """Jacobi's rotation, which keeps aa' + bb'."""
    overlap = 2.0 * inner(a, b)
    excess = inner(b, b) - inner(a, a)
    radius = sqrt(excess * excess + overlap * overlap) + 1.0 / INFINITE
    tangent = overlap / (excess + where(excess, radius, 0.0 - radius))
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    return times(cosine, plus(a, 0.0 - tangent, b)), times(cosine, plus(b, tangent, a))


@kernel
def _write_axes(group: Group, cone: int, a: Triple, b: Triple, c: Triple) -> None:
    """For the H whose inverse is aa' + bb' + cc'. The system's shift would swamp rows that are nearly dependent."""
    for _ in range(_SWEEPS * 3):
        a, b = _orthogonalise(a, b)
        a, b, c = b, c, a
    for k in range(3):
        inverse = 1.0 / inner(a, a)
        put_triple(scaling_of(group, cone), 3 * k, times(sqrt(inverse), a))
        put(nodes_of(group, cone, group.diagonal), k, 0.0 - inverse)
        a, b, c = b, c, a


@kernel
def _times_H(group: Group, cone: int, vector: Triple) -> Triple:
    """By the rotation's inverse, and not its transpose: what is left of its rows' overlap would be magnified."""
    a = get_triple(scaling_of(group, cone), 0)
    b = get_triple(scaling_of(group, cone), 3)
    c = get_triple(scaling_of(group, cone), 6)
    volume = inner(cross(b, c), a)
    inverse = -1.0 / (volume * volume)
    total = times(splat(0.0), vector)
    for k in range(3):
        column = cross(b, c)
        total = plus(total, inverse * get(nodes_of(group, cone, group.diagonal), k) * inner(column, vector), column)
        a, b, c = b, c, a
    return total


@kernel
def _rotate_entries(group: Group, cone: int) -> None:
    cones = group.cones
    rotation = scaling_of(group, cone)
    rotated = entries_of(group, cone)
    fill_rows(rotated, 0.0)
    for bundle in range(cones.bundles[cone], cones.bundles[cone + 1]):
        first = 3 * (bundle - cones.bundles[cone])
        for k in range(cones.bundle_starts[bundle], cones.bundle_starts[bundle + 1]):
            value = get(group.values, cones.bundle_entries[k])
            for row in range(3):
                weight = get(rotation, 3 * row + cones.bundle_rows[k])
                put(rotated, first + row, get(rotated, first + row) + weight * value)


@kernel
def _rotate(group: Group, cone: int, vector: np.ndarray, is_back: bool) -> None:
    own = nodes_of(group, cone, vector)
    given = get_triple(own, 0)
    a = get_triple(scaling_of(group, cone), 0)
    b = get_triple(scaling_of(group, cone), 3)
    c = get_triple(scaling_of(group, cone), 6)
    if is_back:
        put_triple(own, 0, plus(plus(times(given[0], a), given[1], b), given[2], c))
    else:
        put_triple(own, 0, (inner(a, given), inner(b, given), inner(c, given)))


@kernel
def _write_frame(group: Group, cone: int, lane: int, size: float, frame: Axes) -> None:
    axes = (frame.ray, frame.normal, cross_points(frame.ray, frame.normal))
    for k in range(3):
        rows_of(group, cone, group.y)[k, lane] = size * frame.y[k]
        nodes_of(group, cone, group.diagonal)[k, lane] = -min(frame.H[k], INFINITE)
        for j in range(3):
            scaling_of(group, cone)[3 * k + j, lane] = axes[k][j]


def operations_for(geometry: Geometry) -> Function:
    centre, keep, dual_of, solve_hessian, third_derivative, primal_of, are_inside, frame = geometry

    @kernel_around(frame)
    def move_inside(group: Group, cone: int, size: Lanes) -> None:
        s, z = centre(get(group.shapes, cone))
        put_triple(rows_of(group, cone, group.slack), 0, times(size, s))
        put_triple(nodes_of(group, cone, group.point), 0, times(size, z))

    @kernel_around(frame)
    def scale(group: Group, cone: int) -> None:
        shape = get(group.shapes, cone)
        s = get_triple(rows_of(group, cone, group.slack), 0)
        z = get_triple(nodes_of(group, cone, group.point), 0)
        kept = keep(s, shape)
        put(scaling_of(group, cone), _KEPT, kept)
        gap = inner(s, z)
        mu = gap * (1 / 3)
        s_off = plus(s, 0.0 - mu, primal_of(z, shape))
        z_off = plus(z, 0.0 - mu, dual_of(s, kept, shape))
        # On the central path, H is the barrier's own, and any pair that it maps to each other will do.
        any_z = (splat(0.0), s[2], 0.0 - s[1])
        any_s = times(1.0 / mu, solve_hessian(s, kept, any_z, shape))
        is_off = above(inner(s_off, z_off), _OFF_CENTRE * mu)
        s_off = choose(is_off, s_off, plus(any_s, 0.0 - inner(any_s, z) / gap, s))
        z_off = choose(is_off, z_off, any_z)
        axis = cross(s, s_off)
        axis = times(sqrt(mu / inner(axis, solve_hessian(s, kept, axis, shape))), axis)
        _write_axes(group, cone, times(1.0 / sqrt(gap), z), times(1.0 / sqrt(inner(s_off, z_off)), z_off), axis)

    @kernel_around(frame)
    def correct(group: Group, cone: int, wanted: Lanes) -> None:
        shape = get(group.shapes, cone)
        s = get_triple(rows_of(group, cone, group.slack), 0)
        ds = get_triple(rows_of(group, cone, group.slack_move), 0)
        kept = get(scaling_of(group, cone), _KEPT)
        dz_as_ds = solve_hessian(s, kept, get_triple(nodes_of(group, cone, group.move), 0), shape)
        curvature = third_derivative(s, kept, ds, dz_as_ds, shape)
        wanted = at_least_floor(group, cone, wanted)
        pull = plus(times(splat(-0.5), curvature), 0.0 - wanted, dual_of(s, kept, shape))
        put_triple(rows_of(group, cone, group.offset), 0, plus(s, splat(1.0), _times_H(group, cone, pull)))

    @kernel_around(frame)
    def limit_step(group: Group, cone: int, step: Lanes) -> Lanes:
        s = get_triple(rows_of(group, cone, group.slack), 0)
        z = get_triple(nodes_of(group, cone, group.point), 0)
        ds = get_triple(rows_of(group, cone, group.slack_move), 0)
        dz = get_triple(nodes_of(group, cone, group.move), 0)
        retreat = _FIRST_RETREAT
        while True:
            inside = are_inside(plus(s, step, ds), plus(z, step, dz), get(group.shapes, cone))
            too_long = above(step, _SHORTEST_STEP) - inside
            if not bits(too_long):
                return where(above(step, _SHORTEST_STEP), step, 0.0)
            step = where(too_long, (1.0 - retreat) * step, step)
            retreat = min(2 * retreat, _MOST_RETREAT)

    @kernel_around(frame)
    def project(group: Group, cone: int) -> None:
        v = nodes_of(group, cone, group.iterate)
        for lane in range(LANES):
            if group.active[lane]:
                size = math.sqrt(v[0, lane] ** 2 + v[1, lane] ** 2 + v[2, lane] ** 2) or 1.0
                point = (v[0, lane] / size, v[1, lane] / size, v[2, lane] / size)
                _write_frame(group, cone, lane, size, frame(point, group.shapes[cone, lane]))

    return operations(move_inside, scale, correct, limit_step, project, _rotate_entries, _rotate)
