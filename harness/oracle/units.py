"""A change of units that maps each cone onto itself."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ...problems.cones import EXPONENTIAL, POWER, SECOND_ORDER, Cone, triangle
from ...problems.standard import Matrix
from .product import Product
from .qp import Qp, largest_term
from .scales import Scales

Rows = TypeVar("Rows", np.ndarray, Matrix)
_LEAST_MEAN = 1e-4  # of the terms that it bounds; a smaller one is what a cancellation left
_UNEVEN = 30.0  # a cone whose entries differ by less is left alone
_MOST_UNEVEN = 1e24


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


def _of_mean(a: np.ndarray, b: np.ndarray, bounded: np.ndarray, exponent: float) -> np.ndarray:
    """The ratio of a to b, in a cone that says a^exponent b^(1 - exponent) >= |bounded|."""
    least = _LEAST_MEAN * bounded
    raised_a = np.clip((least / b ** (1 - exponent)) ** (1 / exponent), a, b)
    raised_b = np.clip((least / a**exponent) ** (1 / (1 - exponent)), b, a)
    return np.where(a < b, raised_a / b, a / raised_b)


def _if_uneven(ratios: np.ndarray) -> np.ndarray:
    is_known = (ratios > 0) & (ratios < np.inf)
    is_uneven = np.maximum(ratios, 1 / ratios) > _UNEVEN
    return np.where(is_known & is_uneven, ratios, 1.0).clip(1 / _MOST_UNEVEN, _MOST_UNEVEN)


def _units(cone: Cone, sizes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """For many equal cones, one in each row."""
    if cone.kind == EXPONENTIAL:
        return _if_uneven(sizes[:, 2:] / sizes[:, 1:2]) ** np.array([0, 0, 1])
    if cone.kind in (SECOND_ORDER, POWER):
        exponent = cone.exponent or 0.5
        ratios = _of_mean(sizes[:, 0], sizes[:, 1], terms[:, 2:].max(1), exponent)
        return _if_uneven(ratios)[:, None] ** np.append([1 - exponent, -exponent], np.zeros(cone.rows - 2))
    rows, columns, _ = triangle(cone.order)
    diagonal = sizes[:, rows == columns]
    roots = np.sqrt(_if_uneven(diagonal / diagonal.max(1, keepdims=True)))
    return roots[:, rows] * roots[:, columns]


def cone_equilibration(qp: Qp, cones: Product, x: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For the rows. A variable counts as no smaller than `least`, at which something else would feel it.

    They give the entries of each cone one size. cvxpy writes |x|^2 <= t as a cone of t, 1 and x. If x is 1e6, a
    residual that is small beside t says nothing of the 1.
    """
    combine = sums_and_differences(first_rows(cones, SECOND_ORDER), len(qp.d))
    C = (combine @ qp.C).tocsr()
    limits = np.abs(combine @ qp.d)
    terms = np.maximum(largest_term(C, x), limits)
    sizes = np.maximum(largest_term(C, least), terms)
    units = np.ones(len(qp.d))
    for cone, places in cones.places.items():
        if cone.rows > 2:
            units[places] = _units(cone, sizes[places], terms[places])
    return units
