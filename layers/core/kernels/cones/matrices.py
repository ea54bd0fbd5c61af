"""Small square matrices, one in each lane. Entry (i, j) of a matrix of order p is row i p + j of its array."""

import math

import numpy as np

from ....runtime.simd import Lanes, above, bits, inlined, kernel, magnitude, minimum, sqrt, where
from ..lanes import get, put, splat
from ..rows import dot_rows

ROOT_TWO = math.sqrt(2.0)
_MOST_SWEEPS = 30
_ORTHOGONAL = 4e-16  # a cosine


@kernel
def unpack(vector: np.ndarray, p: int, matrix: np.ndarray) -> None:
    """From the rows of a semidefinite cone."""
    row = 0
    for j in range(p):
        for i in range(j):
            entry = get(vector, row + i) * (1 / ROOT_TWO)
            put(matrix, i * p + j, entry)
            put(matrix, j * p + i, entry)
        put(matrix, j * p + j, get(vector, row + j))
        row += j + 1


@kernel
def multiply(left: np.ndarray, right: np.ndarray, p: int, strides: tuple[int, int], product: np.ndarray) -> None:
    """The strides of the left matrix's rows and columns choose it or its transpose."""
    row_stride, column_stride = strides
    for i in range(p):
        for j in range(0, p, 2):
            other = min(j + 1, p - 1)
            total = splat(0.0)
            other_total = splat(0.0)
            for k in range(p):
                weight = get(left, i * row_stride + k * column_stride)
                total += weight * get(right, k * p + j)
                other_total += weight * get(right, k * p + other)
            put(product, i * p + j, total)
            put(product, i * p + other, other_total)


@kernel
def pack_product(left: np.ndarray, right: np.ndarray, p: int, strides: tuple[int, int], vector: np.ndarray) -> None:
    """The left matrix times the right one's transpose, which must be symmetric, as the rows of a cone."""
    row_stride, column_stride = strides
    row = 0
    for j in range(p):
        for i in range(j + 1):
            total = splat(0.0)
            for k in range(p):
                total += get(left, i * p + k) * get(right, j * row_stride + k * column_stride)
            put(vector, row + i, total if i == j else ROOT_TWO * total)
        row += j + 1


@kernel
def transform(basis: np.ndarray, p: int, is_transposed: bool, vector: np.ndarray, scratch: np.ndarray) -> None:
    """Makes a cone's rows, which stand for M, those of BMB' or of B'MB."""
    strides = (np.int64(1), p) if is_transposed else (p, np.int64(1))
    matrix = scratch[: p * p]
    half = scratch[p * p : 2 * p * p]
    unpack(vector, p, matrix)
    multiply(basis, matrix, p, strides, half)
    pack_product(half, basis, p, strides, vector)


@kernel
def cholesky(matrix: np.ndarray, p: int) -> Lanes:
    """Overwrites it with the lower triangular L of LL'. Returns 1 where it is positive definite."""
    definite = splat(1.0)
    for j in range(p):
        own = matrix[j * p : j * p + j]
        pivot = get(matrix, j * p + j) - dot_rows(own, own)
        definite = minimum(above(pivot, 0.0), definite)
        root = sqrt(pivot)
        inverse = 1.0 / root
        put(matrix, j * p + j, root)
        for i in range(j + 1, p):
            put(matrix, i * p + j, (get(matrix, i * p + j) - dot_rows(own, matrix[i * p :])) * inverse)
            put(matrix, j * p + i, 0.0)
    return definite


@inlined
def _turn(first: np.ndarray, second: np.ndarray, cosine: Lanes, sine: Lanes) -> None:
    for k in range(len(first)):
        a = get(first, k)
        b = get(second, k)
        put(first, k, cosine * a - sine * b)
        put(second, k, sine * a + cosine * b)


@kernel
def orthogonalise(matrix: np.ndarray, p: int, follower: np.ndarray, active: Lanes) -> None:
    """Turns pairs of rows until all are orthogonal, by Jacobi's method. The follower's turn too, unless it is empty.

    A member whose rows are orthogonal stops changing, whatever its neighbours do.
    """
    for _ in range(_MOST_SWEEPS):
        has_turned = False
        for i in range(p):
            for j in range(i):
                first = matrix[i * p : (i + 1) * p]
                second = matrix[j * p : (j + 1) * p]
                overlap = first_square = second_square = splat(0.0)
                for k in range(p):
                    overlap += get(first, k) * get(second, k)
                    first_square += get(first, k) * get(first, k)
                    second_square += get(second, k) * get(second, k)
                turning = active * above(overlap * overlap, p * _ORTHOGONAL**2 * first_square * second_square)
                if not bits(turning):
                    continue
                has_turned = True
                excess = second_square - first_square
                radius = sqrt(excess * excess + 4.0 * overlap * overlap) + magnitude(excess)
                tangent = where(turning, 2.0 * where(excess, overlap, 0.0 - overlap) / radius, 0.0)
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                _turn(first, second, cosine, cosine * tangent)
                _turn(follower[i * p : (i + 1) * p], follower[j * p : (j + 1) * p], cosine, cosine * tangent)
        if not has_turned:
            return


@kernel
def normalise(matrix: np.ndarray, p: int, lengths: np.ndarray) -> None:
    """Gives each row a length of one, and keeps the length that it had."""
    for i in range(p):
        row = matrix[i * p : (i + 1) * p]
        put(lengths, i, sqrt(dot_rows(row, row)))
        inverse = 1.0 / get(lengths, i)
        for k in range(p):
            put(row, k, get(row, k) * inverse)
