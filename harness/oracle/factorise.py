"""An LU factorisation with pivoting, by the method that suits a matrix whose pattern is symmetric."""

from typing import Any, Protocol

import numpy as np
import qdldl
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...problems.standard import Matrix
from .certificate import OracleError

_DENSE_SHARE = 0.2
_HUB = 5  # a row with this many times the mean number of entries
_PIVOT_THRESHOLD = 0.01
_SMALL_SUPERNODES = {"relax": 1, "panel_size": 4}


class Factor(Protocol):
    def solve(self, rhs: np.ndarray, trans: Any = "N") -> np.ndarray:
        """With "T", it solves with the transpose."""
        ...


class _Dense:
    def __init__(self, matrix: Matrix) -> None:
        factor, pivots, fault = linalg.lapack.dgetrf(matrix.toarray(), overwrite_a=True)  # pyright: ignore[reportAttributeAccessIssue]
        if fault:
            raise RuntimeError("the factor is exactly singular")
        self._factor = (factor, pivots)

    def solve(self, rhs: np.ndarray, trans: Any = "N") -> np.ndarray:
        return linalg.lu_solve(self._factor, rhs, int(trans == "T"), check_finite=False)


class _HubsLast:
    """In an order of minimum degree, with pivots on the diagonal wherever they are large enough."""

    def __init__(self, matrix: Matrix) -> None:
        size = matrix.shape[0]
        links: Matrix = sparse.triu(abs(matrix) + abs(matrix.T), 1, "csc")
        links.data[:] = 1
        self._order = qdldl.Solver(links + size * sparse.eye(size, format="csc"), upper=True).factors()[2]
        ordered = sparse.csc_matrix(matrix[self._order][:, self._order])
        self._factor = splu(ordered, "NATURAL", _PIVOT_THRESHOLD, **_SMALL_SUPERNODES, options={"SymmetricMode": True})

    def solve(self, rhs: np.ndarray, trans: Any = "N") -> np.ndarray:
        solved = np.empty(len(rhs))
        solved[self._order] = self._factor.solve(rhs[self._order], trans)
        return solved


def _factor(matrix: Matrix) -> Factor:
    size = matrix.shape[0]
    if matrix.nnz > _DENSE_SHARE * size**2:
        return _Dense(matrix)
    columns = sparse.csc_matrix(matrix)
    if np.diff(columns.indptr).max() > _HUB * matrix.nnz / size:
        return _HubsLast(columns)
    # COLAMD bounds the fill whatever the pivots are, but that bound is poor where some rows are long.
    return splu(columns, "COLAMD", _PIVOT_THRESHOLD, **_SMALL_SUPERNODES)


def factorise(matrix: Matrix) -> Factor:
    try:
        return _factor(matrix)
    except RuntimeError as error:
        raise OracleError("its optimality conditions are singular to working precision") from error
