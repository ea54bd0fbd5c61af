"""Vectors of three numbers for each member."""

import numpy as np

from ....runtime.simd import Lanes, inlined, where
from ..lanes import get, put

Triple = tuple[Lanes, Lanes, Lanes]


@inlined
def get_triple(rows: np.ndarray, at: int) -> Triple:
    return get(rows, at), get(rows, at + 1), get(rows, at + 2)


@inlined
def put_triple(rows: np.ndarray, at: int, vector: Triple) -> None:
    put(rows, at, vector[0])
    put(rows, at + 1, vector[1])
    put(rows, at + 2, vector[2])


@inlined
def inner(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def times(factor: Lanes, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def plus(a: Triple, factor: Lanes, b: Triple) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def choose(mask: Lanes, a: Triple, b: Triple) -> Triple:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inlined
def bent_logarithm(slope: Triple, bend: Triple, curvature: Lanes, u: Triple, v: Triple) -> Triple:
    """Most of the third derivative of -log m along u and v; the term in m's own third derivative is left out.

    m's gradient is m slope, and its Hessian is -m curvature bend bend'.
    """
    u_slope = inner(slope, u)
    v_slope = inner(slope, v)
    u_bend = inner(bend, u)
    v_bend = inner(bend, v)
    along_bend = times(0.0 - curvature * (u_bend * v_slope + v_bend * u_slope), bend)
    return plus(along_bend, 0.0 - curvature * u_bend * v_bend - 2.0 * u_slope * v_slope, slope)
