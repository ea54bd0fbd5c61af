"""A change of units that maps each cone onto itself."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ...problems.cones import EXPONENTIAL, SECOND_ORDER
from ...problems.standard import Matrix
from .product import Product
from .qp import Qp
from .scales import Scales

Rows = TypeVar("Rows", np.ndarray, Matrix)


def _with_entries(diagonal: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> Matrix:
    size = len(diagonal)
    return sparse.diags(diagonal, shape=(size, size)) + sparse.csr_matrix(
        (values * np.ones(len(rows)), (rows, columns)), (size, size)
    )


def first_rows(cones: Product, kind: str) -> np.ndarray:
    """Of each cone of this kind that has three rows or more."""
    found = [places[:, 0] for cone, places in cones.places.items() if cone.kind == kind and cone.rows > 2]
    return np.concatenate([np.zeros(0, int), *found])


def sums_and_differences(firsts: np.ndarray, size: int) -> Matrix:
    """Replaces each of these rows and the next by their sum and their difference."""
    diagonal = np.ones(size)
    diagonal[firsts + 1] = -1
    return _with_entries(diagonal, np.append(firsts, firsts + 1), np.append(firsts + 1, firsts), 1.0)


class Units(NamedTuple):
    """The rows of a cone may differ in their units, but only in these ways.

    second-order   a and b for the sum and the difference of the first two rows, and sqrt(ab) for the rest
    semidefinite   sqrt(a_i a_j) for entry (i, j)
    exponential    a, a and b; the first row then also loses log(b / a) times the second
    power          a, b and a^exponent b^(1 - exponent)
    """

    x: np.ndarray
    row: np.ndarray
    objective: float

    def times(self, other: "Units") -> "Units":
        return Units(self.x * other.x, self.row * other.row, self.objective * other.objective)

    def inverse(self) -> "Units":
        return Units(1 / self.x, 1 / self.row, 1 / self.objective)

    def of_rows(self, cones: Product, rows: Rows) -> Rows:
        """Takes slacks, or the rows of a matrix, into these units."""
        row = self.row
        pairs = first_rows(cones, SECOND_ORDER)
        pairs = pairs[row[pairs] != row[pairs + 1]]
        logs = first_rows(cones, EXPONENTIAL)
        divide = _with_entries(1 / row, logs, logs + 1, -np.log(row[logs + 2] / row[logs]) / row[logs])
        if not len(pairs):
            return divide @ rows
        # One step at a time, since a difference that is exactly zero must not meet a large factor first.
        combine = sums_and_differences(pairs, len(row))
        halves = np.ones(len(row))
        halves[np.append(pairs, pairs + 1)] = 0.5
        return sparse.diags(halves) @ combine @ (divide @ (combine @ rows))

    def to_multipliers(self, cones: Product) -> Matrix:
        """Takes multipliers out of these units."""
        return sparse.csr_matrix(self.objective * self.of_rows(cones, sparse.eye(len(self.row), format="csr")).T)

    def applied(self, qp: Qp, cones: Product) -> Qp:
        to_x = sparse.diags(self.x)
        P = sparse.csr_matrix(to_x @ qp.P @ to_x / self.objective)
        C = sparse.csr_matrix(self.of_rows(cones, qp.C) @ to_x)
        return replace(qp, P=P, q=qp.q * self.x / self.objective, C=C, d=self.of_rows(cones, qp.d))

    def restored(self, scales: Scales, cones: Product) -> Scales:
        """Takes scales out of these units."""
        to_y = abs(self.to_multipliers(cones))
        row = self.objective / (to_y @ (1 / scales.row))
        return Scales(scales.x * self.x, scales.slope * self.objective / self.x, row, to_y @ scales.y)
