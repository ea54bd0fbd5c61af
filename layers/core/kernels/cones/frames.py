"""The projection of one point on a cone of three rows, with the axes in which its derivative is diagonal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....runtime.simd import Function, kernel, kernel_around
from ...records import INFINITE

Point = tuple[float, float, float]
_MOST_STEPS = 64
_WIDE = 1.0  # a bracket that is only bisected
_WIDE_SHARE = 1e-2
_CLOSE = 4e-16


class Axes(NamedTuple):
    """The third axis is the cross product of the first two."""

    y: Point
    ray: Point
    normal: Point
    H: Point  # along each axis


@kernel
def dot_points(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross_points(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def normalised(vector: Point) -> Point:
    size = max(abs(vector[0]), abs(vector[1]), abs(vector[2]))
    tamed = (vector[0] / size, vector[1] / size, vector[2] / size)
    length = math.sqrt(dot_points(tamed, tamed))
    return tamed[0] / length, tamed[1] / length, tamed[2] / length


@kernel
def straight(v: Point, cut: tuple[bool, bool, bool]) -> Axes:
    """For a projection that keeps each entry, or cuts it to zero."""
    y = (-v[0] if cut[0] else 0.0, -v[1] if cut[1] else 0.0, -v[2] if cut[2] else 0.0)
    H = (0.0 if cut[0] else INFINITE, 0.0 if cut[1] else INFINITE, 0.0 if cut[2] else INFINITE)
    return Axes(y, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), H)


@kernel
def curved(v: Point, ray: Point, normal: Point, curvature: float, weights: tuple[float, float]) -> Axes:
    """The boundary is flat along the ray. Across it, it bends by the curvature times a square with these weights."""
    across = cross_points(ray, normal)
    bend = curvature * (weights[0] * across[0] + weights[1] * across[1]) ** 2
    distance = max(dot_points(v, normal), 0.0)
    y = (-distance * normal[0], -distance * normal[1], -distance * normal[2])
    return Axes(y, ray, normal, (INFINITE, 0.0, 1 / bend if bend > 0 else INFINITE))


def root_finder(function: Callable[[Point, float, float], float]) -> Function:
    """For an increasing function of a point, the cone's shape and the unknown."""

    @kernel_around(function)
    def root(v: Point, shape: float, low: float, high: float) -> float:
        """Bisection, and then the secant through the last two points while it stays in the bracket."""
        at = previous = low
        value = previous_value = np.nan
        for _ in range(_MOST_STEPS):
            guess = at - value * (at - previous) / (value - previous_value)
            is_wide = high - low > max(_WIDE, _WIDE_SHARE * abs(at))
            if not is_wide and abs(guess - at) <= _CLOSE * max(abs(at), 1.0):
                return guess
            if is_wide or not low < guess < high or abs(guess - at) > abs(at - previous):
                guess = (low + high) / 2
            if guess == at:
                break
            previous = at
            previous_value = value
            at = guess
            value = function(v, shape, at)
            if value < 0:
                low = at
            else:
                high = at
        return at

    return root
