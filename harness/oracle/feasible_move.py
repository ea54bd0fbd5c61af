"""A move along a flat face leads to a second minimiser only if the rows that have no slack let it."""

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix
from .interior import interior_point
from .product import Product
from .qp import Qp, largest, largest_term

_ACCURACY = 1e-10
_UNBLOCKED = 1e-9  # of a row's largest term
_LEAST_MOVE = 1e-3  # of a unit; an interior point leaves less where there is none


def _in_units(rows: Matrix, units: np.ndarray) -> Matrix:
    sizes = largest_term(rows, units)
    return sparse.csr_matrix(sparse.diags(1 / np.where(sizes > 0, sizes, 1.0)) @ rows @ sparse.diags(units))


def feasible_move(free: np.ndarray, fixed: Matrix, weak: Matrix, units: np.ndarray) -> np.ndarray:
    """`free` is a random move on which the rows `fixed` are zero. It is kept if `weak` <= 0 allows some such move.

    Otherwise the result is zero. The move or its opposite has a projection on the feasible ones, if there are any.
    """
    weak = _in_units(weak, units)
    wanted = free / units
    if largest(weak @ wanted) <= _UNBLOCKED * largest(wanted):
        return free
    rows: Matrix = sparse.vstack([_in_units(fixed, units), weak], "csr")
    height = rows.shape[0]
    moved = np.zeros(len(free))
    for sign in (1, -1):
        nearest = Qp(sparse.eye(len(free), format="csr"), -sign * wanted, rows, np.zeros(height), fixed.shape[0])
        moved += np.abs(interior_point(nearest, Product(fixed.shape[0], height, ()), _ACCURACY).x)
    return free if largest(moved) > _LEAST_MOVE * largest(wanted) else np.zeros(len(free))
