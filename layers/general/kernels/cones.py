"""For v = s - y in one cone: the multiplier y, which is the projection of v less v, and its derivative in -v."""

import math

import numpy as np

from ....problems import cones
from .workspace import add_multiple, dot, fill, kernel

SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(len(cones.KINDS))
Triple = tuple[float, float, float]


@kernel
def _inside_or_polar(v: np.ndarray, y: np.ndarray, D: np.ndarray, weight: float) -> None:
    """The weight is 0 inside the cone, and 1 where the projection is the tip."""
    fill(D, 0.0)
    for i in range(len(v)):
        y[i] = -weight * v[i]
        D[i * len(v) + i] = weight


@kernel
def _second_order(v: np.ndarray, y: np.ndarray, D: np.ndarray) -> None:
    k, radius = len(v), math.sqrt(dot(v[1:], v[1:]))
    if radius <= abs(v[0]):
        _inside_or_polar(v, y, D, 1.0 * (v[0] < 0))
        return
    ratio = v[0] / radius
    y[0] = (radius - v[0]) / 2
    D[0] = 0.5
    for i in range(1, k):
        y[i] = -y[0] * v[i] / radius
        D[i] = D[i * k] = -v[i] / radius / 2
        for j in range(1, k):
            D[i * k + j] = ratio / 2 * (v[i] / radius) * (v[j] / radius)
        D[i * k + i] += (1 - ratio) / 2


@kernel
def _rotate(matrix: np.ndarray, first: int, second: int, step: int, count: int, cosine: float, sine: float) -> None:
    for k in range(count):
        a, b = matrix[first + k * step], matrix[second + k * step]
        matrix[first + k * step] = cosine * a - sine * b
        matrix[second + k * step] = sine * a + cosine * b


@kernel
def _diagonalise(S: np.ndarray, U: np.ndarray, p: int) -> None:
    """Jacobi's method. S ends with the eigenvalues on its diagonal, and U with the eigenvectors in its rows."""
    fill(U, 0.0)
    for i in range(p):
        U[i * p + i] = 1.0
    negligible = 1e-18 * math.sqrt(dot(S, S))
    for _ in range(30):
        turned = False
        for i in range(p):
            for j in range(i):
                if abs(S[i * p + j]) > negligible:
                    gap = (S[j * p + j] - S[i * p + i]) / (2 * S[i * p + j])
                    tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(1 + gap * gap))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    for matrix, first, second, step in ((S, i * p, j * p, 1), (S, i, j, p), (U, i * p, j * p, 1)):
                        _rotate(matrix, first, second, step, p, cosine, cosine * tangent)
                    S[i * p + j] = S[j * p + i] = 0.0
                    turned = True
        if not turned:
            return


@kernel
def _semidefinite(v: np.ndarray, y: np.ndarray, D: np.ndarray, scratch: np.ndarray) -> None:
    k = len(v)
    p = int(math.sqrt(2 * k))
    S, U, direction = scratch[: p * p], scratch[p * p : 2 * p * p], scratch[2 * p * p : 2 * p * p + k]
    for j in range(p):
        for i in range(j + 1):
            S[i * p + j] = S[j * p + i] = v[j * (j + 1) // 2 + i] * (1.0 if i == j else 0.5**0.5)
    _diagonalise(S, U, p)
    fill(y, 0.0)
    fill(D, 0.0)
    for a in range(p):
        for b in range(a + 1):
            one, other = S[a * p + a], S[b * p + b]
            if min(one, other) < 0:
                for j in range(p):
                    for i in range(j + 1):
                        pair = U[a * p + i] * U[b * p + j] + U[a * p + j] * U[b * p + i]
                        direction[j * (j + 1) // 2 + i] = pair * 0.5 ** (((i == j) + (a == b)) / 2)
                weight = -(min(one, 0.0) + min(other, 0.0)) / (abs(one) + abs(other))
                for i in range(k):
                    add_multiple(D[i * k : (i + 1) * k], weight * direction[i], direction)
                if a == b:
                    add_multiple(y, -one, direction)


@kernel
def _normalised(vector: Triple) -> Triple:
    size = max(abs(vector[0]), abs(vector[1]), abs(vector[2]))
    a, b, c = vector[0] / size, vector[1] / size, vector[2] / size
    length = math.sqrt(a * a + b * b + c * c)
    return a / length, b / length, c / length


@kernel
def _power_point(v: Triple, exponent: float, logit: float) -> tuple[float, float, float, float]:
    """The projection, if its third entry has this logit as a share of v's; and the rest of that entry."""
    odds = math.exp(logit)
    rest = v[2] / (1 + odds)
    kept = rest * odds
    one, other = exponent * kept * rest, (1 - exponent) * kept * rest
    first = (abs(v[0]) + math.sqrt(v[0] ** 2 + 4 * one)) / 2
    second = (abs(v[1]) + math.sqrt(v[1] ** 2 + 4 * other)) / 2
    return first if v[0] > 0 else one / first, second if v[1] > 0 else other / second, kept, rest


@kernel
def _excess(v: Triple, exponent: float, at: float) -> float:
    """An increasing function whose root gives the projection. An exponent of 0 stands for the exponential cone."""
    if exponent:
        first, second, kept, _ = _power_point(v, exponent, at)
        return math.log(kept / second) - exponent * math.log(first / second)
    slope = math.sinh(at)
    fading = math.exp(-abs(slope))
    along, out = (slope - 1) * v[0] + v[1], v[0] - slope * v[1]
    height = along - out * fading**2 if slope > 0 else along * fading**2 - out
    return height - v[2] * (slope * slope - slope + 1) * fading


@kernel
def _root(v: Triple, exponent: float, low: float, high: float) -> float:
    """Bisection, and then false position once the bracket is narrow."""
    below, above, at = -np.inf, np.inf, low
    for _ in range(64):
        narrow = high - low < 1e-3 and above - below < np.inf
        guess = low - below * (high - low) / (above - below) if narrow else (low + high) / 2
        if abs(guess - at) <= 4e-16 * abs(at):
            return guess
        at = guess
        value = _excess(v, exponent, at)
        if value < 0:
            low, below = at, value
        else:
            high, above = at, value
    return at


@kernel
def _three_rows(v: np.ndarray, y: np.ndarray, D: np.ndarray, exponent: float) -> None:
    """An exponential or a power cone. Its boundary is flat along the ray, and bends across it."""
    size = math.sqrt(dot(v, v)) or 1.0
    r, s, t = v[0] / size, v[1] / size, v[2] / size
    if exponent:
        inside = min(r, s) >= 0 and r**exponent * s ** (1 - exponent) >= abs(t)
        polar = max(r, s) <= 0 and (-r / exponent) ** exponent * (-s / (1 - exponent)) ** (1 - exponent) >= abs(t)
    else:
        inside = min(s, t) > 0 and r <= s * math.log(t / s)
        polar = r > 0 > t and s - r <= r * math.log(-t / r)
    if inside or polar:
        _inside_or_polar(v, y, D, 1.0 * polar)
        return
    if exponent:
        sign, point = math.copysign(1.0, t), (r, s, max(abs(t), 1e-30))
        first, second, kept, rest = _power_point(point, exponent, _root(point, exponent, -150.0, 150.0))
        ray = _normalised((first, second, sign * kept))
        normal = _normalised((-exponent * kept / first, (exponent - 1) * kept / second, sign))
        weights, curvature = (1 / first, -1 / second), exponent * (1 - exponent) * kept * rest
    elif max(r, s) <= 0:  # the flat face
        _inside_or_polar(v, y, D, 1.0 * (t < 0))
        y[0], D[0] = 0.0, 0.0
        y[1], D[4] = -v[1], 1.0
        return
    else:
        low = min(max(math.asinh(1 - s / r), -45.0), 45.0) if r > 0 else -45.0
        high = min(max(math.asinh(r / s), -45.0), 45.0) if s > 0 else 45.0
        slope = math.sinh(_root((r, s, t), 0.0, low, high))
        rising, falling = math.exp(min(slope, 0.0)), math.exp(min(-slope, 0.0))
        ray = _normalised((slope * falling, falling, rising))
        normal = _normalised((rising, (1 - slope) * rising, -falling))
        along = max(r * ray[0] + s * ray[1] + t * ray[2], 0.0) * ray[1]
        weights = (1.0, -slope)
        curvature = max(r * normal[0] + s * normal[1] + t * normal[2], 0.0) * normal[0] / max(along, 1e-280)
    across = (
        ray[1] * normal[2] - ray[2] * normal[1],
        ray[2] * normal[0] - ray[0] * normal[2],
        ray[0] * normal[1] - ray[1] * normal[0],
    )
    bend = min(curvature * (weights[0] * across[0] + weights[1] * across[1]) ** 2, 1e300)
    distance = max(v[0] * normal[0] + v[1] * normal[1] + v[2] * normal[2], 0.0)
    for i in range(3):
        y[i] = -distance * normal[i]
        for j in range(3):
            D[3 * i + j] = normal[i] * normal[j] + bend / (1 + bend) * across[i] * across[j]


@kernel
def multiplier(kind: int, exponent: float, v: np.ndarray, y: np.ndarray, D: np.ndarray, scratch: np.ndarray) -> None:
    if kind == SECOND_ORDER:
        _second_order(v, y, D)
    elif kind == SEMIDEFINITE:
        _semidefinite(v, y, D, scratch)
    else:
        _three_rows(v, y, D, exponent)
