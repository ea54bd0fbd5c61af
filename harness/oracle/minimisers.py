"""How far a point is from the set of a QP's minimisers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix
from .problem import largest, largest_term
from .sensitivity import Sensitivity


class Minimisers(NamedTuple):
    """They are the feasible points at which Px, and every row with a positive multiplier, have the same values."""

    x: np.ndarray
    units: np.ndarray
    fixed: Matrix
    weights: np.ndarray  # of each row of `fixed`: a small multiplier makes its row matter little
    rows: Matrix
    limits: np.ndarray

    @classmethod
    def of(cls, found: Sensitivity) -> "Minimisers":
        qp, solution, binding = found.qp, found.solution, found.binding
        weights = np.where(qp.is_inequality, np.minimum(solution.point.y / solution.scales.y, 1.0), 1.0)[binding]
        fixed, weights = sparse.vstack([qp.P, qp.C[binding]], "csr"), np.append(np.ones(len(qp.q)), weights)
        return cls(solution.nearest, solution.scales.x, fixed, weights, qp.C[qp.is_inequality], qp.d[qp.is_inequality])

    def _relative(self, matrix: Matrix, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        return values / np.maximum(largest_term(matrix, np.maximum(self.units, np.abs(x))), 1e-300)

    def departure(self, move: np.ndarray) -> float:
        """How much a move from `x` changes what all minimisers share."""
        return largest(self.weights * self._relative(self.fixed, self.fixed @ move, self.x + move))

    def distance(self, x: np.ndarray) -> float:
        """The larger of the departure and the violation, each row over its largest term."""
        excess = self._relative(self.rows, self.rows @ x - self.limits, x)
        return float(np.max([self.departure(x - self.x), excess.max(initial=0.0)]))
