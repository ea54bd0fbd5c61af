"""Power cones, with the barrier f(x, y, z) = -log(w - z) - log(w + z) - b log x - a log y.

Here a is the exponent and b is 1 - a. The caller keeps the mean w = x^a y^b.
"""

import math
from collections.abc import Callable

from ....runtime.simd import Lanes, above, exp, inlined, kernel, log, magnitude, maximum, sqrt
from ..lanes import exported, splat
from ..rows import SOURCES, group_at
from . import frames
from .frames import Axes, Point
from .nonsymmetric import Geometry, operations_for
from .triples import Triple, bent_logarithm, inner, plus, times

_ROOT_STEPS = 4
_LEAST_THIRD = 1e-30  # entry, in size; a logarithm is taken of it
_MOST_LOGIT = 150.0


@inlined
def _centre(a: Lanes) -> tuple[Triple, Triple]:
    point = (sqrt(1.0 + a), sqrt(2.0 - a), splat(0.0))
    return point, point


@kernel
def _mean(point: Triple, a: Lanes) -> Lanes:
    return point[1] * exp(a * log(point[0] / point[1]))


@kernel
def _dual_margin(z: Triple, a: Lanes) -> Lanes:
    third = maximum(magnitude(z[2]), _LEAST_THIRD * (z[0] + z[1]))
    return 2.0 * (a * log(z[0] / (a * third)) + (1 - a) * log(z[1] / ((1 - a) * third)))


@inlined
def _are_inside(point: Triple, z: Triple, a: Lanes) -> Lanes:
    signs = above(point[0], 0.0) * above(point[1], 0.0) * above(z[0], 0.0) * above(z[1], 0.0)
    return signs * above(_mean(point, a), magnitude(point[2])) * above(_dual_margin(z, a), 0.0)


@inlined
def _nearness(point: Triple, w: Lanes) -> Lanes:
    """2 on the axis, and without limit towards the boundary."""
    return 2.0 * w * w / ((w - point[2]) * (w + point[2]))


@inlined
def _dual_of(point: Triple, w: Lanes, a: Lanes) -> Triple:
    near = _nearness(point, w)
    return (a * near + (1 - a)) / point[0], ((1 - a) * near + a) / point[1], 0.0 - near * point[2] / (w * w)


@inlined
def _primal_of(z: Triple, a: Lanes) -> Triple:
    """Newton's method finds the depth -log(1 - 2p), where p is one over the nearness."""
    b = 1 - a
    wanted = _dual_margin(z, a)
    depth = 0.5 * wanted
    of_first = 0.5 * b / a
    of_second = 0.5 * a / b
    for _ in range(_ROOT_STEPS):
        fading = exp(0.0 - depth)
        first = 1.0 + of_first * (1.0 - fading)
        second = 1.0 + of_second * (1.0 - fading)
        margin = depth + 2.0 * (a * log(first) + b * log(second))
        depth += (wanted - margin) / (1.0 + fading * (b / first + a / second))
    p = 0.5 - 0.5 * exp(0.0 - depth)
    x = (a / p + b) / z[0]
    y = (b / p + a) / z[1]
    w = _mean((x, y, p), a)
    return x, y, 0.0 - z[2] * w * w * p


@kernel
def _solve_hessian(point: Triple, w: Lanes, right: Triple, a: Lanes) -> Triple:
    """z is eliminated. What is left is well conditioned in the relative changes of w and of x / y."""
    b = 1 - a
    near = _nearness(point, w)
    share = point[2] / w
    damping = 1.0 / (1.0 + share * share)
    first = point[0] * right[0]
    second = point[1] * right[1]
    third = w * right[2]
    for_mean = first + second + 2.0 * share * damping * third
    for_ratio = b * first - a * second
    in_mean = 1.0 + 2.0 * damping
    in_ratio = a * b * near + (a * a * a + b * b * b)
    inverse = 1.0 / (in_mean * in_ratio - (b - a) * (b - a))
    mean = (in_ratio * for_mean - (b - a) * for_ratio) * inverse
    ratio = (in_mean * for_ratio - (b - a) * for_mean) * inverse
    dz = 2.0 * w * damping * (share * mean + third / (near * near))
    return point[0] * (mean + b * ratio), point[1] * (mean - a * ratio), dz


@inlined
def _third_derivative(point: Triple, w: Lanes, u: Triple, v: Triple, a: Lanes) -> Triple:
    b = 1 - a
    over_x = 1.0 / point[0]
    over_y = 1.0 / point[1]
    bend = (over_x, 0.0 - over_y, splat(0.0))
    u_bend = inner(bend, u)
    v_bend = inner(bend, v)
    weight = a * b * _nearness(point, w)
    in_x = a * u_bend * v_bend - (v_bend * u[0] + u_bend * v[0]) * over_x
    in_y = b * u_bend * v_bend + (v_bend * u[1] + u_bend * v[1]) * over_y
    total = (
        (weight * in_x - 2.0 * b * u[0] * v[0] * over_x * over_x) * over_x,
        (weight * in_y - 2.0 * a * u[1] * v[1] * over_y * over_y) * over_y,
        splat(0.0),
    )
    for sign in (-1.0, 1.0):
        over_margin = 1.0 / (w + sign * point[2])
        slope = times(over_margin, (a * w * over_x, b * w * over_y, splat(sign)))
        total = plus(total, splat(1.0), bent_logarithm(slope, bend, a * b * w * over_margin, u, v))
    return total


@kernel
def _positive_root(entry: float, product: float) -> float:
    """Of x (x - entry) = product, with no cancellation."""
    larger = (abs(entry) + math.sqrt(entry * entry + 4 * product)) / 2
    return larger if entry > 0 else product / larger


@kernel
def _projection(v: Point, a: float, logit: float) -> tuple[float, float, float, float]:
    """The projection, if its third entry has this logit as a share of v's; and the rest of that entry."""
    odds = math.exp(logit)
    rest = v[2] / (1 + odds)
    kept = rest * odds
    return _positive_root(v[0], a * kept * rest), _positive_root(v[1], (1 - a) * kept * rest), kept, rest


@kernel
def _excess(v: Point, a: float, logit: float) -> float:
    x, y, z, _ = _projection(v, a, logit)
    return math.log(z / y) - a * math.log(x / y)


_root = frames.root_finder(_excess)


@kernel
def _frame(v: Point, a: float) -> Axes:
    b = 1 - a
    is_inside = min(v[0], v[1]) >= 0 and v[0] ** a * v[1] ** b >= abs(v[2])
    is_polar = not is_inside and max(v[0], v[1]) <= 0 and (-v[0] / a) ** a * (-v[1] / b) ** b >= abs(v[2])
    if is_inside or is_polar:
        return frames.straight(v, (is_polar, is_polar, is_polar))
    sign = math.copysign(1.0, v[2])
    upper = (v[0], v[1], max(abs(v[2]), _LEAST_THIRD))
    x, y, z, rest = _projection(upper, a, _root(upper, a, -_MOST_LOGIT, _MOST_LOGIT))
    ray = frames.normalised((x, y, sign * z))
    normal = frames.normalised((-a * z / x, -b * z / y, sign))
    return frames.curved(v, ray, normal, a * b * z * rest, (1 / x, -1 / y))


_act = operations_for(
    Geometry(_centre, _mean, _dual_of, _solve_hessian, _third_derivative, _primal_of, _are_inside, _frame)
)


def _entry_point(sources: int) -> Callable[[int, int, int], None]:
    def run(address: int, operation: int, kind: int) -> None:
        group = group_at(address)
        if sources:
            _act(group, operation, group.cones.kinds[kind, 1], group.cones.kinds[kind, 2])

    return run


run_job = exported(_entry_point(SOURCES), numbers=2)
