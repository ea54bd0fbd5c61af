"""One instance as the general oracle holds it, and a point of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.precision import DOUBLE
from ...problems.standard import Instance, Matrix, Structure
from .certificate import WEAK

SHIFT = 1e-12


def largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))


def largest_in_group(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each entry, the largest value in its group, or zero."""
    found = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(found, groups, values)
    return found[groups]


def largest_term(matrix: Matrix, values: np.ndarray) -> np.ndarray:
    """For each row of a CSR matrix, the largest |entry * value|. An empty row gives zero."""
    found = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        found[filled] = np.maximum.reduceat(np.abs(matrix.data * values[matrix.indices]), matrix.indptr[:-1][filled])
    return found


class Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # the multipliers of all rows
    active: np.ndarray  # the rows that are taken as equalities


@dataclass(frozen=True)
class Qp:
    """Minimise x'Px / 2 + q'x subject to Cx = d in the first `equalities` rows, and Cx <= d in the others."""

    P: Matrix
    q: np.ndarray
    C: Matrix
    d: np.ndarray
    equalities: int
    precision: float = DOUBLE
    """The relative rounding of the data."""
    least_shift: float = SHIFT
    """Of its systems, in their units. Curvature or independence that is far under this looks like none."""

    @classmethod
    def of(cls, structure: Structure, instance: Instance) -> "Qp":
        P = structure.P.csr(instance.P).copy()
        C = structure.constraints.csr(np.append(instance.A, instance.G)).copy()
        P.eliminate_zeros()
        C.eliminate_zeros()
        return cls(P, instance.q, C, np.append(instance.b, instance.h), len(instance.b))

    @cached_property
    def columns(self) -> Matrix:
        """C', in compressed rows."""
        return sparse.csr_matrix(self.C.T)

    @cached_property
    def is_inequality(self) -> np.ndarray:
        return np.arange(len(self.d)) >= self.equalities

    @property
    def is_single(self) -> bool:
        return self.precision > DOUBLE

    @property
    def weak(self) -> float:
        """A slack or a multiplier under this is zero, in its units."""
        return max(WEAK, 16 * self.precision)

    @property
    def has_rounded_matrices(self) -> bool:
        return self.least_shift > SHIFT

    def times(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Px + C'y, and then Cx."""
        return np.append(self.P @ x + self.columns @ y, self.C @ x)

    def residual(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Px + q + C'y, and then Cx - d."""
        return self.times(x, y) + np.append(self.q, -self.d)
