"""The dense tail of an LDL'. Here the SIMD lanes run along one member's rows, so a lone member wastes none.

A factor holds DL' in its upper triangle. Rows are padded with zeros to whole vectors.
"""

import numpy as np

from ...runtime import LANES
from ...runtime.simd import inlined, kernel, load, splat, store, total
from ..records import BLOCK, CHUNK, PANEL, Tail
from .rows import fill

ROUNDING = 1e-15  # of the terms of a pivot; it is added to the pivot, which cancellation then cannot destroy
LOST_PIVOT = 0.1  # of the shift; no true pivot is under the shift itself
STAND_IN = 100.0  # times the shift, for a pivot that rounding has destroyed


@inlined
def stride_for(count: int) -> int:
    """An odd number of vectors keeps a column out of one set of the cache."""
    return (count + CHUNK - 1) // CHUNK * CHUNK + LANES


@kernel
def clear(tail: Tail, lane: int, count: int) -> None:
    """Makes it a zero matrix of this order."""
    tail.counts[lane] = count
    fill(tail.factors[lane, : (count + BLOCK) * stride_for(count)], 0.0)


@kernel
def _list_weights(tail: Tail, lane: int, row: int, first: int, stop: int) -> int:
    """Lists those of some earlier rows that touch a block, and their multiples. Returns how many there are.

    It also adds the size of what they take from each pivot to `tail.vector`.
    """
    factor = tail.factors[lane]
    stride = stride_for(tail.counts[lane])
    listed = 0
    for k in range(first, stop):
        size = 0.0
        for i in range(BLOCK):
            weight = factor[np.uint64(k * stride + row + i)] * tail.inverse_pivots[lane, k]
            tail.weights[np.uint64(BLOCK * listed + i)] = weight
            tail.vector[row + i] += abs(weight * factor[np.uint64(k * stride + row + i)])
            size += abs(weight)
        tail.earlier[listed] = k * stride
        if size != 0:
            listed += 1
    return listed


@kernel
def _update_block(tail: Tail, lane: int, row: int, first: int, stop: int) -> None:
    listed = _list_weights(tail, lane, row, first, stop)
    if not listed:
        return
    factor = tail.factors[lane]
    weights = tail.weights
    stride = stride_for(tail.counts[lane])
    for column in range(row // CHUNK * CHUNK, tail.counts[lane], CHUNK):
        left0 = left1 = left2 = left3 = splat(0.0)
        right0 = right1 = right2 = right3 = splat(0.0)
        for k in range(listed):
            left = load(factor, tail.earlier[k] + column)
            right = load(factor, tail.earlier[k] + column + LANES)
            left0 += weights[BLOCK * k] * left
            right0 += weights[BLOCK * k] * right
            left1 += weights[BLOCK * k + 1] * left
            right1 += weights[BLOCK * k + 1] * right
            left2 += weights[BLOCK * k + 2] * left
            right2 += weights[BLOCK * k + 2] * right
            left3 += weights[BLOCK * k + 3] * left
            right3 += weights[BLOCK * k + 3] * right
        at = row * stride + column
        for left, right in ((left0, right0), (left1, right1), (left2, right2), (left3, right3)):
            store(factor, at, load(factor, at) - left)
            store(factor, at + LANES, load(factor, at + LANES) - right)
            at += stride


@kernel
def _subtract_row(weight: float, source: np.ndarray, target: np.ndarray, first: int, stop: int) -> None:
    """From `first` exactly, and on to the end of a vector."""
    whole = min((first + LANES - 1) & -LANES, stop)
    for j in range(np.uint64(first), np.uint64(whole)):
        target[j] -= weight * source[j]
    for j in range(whole, stop, LANES):
        store(target, j, load(target, j) - weight * load(source, j))


@kernel
def factorise(tail: Tail, lane: int, signs: np.ndarray, shift: float, pivots: int) -> float:
    """Takes this many pivots, and leaves the Schur complement after them. Returns the least, with its due sign."""
    factor = tail.factors[lane]
    count = tail.counts[lane]
    stride = stride_for(count)
    least = np.inf
    terms = tail.vector  # of each pivot
    fill(terms, 0.0)
    for panel in range(0, pivots, PANEL):
        end = min(panel + PANEL, pivots)
        for block in range(panel, end, BLOCK):
            _update_block(tail, lane, block, panel, block)
            stop = min(block + BLOCK, count)
            for i in range(block, min(stop, end)):
                own = factor[i * stride :]
                sign = signs[tail.nodes[lane, i]]
                size = sign * own[i] + ROUNDING * terms[i]
                least = min(least, size)
                pivot = sign * (size if size > LOST_PIVOT * shift else STAND_IN * shift)
                tail.inverse_pivots[lane, i] = 1 / pivot
                for later in range(i + 1, stop):
                    terms[later] += abs(own[later] ** 2 / pivot)
                    _subtract_row(own[later] / pivot, own, factor[later * stride :], later & -LANES, count)
        for block in range((end + BLOCK - 1) & -BLOCK, count, BLOCK):
            _update_block(tail, lane, block, panel, end)
    return least


@kernel
def eliminate(tail: Tail, lane: int, pivots: int) -> None:
    """Does to `tail.vector` what these first pivots did to the matrix."""
    factor = tail.factors[lane]
    vector = tail.vector
    count = tail.counts[lane]
    stride = stride_for(count)
    for i in range(pivots):
        _subtract_row(vector[i] * tail.inverse_pivots[lane, i], factor[i * stride :], vector, i + 1, count)


@kernel
def substitute(tail: Tail, lane: int) -> None:
    """Overwrites `tail.vector` with the solution for it."""
    factor = tail.factors[lane]
    vector = tail.vector
    count = tail.counts[lane]
    stride = stride_for(count)
    eliminate(tail, lane, count)
    store(vector, count, 0.0)
    for i in range(count - 1, -1, -1):
        own = factor[i * stride :]
        whole = min((i + LANES) & -LANES, count)
        rest = splat(0.0)
        for j in range(whole, count, LANES):
            rest += load(own, j) * load(vector, j)
        left = vector[i] - total(rest)
        for j in range(np.uint64(i + 1), np.uint64(whole)):
            left -= own[j] * vector[j]
        vector[i] = left * tail.inverse_pivots[lane, i]
