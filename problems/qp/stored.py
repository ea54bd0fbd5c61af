"""A QP from a file, as a family whose every instance is that QP."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..family import require_size
from ..standard import Instance, Matrix, Pattern, Structure
from .whole import WholeQP

INFINITE = 1e19  # files write an absent bound as 1e20, give or take rounding
_ROUNDING = 1e-10  # over P's largest entry


@dataclass(frozen=True, eq=False)
class StoredQP(WholeQP):
    shared: Structure
    instance: Instance

    @cached_property
    def structure(self) -> Structure:
        return self.shared

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return self.instance

    @cached_property
    def fingerprint(self) -> str:
        patterns = (self.shared.P, self.shared.G, self.shared.A)
        arrays = [*self.instance, *(index for pattern in patterns for index in (pattern.rows, pattern.columns))]
        return hashlib.sha256(b"|".join(array.tobytes() for array in arrays)).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"StoredQP({self.shared.variables} variables)"


def _is_semidefinite(matrix: Matrix) -> bool:
    """By the signs of the pivots of a symmetric elimination, after a shift that covers rounding."""
    shifted = sparse.csc_matrix(matrix + (_ROUNDING * abs(matrix).max() + 1e-300) * sparse.eye(matrix.shape[0]))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot of exactly zero
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def from_ranges(P: Matrix, q: np.ndarray, rows: Matrix, lower: np.ndarray, upper: np.ndarray) -> StoredQP:
    """The QP with lower <= rows @ x <= upper. Equal limits make an equality, and infinite ones nothing."""
    require_size(len(q), len(lower), P.nnz + rows.nnz)
    if abs(P - P.T).max() > 1e-6 * abs(P).max():
        raise ValueError("P is not symmetric; store both of its triangles")
    P = (P + P.T) / 2
    if not _is_semidefinite(P):
        raise ValueError("the QP is not convex: P has a negative eigenvalue")
    if (crossed := np.flatnonzero((lower > upper) | (lower >= INFINITE) | (upper <= -INFINITE))).size:
        at = crossed[0]
        raise ValueError(f"the QP is infeasible: constraint {at} must be from {lower[at]:g} to {upper[at]:g}")
    equal = lower == upper
    capped, floored = (upper < INFINITE) & ~equal, (lower > -INFINITE) & ~equal
    matrices = (P, sparse.vstack([rows[capped], -rows[floored]]), rows[equal])
    patterns, (P, G, A) = zip(*map(Pattern.of, matrices), strict=True)
    return StoredQP(Structure(*patterns), Instance(P, q, G, np.append(upper[capped], -lower[floored]), A, upper[equal]))
