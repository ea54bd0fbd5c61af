"""Exponential cones, with the barrier f(r, s, t) = -log(margin) - log s - log t, where margin = s ratio - r.

`ratio` is log(t / s) + shear, which the caller keeps. The shear is the logarithm of t's unit over that of r and s.
"""

import math
from collections.abc import Callable

from ....runtime.simd import Lanes, above, inlined, kernel, log
from ..lanes import exported, splat
from ..rows import SOURCES, group_at
from . import frames
from .frames import Axes, Point
from .nonsymmetric import Geometry, operations_for
from .triples import Triple, bent_logarithm, plus, times

_CENTRE = (-1.051383945, 0.556409619, 1.258967884)  # with no shear, it equals minus f's gradient there
_ROOT_STEPS = 3
_WIDENING = 4.0
_STEEPEST = 1e19  # a slope r / s beyond which the boundary is flat to rounding
_LEAST_HEIGHT = 1e-280


@inlined
def _centre(shear: Lanes) -> tuple[Triple, Triple]:
    r, s, t = _CENTRE
    return (r + shear * s, splat(s), splat(t)), (splat(r), s - shear * r, splat(t))


@inlined
def _ratio(point: Triple, shear: Lanes) -> Lanes:
    return log(point[2] / point[1]) + shear


@inlined
def _margin(point: Triple, ratio: Lanes) -> Lanes:
    return point[1] * ratio - point[0]


@inlined
def _margin_gradient(point: Triple, ratio: Lanes) -> Triple:
    return splat(-1.0), ratio - 1.0, point[1] / point[2]


@inlined
def _dual_margin(z: Triple, shear: Lanes) -> Lanes:
    return 1.0 - z[1] / z[0] + log(0.0 - z[2] / z[0]) - shear


@inlined
def _are_inside(point: Triple, z: Triple, shear: Lanes) -> Lanes:
    signs = above(point[1], 0.0) * above(point[2], 0.0) * above(0.0, z[0]) * above(z[2], 0.0)
    return signs * above(_margin(point, _ratio(point, shear)), 0.0) * above(_dual_margin(z, shear), 0.0)


@inlined
def _dual_of(point: Triple, ratio: Lanes, shear: Lanes) -> Triple:
    logarithms = (splat(0.0), 1.0 / point[1], 1.0 / point[2])
    return plus(logarithms, 1.0 / _margin(point, ratio), _margin_gradient(point, ratio))


@inlined
def _primal_of(z: Triple, shear: Lanes) -> Triple:
    """Newton's method finds p = margin / s from p + log(1 + p) = z's margin."""
    wanted = _dual_margin(z, shear)
    p = 0.5 * wanted
    for _ in range(_ROOT_STEPS):
        p += (wanted - p - log(1.0 + p)) * (1.0 + p) / (2.0 + p)
    margin = -1.0 / z[0]
    s = margin / p
    ratio = z[1] * margin + 1.0 - p
    return s * ratio - margin, s, (1.0 + 1.0 / p) / z[2]


@inlined
def _solve_hessian(point: Triple, ratio: Lanes, right: Triple, shear: Lanes) -> Triple:
    margin = _margin(point, ratio)
    slope = _margin_gradient(point, ratio)
    second = point[1] * (right[1] + slope[1] * right[0])
    third = point[2] * (right[2] + slope[2] * right[0])
    shared = (second - third) * point[1] / (margin + 2.0 * point[1])
    ds = point[1] * (second - shared)
    dt = point[2] * (third + shared)
    return slope[1] * ds + slope[2] * dt + margin * margin * right[0], ds, dt


@inlined
def _third_derivative(point: Triple, ratio: Lanes, u: Triple, v: Triple, shear: Lanes) -> Triple:
    s = point[1]
    over_s = 1.0 / s
    over_t = 1.0 / point[2]
    over_margin = 1.0 / _margin(point, ratio)
    in_s = u[1] * v[1] * over_s * over_s
    in_t = u[2] * v[2] * over_t * over_t
    mixed = (u[1] * v[2] + u[2] * v[1]) * over_t
    own = (
        splat(0.0),
        (in_t - in_s) * over_margin - 2.0 * in_s * over_s,
        ((mixed - 2.0 * s * in_t) * over_margin - 2.0 * in_t) * over_t,
    )
    slope = times(over_margin, _margin_gradient(point, ratio))
    bend = (splat(0.0), over_s, 0.0 - over_t)
    return plus(own, splat(1.0), bent_logarithm(slope, bend, s * over_margin, u, v))


@kernel
def _excess(v: Point, shear: float, slope: float) -> float:
    """Its root is the projection's slope r / s."""
    fading = math.exp(-abs(slope - shear))
    along = (slope - 1) * v[0] + v[1]
    out = v[0] - slope * v[1]
    height = along - out * fading**2 if slope > shear else along * fading**2 - out
    return height - v[2] * (slope * slope - slope + 1) * fading


_root = frames.root_finder(_excess)


@kernel
def _bracket(v: Point, shear: float) -> tuple[float, float]:
    """The slope is above 1 - s / r if r is positive, and under r / s if s is. The search starts at the shear."""
    r, s, _ = v
    low = min(max(1 - s / r, -_STEEPEST), _STEEPEST) if r > 0 else -_STEEPEST
    high = min(max(r / s, -_STEEPEST), _STEEPEST) if s > 0 else _STEEPEST
    origin = min(max(shear, low), high)
    is_above = origin == low or (origin < high and _excess(v, shear, origin) < 0)
    direction = 1.0 if is_above else -1.0
    inner = origin
    width = 1.0
    while True:
        outer = min(max(origin + direction * width, low), high)
        if outer in (low, high) or not direction * _excess(v, shear, outer) < 0:
            return min(inner, outer), max(inner, outer)
        inner = outer
        width *= _WIDENING


@kernel
def _frame(v: Point, shear: float) -> Axes:
    r, s, t = v
    is_inside = min(s, t) > 0 and r <= s * (math.log(t / s) + shear)
    is_polar = r > 0 > t and s - r <= r * (math.log(-t / r) - shear)
    if is_inside or is_polar:
        return frames.straight(v, (is_polar, is_polar, is_polar))
    if max(r, s) <= 0:  # the flat face
        return frames.straight(v, (r > 0, s <= 0, t < 0))
    low, high = _bracket(v, shear)
    slope = _root(v, shear, low, high)
    rising = math.exp(min(slope - shear, 0.0))
    falling = math.exp(min(shear - slope, 0.0))
    ray = frames.normalised((slope * falling, falling, rising))
    normal = frames.normalised((rising, (1 - slope) * rising, -falling))
    height = max(frames.dot_points(v, ray) * ray[1], _LEAST_HEIGHT)
    curvature = max(frames.dot_points(v, normal), 0.0) * normal[0] / height
    return frames.curved(v, ray, normal, curvature, (1.0, -slope))


_act = operations_for(
    Geometry(_centre, _ratio, _dual_of, _solve_hessian, _third_derivative, _primal_of, _are_inside, _frame)
)


def _entry_point(sources: int) -> Callable[[int, int, int], None]:
    def run(address: int, operation: int, kind: int) -> None:
        group = group_at(address)
        if sources:
            _act(group, operation, group.cones.kinds[kind, 1], group.cones.kinds[kind, 2])

    return run


run_job = exported(_entry_point(SOURCES), numbers=2)
