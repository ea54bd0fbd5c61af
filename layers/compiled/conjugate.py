"""The mirror-descent fixed-point equation M (v - G u) = 0, solved by preconditioned conjugate gradients.

M is the mirror map's metric, which removes each stage's constant; so does any Q' below, with the same
solution. The preconditioner is Q T^-1 Q'. T is G without its covariances between assets: one scalar
tridiagonal system in time for each asset. Q = I - share 1' restores each stage's budget, with shares in
proportion to 1 / diag(G). No KKT matrix is factorised.

Vectors are *packed*: the support's entries, stage after stage, each stage padded to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from . import riccati
from .lanes import LANES, allocating, gather, inlined, kernel, load, padded, splat, store, total
from .workspace import Face, Workspace, aligned

_BACK, _AHEAD = 0, 1


class Packed(NamedTuple):
    neighbour: np.ndarray  # (2, entries): where the same asset is, one stage back and one ahead
    coupling: np.ndarray  # (2, entries): -G between an entry and those two
    carry: np.ndarray  # (2, entries): the multipliers of T = L D L' towards those two
    inverse_pivot: np.ndarray  # 1 / D
    share: np.ndarray
    residual: np.ndarray
    swept: np.ndarray  # L^-1 residual, and then T^-1 residual
    direction: np.ndarray
    product: np.ndarray
    solution: np.ndarray


@allocating
def allocate(horizon: int, n: int) -> Packed:
    entries = horizon * padded(n)
    rows = aligned(11 * entries).reshape(11, entries)
    neighbour = np.empty((2, entries), np.int32)
    return Packed(neighbour, rows[:2], rows[2:4], rows[4], rows[5], rows[6], rows[7], rows[8], rows[9], rows[10])


@kernel
def _pack(work: Workspace, cotangent: np.ndarray, packed: Packed) -> int:
    """Pack G and v, factorise T, and zero the iterates. Returns the packed length."""
    face, c, at = work.face, work.model.curvature, 0
    for k in range(1, cotangent.shape[0] - 1):
        size, width = face.size[k], padded(face.size[k])
        riccati.gather_block(work.model, face, work.diagonal, k, width)
        weight, anchor_value = 0.0, cotangent[k, face.asset[k, size - 1]]
        for p in range(width):
            i, entry, held = face.asset[k, p], at + p, 1.0 if p < size else 0.0
            own = face.blocks[face.start[k] + p * width + p] if p < size else 1.0
            back, ahead = c[k, i] * face.free[k - 1, i] * held, c[k + 1, i] * face.free[k + 1, i] * held
            earlier = at - padded(face.size[k - 1]) + face.slot[k - 1, i]
            carry = back * packed.inverse_pivot[earlier] if back > 0.0 else 0.0
            inverse_pivot = held / max(own - back * carry, 1e-15 * own)
            packed.neighbour[_BACK, entry] = earlier
            packed.neighbour[_AHEAD, entry] = at + width + face.slot[k + 1, i] if ahead > 0.0 else 0
            packed.coupling[_BACK, entry], packed.coupling[_AHEAD, entry] = back, ahead
            packed.carry[_BACK, entry], packed.carry[_AHEAD, entry] = carry, ahead * inverse_pivot
            packed.inverse_pivot[entry], packed.share[entry] = inverse_pivot, held / own
            packed.residual[entry] = cotangent[k, i] - anchor_value
            packed.swept[entry] = packed.direction[entry] = packed.product[entry] = packed.solution[entry] = 0.0
            weight += held / own
        for p in range(width):
            packed.share[at + p] /= weight
        at += width
    return at


@inlined
def _from_neighbour(factors: np.ndarray, values: np.ndarray, neighbour: np.ndarray, side: int, entry: int) -> Any:
    return load(factors, (side, entry)) * gather(values, 0, neighbour, (side, entry))


@inlined
def _multiply_stage(face: Face, packed: Packed, k: int, at: int, width: int) -> Any:
    direction, energy = packed.direction, splat(0.0)
    for j in range(0, width, LANES):
        coupled = _from_neighbour(packed.coupling, direction, packed.neighbour, _BACK, at + j)
        coupled += _from_neighbour(packed.coupling, direction, packed.neighbour, _AHEAD, at + j)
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


@kernel
def _descend(size: np.ndarray, packed: Packed, length: float) -> float:
    """r = Q'(r - length * product), and the forward sweep of T^-1 r. Returns r' T^-1 r."""
    norm, at = splat(0.0), 0
    for k in range(1, size.size - 1):
        end, mean = at + padded(size[k]), splat(0.0)
        for j in range(at, end, LANES):
            mean += (load(packed.residual, j) - load(packed.product, j) * length) * load(packed.share, j)
        constant = total(mean)
        for j in range(at, end, LANES):
            residual = load(packed.residual, j) - load(packed.product, j) * length - constant
            swept = residual + _from_neighbour(packed.carry, packed.swept, packed.neighbour, _BACK, j)
            store(packed.residual, j, residual)
            store(packed.swept, j, swept)
            norm += swept * load(packed.inverse_pivot, j) * swept
        at = end
    return total(norm)


@kernel
def _turn(size: np.ndarray, packed: Packed, entries: int, length: float, memory: float) -> None:
    """The backward sweep; then solution += length * direction, and direction = Q T^-1 r + memory * direction."""
    end = entries
    for k in range(size.size - 2, 0, -1):
        at, invested = end - padded(size[k]), splat(0.0)
        for j in range(at, end, LANES):
            swept = load(packed.swept, j) * load(packed.inverse_pivot, j)
            swept += _from_neighbour(packed.carry, packed.swept, packed.neighbour, _AHEAD, j)
            store(packed.swept, j, swept)
            invested += swept
        excess = total(invested)
        for j in range(at, end, LANES):
            old = load(packed.direction, j)
            store(packed.solution, j, load(packed.solution, j) + old * length)
            store(packed.direction, j, load(packed.swept, j) - load(packed.share, j) * excess + old * memory)
        end = at


@kernel
def solve(work: Workspace, cotangent: np.ndarray, tol: float, packed: Packed) -> tuple[int, float]:
    """Leave u in the grid `work.step`. Returns the steps and the relative preconditioned residual."""
    face = work.face
    entries = _pack(work, cotangent, packed)
    initial = norm = _descend(face.size, packed, 0.0)
    _turn(face.size, packed, entries, 0.0, 0.0)
    steps, limit = 0, 10_000 + 200 * entries
    # The preconditioner can overstate the first residual, so the yardstick is u'Gu where that is smaller.
    energy, yardstick = 0.0, initial
    while norm > tol * tol * yardstick and steps < limit:
        length = norm / _multiply(face, packed)
        energy += length * norm
        yardstick = min(initial, energy)
        previous, norm = norm, _descend(face.size, packed, length)
        _turn(face.size, packed, entries, length, norm / previous)
        steps += 1
    at = 0
    for k in range(1, face.size.size - 1):
        for j in range(0, cotangent.shape[1], LANES):
            store(work.step, (k, j), 0.0)
        for p in range(face.size[k]):
            work.step[k, face.asset[k, p]] = packed.solution[at + p]
        at += padded(face.size[k])
    return steps, 0.0 if initial == 0.0 else np.sqrt(norm / yardstick)
