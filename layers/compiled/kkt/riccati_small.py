"""The sweep of `riccati` for at most eight assets. Blocks are 8 x 8 and the face is a mask, so nothing is gathered."""

from typing import Any

import numpy as np

from ..job import LANES
from ..runtime.simd import bits, inlined, kernel, load, lowest, splat, store, total, unit
from ..workspace import Work
from .inverse import eliminate

_BLOCK = LANES * LANES


@inlined
def fits(work: Work) -> bool:
    return work.n <= LANES and work.factors < 0


@kernel
def factor(work: Work) -> None:
    blocks, risk, c, diagonal, free, line = work.blocks, work.risk, work.curvature, work.diagonal, work.free, work.line
    n, floor, anchors, panel = work.n, work.damping, work.anchor, work.panel
    for k in range(1, work.horizon + 1):
        s, at, anchor, link = min(k, len(risk)) - 1, k * _BLOCK, anchors[k], load(c, (k, 0))
        own, payer = link + load(c, (k + 1, 0)) + load(diagonal, (k, 0)), unit(anchor)
        others = load(free, (k, 0)) - payer
        # Z'AZ, row by row. Block 0 is zero.
        paid = (
            load(risk, (s, anchor, 0)) + payer * own - load(blocks, at - _BLOCK + anchor * LANES) * link * c[k, anchor]
        )
        store(line, 0, paid)
        corner = line[anchor]
        for q in range(LANES):
            row = (
                load(risk, (s, min(q, n - 1), 0))
                + unit(q) * own
                - load(blocks, at - _BLOCK + q * LANES) * link * c[k, q]
            )
            store(blocks, at + q * LANES, (row - paid - (line[q] - corner)) * others * (free[k, q] * (q != anchor)))
        pivots = bits(others)
        while pivots:
            eliminate(blocks, at, LANES, LANES, lowest(pivots), floor, panel)
            pivots &= pivots - 1
        sums = splat(0.0)
        for q in range(LANES):
            sums -= load(blocks, at + q * LANES)
        store(line, 0, sums)
        for q in range(LANES):
            store(blocks, at + q * LANES, load(blocks, at + q * LANES) + payer * line[q])
        store(blocks, at + anchor * LANES, sums - payer * total(sums))


@inlined
def _times(blocks: np.ndarray, k: int, forces: Any, line: np.ndarray) -> Any:
    """P_k forces, in two sums so that neither waits long for itself."""
    store(line, 0, forces)
    even, odd = splat(0.0), splat(0.0)
    for q in range(0, LANES, 2):
        even += load(blocks, k * _BLOCK + q * LANES) * line[q]
        odd += load(blocks, k * _BLOCK + (q + 1) * LANES) * line[q + 1]
    return even + odd


@kernel
def solve(work: Work, pull: np.ndarray, sign: float, step: np.ndarray) -> None:
    blocks, c, line, anchors, move = work.blocks, work.curvature, work.line, work.anchor, splat(0.0)
    for k in range(1, work.horizon + 1):
        move = _times(blocks, k, load(c, (k, 0)) * move + (load(pull, (k, 0)) - pull[k, anchors[k]]) * sign, line)
        store(step, (k, 0), move)
    for k in range(work.horizon - 1, 0, -1):
        move = load(step, (k, 0)) + _times(blocks, k, load(c, (k + 1, 0)) * move, line)
        store(step, (k, 0), move)
