"""A cone program in the units of one of its points. Only there does a small residual show that point to be right."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix
from .product import Product
from .qp import Qp, largest, largest_term
from .scales import before_solving, over, reach
from .units import Units, cone_equilibration

_NOISE = 1e-9  # a value under this share of its unit has no size of its own
_SPREADINGS = 20
_TIGHTENINGS = 3


class Frame(NamedTuple):
    """Variables and slacks have the unit one in it."""

    units: Units
    qp: Qp
    cones: Product
    slope: np.ndarray  # the unit of each variable's stationarity condition
    y: np.ndarray  # of each row's multiplier; it is the same throughout a cone

    @classmethod
    def of(cls, given: Qp, cones: Product, units: Units) -> "Frame":
        return cls(units, units.applied(given, cones), cones, np.ones(len(given.q)), np.ones(len(given.d)))

    @property
    def unknowns(self) -> np.ndarray:
        return np.append(np.ones(len(self.slope)), self.y)

    @property
    def equations(self) -> np.ndarray:
        return np.append(self.slope, np.ones(len(self.y)))

    def to_data(self) -> Matrix:
        """Takes (x, y) to the data's units."""
        return sparse.block_diag([sparse.diags(self.units.x), self.units.to_multipliers(self.cones)], "csr")


def units_from_variables(qp: Qp, cones: Product, x: np.ndarray) -> Units:
    """Those of the rows and the objective follow. A distant row's unit is its distance."""
    row = cones.largest(np.maximum(largest_term(qp.C, x), np.abs(qp.d)))
    objective = largest(x * np.maximum(np.abs(qp.q), largest_term(qp.P, x)))
    return Units(x, np.where(row > 0, row, 1.0), objective or 1.0)


def guessed_variables(qp: Qp, cones: Product) -> np.ndarray:
    """Their units in a QP that has one row for each cone."""
    is_outside = cones.lengths(qp.d - cones.project(qp.d)[0]) > 0
    sizes = cones.lengths(qp.d)
    return before_solving(Qp(qp.P, qp.q, cones.merged(qp.C), np.where(is_outside, -sizes, sizes), qp.equalities)).x


def _felt_at(qp: Qp, x: np.ndarray, C: Matrix, d: np.ndarray) -> np.ndarray:
    """The least value of each variable that the objective or one of these rows would feel. It may be infinite."""
    slope = np.maximum(np.abs(qp.q), largest_term(qp.P, x))
    energy = largest(x * slope)
    by_objective = np.minimum(over(energy, slope), np.sqrt(over(energy, qp.P.diagonal())))
    by_rows = reach(sparse.csr_matrix(C.T), np.maximum(largest_term(C, x), np.abs(d)))
    return np.min([by_objective, reach(qp.P, slope), by_rows], axis=0)


def _variable_units(qp: Qp, cones: Product, x: np.ndarray, binds: np.ndarray) -> np.ndarray:
    known = np.where(np.abs(x) > _NOISE, np.abs(x), 0.0)
    C = cones.merged(qp.C)[binds]
    d = cones.lengths(qp.d)[binds]
    units = np.maximum(known, _felt_at(qp, known, C, d))
    # A row whose terms are all zero takes the least size that one of its variables has from elsewhere.
    empty: Matrix = C[(largest_term(C, known) == 0) & (d == 0)]
    for _ in range(_TIGHTENINGS if empty.nnz else 0):
        sizes = 1 / largest_term(empty.power(-1.0), 1 / units)
        units = np.minimum(units, reach(sparse.csr_matrix(empty.T), np.where(sizes < np.inf, sizes, 0.0)))
    return np.where(units < np.inf, units, 1.0)


def _dual_units(qp: Qp, cones: Product, y: np.ndarray, binds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the slopes and the multipliers. They spread from the variables that have a cost, along the rows that bind."""
    C = cones.merged(qp.C)
    binding = sparse.csr_matrix(C.multiply(binds[:, None]))
    binding.eliminate_zeros()
    columns = sparse.csr_matrix(binding.T)
    sizes = cones.lengths(y)
    slope = np.maximum(np.abs(qp.q), largest_term(qp.P, np.ones(len(qp.q))))
    for _ in range(_SPREADINGS):
        felt = reach(binding, slope)
        spread = largest_term(columns, np.where(felt < np.inf, np.maximum(sizes, felt), 0.0))
        has_spread = ((slope == 0) & (spread > 0)).any()
        slope = np.maximum(slope, spread)
        if not has_spread:
            break
    slope = np.where(slope > 0, slope, 1.0)
    felt = reach(C, slope)
    return slope, np.maximum(sizes, np.where(felt < np.inf, felt, 1.0))[cones.labels]


class Reframed(NamedTuple):
    frame: Frame
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    change: float  # the largest factor by which a unit that matters has moved


def reframed(given: Qp, old: Frame, x: np.ndarray, s: np.ndarray, y: np.ndarray) -> Reframed:
    """The frame that suits a point of the old one, and that point in it."""
    qp = old.qp
    cones = old.cones
    binds = cones.lengths(np.where(qp.is_inequality, y, 1.0)) > 0
    linear = np.flatnonzero(binds[: cones.linear])
    felt = _felt_at(qp, np.abs(x), qp.C[linear], qp.d[linear])
    equilibration = Units(np.ones(len(x)), cone_equilibration(qp, cones, x, np.where(felt < np.inf, felt, 0.0)), 1.0)
    even = equilibration.applied(qp, cones)
    change = equilibration.times(units_from_variables(even, cones, _variable_units(even, cones, x, binds)))

    growth_of_y = np.maximum(np.abs(y) / old.y, 1.0)
    frame = Frame.of(given, cones, old.units.times(change))
    y = change.inverse().to_multipliers(cones) @ y
    slope, of_y = _dual_units(frame.qp, cones, y, binds)
    of_slopes = slope * change.objective / change.x / old.slope
    factors = np.concatenate([change.x, change.row[binds[cones.labels]], of_slopes, growth_of_y])
    moved = float(np.exp(largest(np.log(factors))))
    return Reframed(frame._replace(slope=slope, y=of_y), x / change.x, change.of_rows(cones, s), y, moved)
