"""Sparse saddle-point systems that may be singular, for the oracle of general QPs."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problems.standard import Matrix


def largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))


class Saddle:
    """[[P, C'], [C, -diag(softness)]], factorised with `shift` added to the top and taken from the bottom.

    The shift makes it invertible. Refinement removes the shift's effect wherever a solution exists, and
    leaves the starting point alone along the directions in which the solution is not unique.
    """

    def __init__(self, P: Matrix, C: Matrix, softness: np.ndarray | float, shift: float) -> None:
        self.n, m = P.shape[0], C.shape[0]
        self.matrix: Matrix = sparse.bmat([[P, C.T], [C, sparse.diags(-softness * np.ones(m), shape=(m, m))]], "csc")
        self.shift = shift * np.repeat([1.0, -1.0], [self.n, m])
        shifted = sparse.csc_matrix(self.matrix + sparse.diags(self.shift))
        # COLAMD bounds the fill whatever the pivots are, but cannot cope with a row that is nearly full.
        crowded = bool(np.diff(shifted.indptr).max() > 10 * len(self.shift) ** 0.5)
        ordering = "MMD_AT_PLUS_A" if crowded else "COLAMD"
        self.factors = splu(shifted, ordering, diag_pivot_thresh=0.01, options={"SymmetricMode": crowded})

    def solve(self, right: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
        """Refine until the residual stops falling, for at most `steps`."""
        point, previous = np.zeros(len(right)) if start is None else start, np.inf
        for _ in range(steps):
            residual = right - self.matrix @ point
            if not (size := float(np.linalg.norm(residual))) < 0.99 * previous:
                break
            point, previous = point + self.factors.solve(residual), size
        return point

    def is_singular(self, part: slice) -> bool:
        """Whether some null vector lies in this part, by inverse iteration: only such a vector survives it."""
        vector = np.zeros(len(self.shift))
        vector[part] = np.random.default_rng(0).standard_normal(len(vector[part]))
        for _ in range(12):
            vector = self.factors.solve(self.shift * vector)
        return largest(vector[part]) > 1e-4
