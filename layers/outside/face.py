"""Linear systems on the active set of one QP."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...problems.standard import Instance, Matrix, Structure
from ..interface.backend import Backend
from .pool import Answer

SaddleSolver = Callable[[Matrix, Matrix, np.ndarray, np.ndarray], np.ndarray]
"""(P, C, right, start) -> (x, w) with P x + C'w and C x together equal to `right`."""

_QDLDL = Backend("qdldl", "qdldl")
_SHIFT = 1e-7  # large enough for a factorisation without pivoting
_UNDECIDED = 1e-3  # a slack and its multiplier within this factor of each other leave their row undecided


def solve_directly(P: Matrix, C: Matrix, right: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By a shifted factorisation and refinement, so that C's rows may be dependent."""
    n = P.shape[0]
    curvature = np.abs(P.data).max(initial=0.0) or 1.0
    lengths = np.bincount(np.repeat(np.arange(C.shape[0]), np.diff(C.indptr)), C.data**2, C.shape[0])
    shift = _SHIFT * np.append(np.full(n, curvature), -np.where(lengths > 0, lengths, 1.0) / curvature)
    transposed = C.T
    if P.nnz + 2 * C.nnz > 0.2 * len(shift) ** 2:
        whole = np.diag(shift)
        whole[:n, :n] += P.toarray()
        whole[n:, :n] = C.toarray()
        whole[:n, n:] = whole[n:, :n].T
        substitute = partial(linalg.lu_solve, linalg.lu_factor(whole, check_finite=False), check_finite=False)
    else:
        own = P.tocoo()
        rows = C.tocoo()
        diagonal = np.arange(len(shift))
        kept = own.row <= own.col
        positions = (
            np.concatenate([own.row[kept], rows.col, diagonal]),
            np.concatenate([own.col[kept], n + rows.row, diagonal]),
        )
        upper = sparse.csc_matrix((np.concatenate([own.data[kept], rows.data, shift]), positions))
        try:
            substitute = _QDLDL.load().Solver(upper, upper=True).solve
        except RuntimeError:  # rounding made a pivot zero
            substitute = splu(sparse.csc_matrix(upper + sparse.triu(upper, 1).T)).solve
    point = start
    previous = np.inf
    for _ in range(20):
        residual = right - np.append(P @ point[:n] + transposed @ point[n:], C @ point[:n])
        size = np.abs(residual).max()
        if not 1e-14 * np.abs(right).max() < size < 0.5 * previous:
            break
        point = point + substitute(residual)
        previous = size
    return point


class Face:
    """The equalities and the `active` inequalities. With `eliminate`, a variable that a row fixes is left out."""

    def __init__(self, structure: Structure, instance: Instance, active: np.ndarray, eliminate: bool = True) -> None:
        self.P = structure.P.csr(instance.P)
        self.C = structure.constraints.csr(np.append(instance.A, instance.G))
        C = self.C
        kept = np.append(np.ones(len(instance.b), bool), active)
        single = np.flatnonzero(kept & (np.diff(C.indptr) == 1) & eliminate)
        single = single[C.data[C.indptr[single]] != 0]
        self.fixed, firsts = np.unique(C.indices[C.indptr[single]], return_index=True)
        self.fixing = single[firsts]
        kept[single[firsts]] = False
        self.rows = np.flatnonzero(kept)
        self.free = np.delete(np.arange(structure.variables), self.fixed)

    def solve(
        self, top: np.ndarray, bottom: np.ndarray, method: SaddleSolver = solve_directly, near: Answer | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and w from P x + C'w = top and C x = bottom. `bottom` and w have all the rows of A and G."""
        P = self.P
        C = self.C
        free = self.free
        rows = self.rows
        x = np.zeros(len(top))
        w = np.zeros(len(bottom))
        pivots = C.data[C.indptr[self.fixing]]
        x[self.fixed] = bottom[self.fixing] / pivots
        if len(free):
            right = np.append((top - P @ x)[free], (bottom - C @ x)[rows])
            start = 0 * right if near is None else np.append(near.x[free], np.append(near.y, near.z)[rows])
            reduced = (P[free][:, free], C[rows][:, free]) if len(self.fixed) else (P, C[rows])
            x[free], w[rows] = np.split(method(*reduced, right, start), [len(free)])
        w[self.fixing] = (top - P @ x - C.T @ w)[self.fixed] / pivots
        return x, w


def polish(structure: Structure, instance: Instance, answer: Answer, slack: np.ndarray) -> Answer:
    """Settle the rows that an interior point leaves undecided, by solving on the active set and checking signs."""
    active = answer.z > slack
    undecided = np.minimum(answer.z, slack) > _UNDECIDED * np.maximum(answer.z, slack)
    limits = np.append(instance.b, instance.h)
    equalities = len(instance.b)
    for _ in range(3 if undecided.any() else 0):
        face = Face(structure, instance, active)
        x, w = face.solve(-instance.q, limits, near=answer)
        excess = face.C @ x - limits
        z = w[equalities:]
        # Dependent rows can share their force in many ways, so a sign tells only about a row that was in doubt.
        wrong = np.where(active, (z < 0) & undecided, excess[equalities:] > 1e-9 * (1 + np.abs(instance.h)))
        if not wrong.any():
            consistent = np.abs(excess[face.rows]).max(initial=0.0) <= 1e-8 * (
                1 + np.abs(limits[face.rows]).max(initial=0.0)
            )
            z = np.where(z < 0, answer.z, z)
            return answer._replace(x=x, y=w[:equalities], z=z) if consistent else answer
        active = active ^ wrong
    return answer
