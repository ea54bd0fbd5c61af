"""The mirror-descent fixed-point equation M (v - G u) = 0, solved by conjugate gradients.

M = diag(m) - m m' / sum(m), stage by stage, is the mirror map's metric. The paper takes m = z. Any m that
is positive on the support gives the same solution, and m = 1 / diag(G) conditions it far better.
Nothing is factorised. Vectors are *packed*: the support's entries, stage after stage, each stage padded.
"""

from typing import Any, NamedTuple

import numpy as np

from . import riccati
from .lanes import LANES, allocating, gather, inlined, kernel, load, padded, splat, store, total
from .workspace import Face, Workspace, aligned


class Packed(NamedTuple):
    metric: np.ndarray  # m
    share: np.ndarray  # m / sum(m)
    coupling: np.ndarray  # (2, entries): -G between an entry and its asset's previous and next stage
    neighbour: np.ndarray  # (2, entries): where those two are
    residual: np.ndarray
    direction: np.ndarray
    product: np.ndarray
    solution: np.ndarray


@allocating
def allocate(horizon: int, n: int) -> Packed:
    entries = horizon * padded(n)
    rows = aligned(8 * entries).reshape(8, entries)
    return Packed(rows[0], rows[1], rows[2:4], np.empty((2, entries), np.int32), rows[4], rows[5], rows[6], rows[7])


@kernel
def _pack(work: Workspace, cotangent: np.ndarray, packed: Packed) -> int:
    """Pack G, the metric and v, and zero the iterates. Returns the packed length."""
    face, c, at = work.face, work.model.curvature, 0
    for k in range(1, cotangent.shape[0] - 1):
        size, width = face.size[k], padded(face.size[k])
        riccati.gather_block(work.model, face, work.diagonal, k, width)
        weight, anchor_value = 0.0, cotangent[k, face.asset[k, size - 1]]
        for p in range(width):
            i, entry, held = face.asset[k, p], at + p, p < size
            packed.metric[entry] = 1.0 / face.blocks[face.start[k] + p * width + p] if held else 0.0
            weight += packed.metric[entry]
            packed.residual[entry] = cotangent[k, i] - anchor_value
            packed.direction[entry] = packed.product[entry] = packed.solution[entry] = 0.0
            packed.coupling[0, entry] = c[k, i] * face.free[k - 1, i]
            packed.coupling[1, entry] = c[k + 1, i] * face.free[k + 1, i]
            packed.neighbour[0, entry] = at - padded(face.size[k - 1]) + face.slot[k - 1, i]
            packed.neighbour[1, entry] = at + width + face.slot[k + 1, i] if face.size[k + 1] > 0 else 0
        for p in range(width):
            packed.share[at + p] = packed.metric[at + p] / weight
        at += width
    return at


@inlined
def _multiply_stage(face: Face, packed: Packed, k: int, at: int, width: int) -> Any:
    direction, energy = packed.direction, splat(0.0)
    for j in range(0, width, LANES):
        coupled = load(packed.coupling, (0, at + j)) * gather(direction, 0, packed.neighbour, (0, at + j))
        coupled += load(packed.coupling, (1, at + j)) * gather(direction, 0, packed.neighbour, (1, at + j))
        own = splat(0.0)
        for p in range(face.size[k]):
            own += load(face.blocks, face.start[k] + p * width + j) * direction[at + p]
        store(packed.product, at + j, own - coupled)
        energy += (own - coupled) * load(direction, at + j)
    return energy


@kernel
def _multiply(face: Face, packed: Packed) -> float:
    """product = G direction. Returns direction' product."""
    energy, at = splat(0.0), 0
    for k in range(1, face.size.size - 1):
        width = padded(face.size[k])
        if width == LANES:
            energy += _multiply_stage(face, packed, k, at, LANES)
        else:
            energy += _multiply_stage(face, packed, k, at, width)
        at += width
    return total(energy)


@inlined
def _descend_stage(packed: Packed, at: int, width: int, length: float) -> Any:
    mean, norm = splat(0.0), splat(0.0)
    for j in range(at, at + width, LANES):
        mean += (load(packed.residual, j) - load(packed.product, j) * length) * load(packed.share, j)
    constant = total(mean)
    for j in range(at, at + width, LANES):
        centred = load(packed.residual, j) - load(packed.product, j) * length - constant
        store(packed.residual, j, centred)
        norm += centred * load(packed.metric, j) * centred
    return norm


@kernel
def _descend(size: np.ndarray, packed: Packed, length: float) -> float:
    """Update the residual r for a step, and remove from it the constants that M ignores. Returns r'Mr."""
    norm, at = splat(0.0), 0
    for k in range(1, size.size - 1):
        width = padded(size[k])
        if width == LANES:
            norm += _descend_stage(packed, at, LANES, length)
        else:
            norm += _descend_stage(packed, at, width, length)
        at += width
    return total(norm)


@kernel
def _turn(packed: Packed, entries: int, length: float, memory: float) -> None:
    """solution += length * direction, then direction = M residual + memory * direction."""
    for j in range(0, entries, LANES):
        old = load(packed.direction, j)
        store(packed.solution, j, load(packed.solution, j) + old * length)
        store(packed.direction, j, load(packed.metric, j) * load(packed.residual, j) + old * memory)


@kernel
def solve(work: Workspace, cotangent: np.ndarray, tol: float, packed: Packed) -> tuple[int, float]:
    """Leave u in the grid `work.step`. Returns the steps and the relative residual, in M's norm."""
    face = work.face
    entries = _pack(work, cotangent, packed)
    initial = norm = _descend(face.size, packed, 0.0)
    _turn(packed, entries, 0.0, 0.0)
    steps, limit = 0, 10_000 + 200 * entries
    while norm > tol * tol * initial and steps < limit:
        length = norm / _multiply(face, packed)
        previous, norm = norm, _descend(face.size, packed, length)
        _turn(packed, entries, length, norm / previous)
        steps += 1
    at = 0
    for k in range(1, face.size.size - 1):
        for j in range(0, cotangent.shape[1], LANES):
            store(work.step, (k, j), 0.0)
        for p in range(face.size[k]):
            work.step[k, face.asset[k, p]] = packed.solution[at + p]
        at += padded(face.size[k])
    return steps, 0.0 if initial == 0.0 else np.sqrt(norm / initial)
