"""Newton systems on a face, by one Riccati sweep.

The Hessian G is block tridiagonal with diagonal couplings -diag(c_k). Stage k's block, after the earlier
stages are eliminated, is

    A_k = risk_k + diag(c_k + c_(k+1) + diagonal_k) - diag(c_k) P_(k-1) diag(c_k),

and P_k is the inverse of A_k on the moves that stay on the face and sum to zero.
"""

from typing import Any

import numpy as np

from .lanes import LANES, first, gather, inlined, kernel, load, padded, splat, store, unit
from .workspace import Face, Model


@kernel
def list_face(face: Face, weights: np.ndarray, n: int) -> None:
    """Build the lists of a face from its mask."""
    asset, slot = face.asset, face.slot
    for k in range(1, weights.shape[0] - 1):
        size, anchor, heaviest = 0, 0, -np.inf
        for i in range(n):
            is_free = face.free[k, i] > 0.0
            weight = weights[k, i] if is_free else -np.inf
            anchor = size if weight > heaviest else anchor
            heaviest = max(heaviest, weight)
            asset[k, size] = i
            slot[k, i] = size * is_free
            size += is_free
        last = size - 1
        asset[k, anchor], asset[k, last] = asset[k, last], asset[k, anchor]
        slot[k, asset[k, anchor]], slot[k, asset[k, last]] = anchor, last
        for p in range(padded(size)):
            face.before[k, p] = slot[k - 1, asset[k, p]]
        face.size[k] = size
        face.start[k + 1] = face.start[k] + size * padded(size)


@inlined
def gather_block(model: Model, face: Face, diagonal: np.ndarray, k: int, width: int) -> None:
    """Write stage k's diagonal block of G, on the face, into `face.blocks`."""
    s, size, c = min(k, model.risk.shape[0]) - 1, face.size[k], model.curvature
    for p in range(size):
        i = face.asset[k, p]
        own = c[k, i] + c[k + 1, i] + diagonal[k, i]
        for j in range(0, width, LANES):
            row = gather(model.risk, (s, i, 0), face.asset, (k, j)) + unit(p - j) * own
            store(face.blocks, face.start[k] + p * width + j, row * first(size - j))


@inlined
def _eliminate_previous(c: np.ndarray, face: Face, k: int, width: int) -> None:
    """Subtract diag(c_k) P_(k-1) diag(c_k) from stage k's block."""
    blocks, previous_width = face.blocks, padded(face.size[k - 1])
    for j in range(0, width, LANES):
        link = gather(c, (k, 0), face.asset, (k, j)) * gather(face.free, (k - 1, 0), face.asset, (k, j))
        for p in range(face.size[k]):
            i, at = face.asset[k, p], face.start[k] + p * width + j
            row = gather(blocks, face.start[k - 1] + face.before[k, p] * previous_width, face.before, (k, j))
            store(blocks, at, load(blocks, at) - row * link * (c[k, i] * face.free[k - 1, i]))


@inlined
def _invert(blocks: np.ndarray, start: int, size: int, width: int, floor: float) -> None:
    """Invert a positive definite matrix in place (Gauss-Jordan). No pivot is let fall below `floor`."""
    for p in range(size):
        pivot_row = start + p * width
        inverse = 1.0 / max(blocks[pivot_row + p], floor)
        home = p & -LANES
        here = unit(p - home)
        others = 1.0 - here
        scaled = (load(blocks, pivot_row + home) * others + here) * inverse
        for q in range(size):
            row = start + q * width
            factor = blocks[row + p]
            if width > LANES and q != p:
                for j in range(0, width, LANES):
                    if j != home:
                        change = load(blocks, pivot_row + j) * (factor * inverse)
                        store(blocks, row + j, load(blocks, row + j) - change)
            store(blocks, row + home, load(blocks, row + home) * others - scaled * factor)
        for j in range(0, width, LANES):
            store(blocks, pivot_row + j, load(blocks, pivot_row + j) * inverse)
        store(blocks, pivot_row + home, scaled)


@inlined
def _invert_on_budget(blocks: np.ndarray, start: int, size: int, width: int, floor: float) -> None:
    """Replace A by Z (Z'AZ)^-1 Z', where Z lets the last entry pay for the moves of the others."""
    last = size - 1
    last_row = start + last * width
    for p in range(last):
        row = start + p * width
        shift = blocks[row + last] - blocks[last_row + last]
        for j in range(0, width, LANES):
            reduced = load(blocks, row + j) - load(blocks, last_row + j) - shift
            store(blocks, row + j, reduced * first(last - j))
    _invert(blocks, start, last, width, floor)
    for j in range(0, width, LANES):
        column_sum = splat(0.0)
        for p in range(last):
            column_sum -= load(blocks, start + p * width + j)
        store(blocks, last_row + j, column_sum)
    corner = 0.0
    for p in range(last):
        blocks[start + p * width + last] = blocks[last_row + p]
        corner -= blocks[last_row + p]
    blocks[last_row + last] = corner


@inlined
def _factor_stage(model: Model, face: Face, diagonal: Any, k: int, width: int, floor: float) -> None:
    gather_block(model, face, diagonal, k, width)
    if k > 1:
        _eliminate_previous(model.curvature, face, k, width)
    _invert_on_budget(face.blocks, face.start[k], face.size[k], width, floor)


@kernel
def factor(model: Model, face: Face, diagonal: np.ndarray, floor: float) -> None:
    """Leave P_1..P_H in `face.blocks`."""
    for k in range(1, diagonal.shape[0] - 1):
        if face.size[k] <= LANES:  # a constant width lets LLVM drop every inner loop
            _factor_stage(model, face, diagonal, k, LANES, floor)
        else:
            _factor_stage(model, face, diagonal, k, padded(face.size[k]), floor)


@kernel
def solve(c: np.ndarray, face: Face, slope: np.ndarray, step: np.ndarray, packed: np.ndarray) -> None:
    """Minimise step'G step / 2 + slope'step over the moves on a factored face. All arrays are grids."""
    horizon, blocks = step.shape[0] - 2, face.blocks
    for k in range(1, horizon + 1):
        size, width = face.size[k], padded(face.size[k])
        anchor_slope = slope[k, face.asset[k, size - 1]]  # P ignores constants; removing one saves digits
        for j in range(0, step.shape[1], LANES):
            store(step, (k, j), 0.0)
        for j in range(0, width, LANES):
            move = splat(0.0)
            for p in range(size):
                i = face.asset[k, p]
                pull = c[k, i] * step[k - 1, i] - (slope[k, i] - anchor_slope)
                move += load(blocks, face.start[k] + p * width + j) * pull
            store(packed, (k, j), move)
        for p in range(size):
            step[k, face.asset[k, p]] = packed[k, p]
    for k in range(horizon - 1, 0, -1):
        size, width = face.size[k], padded(face.size[k])
        for j in range(0, width, LANES):
            move = load(packed, (k, j))
            for p in range(size):
                i = face.asset[k, p]
                move += load(blocks, face.start[k] + p * width + j) * (c[k + 1, i] * step[k + 1, i])
            store(packed, (k, j), move)
        for p in range(size):
            step[k, face.asset[k, p]] = packed[k, p]
