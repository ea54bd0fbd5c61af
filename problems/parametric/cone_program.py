"""A cone program as cvxpy lays it out, and its way to standard form. It needs neither cvxpy nor PyTorch."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..cones import EXPONENTIAL, POWER, SECOND_ORDER, Cone
from ..limits import require_size
from ..standard import Matrix, Pattern


class ConeMaps(NamedTuple):
    """Minimise x'Px / 2 + q'x subject to A(x, 1) in the cones.

    Each matrix is a map from the parameters, and then a 1, to that part's entries, column by column.
    """

    P: Matrix  # or None
    q: Matrix
    A: Matrix
    variables: int
    rows: int
    dimensions: Any  # cvxpy's ConeDims


def cones_of(dimensions: Any) -> tuple[Cone, ...]:
    cones = [Cone(SECOND_ORDER, int(size)) for size in dimensions.soc]
    cones += [Cone.semidefinite(int(order)) for order in dimensions.psd]
    cones += [Cone(EXPONENTIAL)] * dimensions.exp
    cones += [Cone(POWER, 3, float(share)) for share in dimensions.p3d]
    return tuple(cones)


def _matrices(tensor: Matrix, height: int, width: int, rows: slice) -> tuple[Pattern, Matrix]:
    """Some rows of a matrix that cvxpy holds column by column: their pattern, and the map to its values."""
    entries = sparse.coo_matrix(tensor)
    column, row = np.divmod(entries.row.astype(np.int64), max(height, 1))
    kept = (row >= rows.start) & (row < rows.stop) & (column < width) & (entries.data != 0)
    pattern, places = Pattern.covering(row[kept] - rows.start, column[kept], (rows.stop - rows.start, width))
    return pattern, sparse.csr_matrix(
        (entries.data[kept], (places, entries.col[kept])), (len(pattern), tensor.shape[1])
    )


def _selected(tensor: Matrix, start: int, stop: int) -> Matrix:
    """Rows of a matrix that may have too many to compress."""
    kept = (tensor.row >= start) & (tensor.row < stop)
    shape = (stop - start, tensor.shape[1])
    return sparse.csr_matrix((tensor.data[kept], (tensor.row[kept] - start, tensor.col[kept])), shape)


def _symmetrised(tensor: Matrix, n: int) -> Matrix:
    column, row = np.divmod(tensor.row.astype(np.int64), n)
    rows = np.append(tensor.row, row * n + column)
    columns = np.tile(tensor.col, 2)
    return sparse.coo_matrix((np.tile(tensor.data / 2, 2), (rows, columns)), tensor.shape)


def _without_infinite_limits(tensor: Matrix, lowered: ConeMaps) -> Matrix:
    """An inequality whose limit is infinite becomes 0 <= 1, so that the other rows keep their places."""
    column, row = np.divmod(tensor.row.astype(np.int64), max(lowered.rows, 1))
    first = lowered.dimensions.zero
    is_inequality = (row >= first) & (row < first + lowered.dimensions.nonneg)
    is_constant = (column == lowered.variables) & (tensor.col == tensor.shape[1] - 1)
    is_infinite = is_inequality & is_constant & (tensor.data == np.inf)
    kept = is_infinite | ~np.isin(row, row[is_infinite])
    values = np.where(is_infinite, 1.0, tensor.data)
    return sparse.coo_matrix((values[kept], (tensor.row[kept], tensor.col[kept])), tensor.shape)


def standard_form(lowered: ConeMaps) -> tuple[list[Pattern], dict[str, Matrix]]:
    """The patterns of P, G and A, and the map from cvxpy's parameters to each part."""
    n = lowered.variables
    height = lowered.rows
    equalities = lowered.dimensions.zero
    require_size(n, height, lowered.A.nnz)
    rows = _without_infinite_limits(sparse.coo_matrix(lowered.A), lowered)
    curvature = sparse.coo_matrix((n * n, rows.shape[1]) if lowered.P is None else lowered.P)
    P, to_P = _matrices(_symmetrised(curvature, n), n, n, slice(0, n))
    A, to_A = _matrices(rows, height, n, slice(0, equalities))
    G, to_G = _matrices(rows, height, n, slice(equalities, height))
    limits = _selected(rows, n * height, (n + 1) * height)
    to_q = sparse.csr_matrix(lowered.q)[:n]
    return [P, G, A], {"P": to_P, "q": to_q, "G": -to_G, "h": limits[equalities:], "A": -to_A, "b": limits[:equalities]}
