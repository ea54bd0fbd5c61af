"""Factorises, for the kernels, the systems that are too large for their own banded LU."""

import ctypes
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .kernels.job import SUBSTITUTE, TEST_DEFINITE

_factors: dict[int, Any] = {}  # each thread's last, by the address of its message


def _array(address: int, length: int, kind: Any) -> np.ndarray:
    return np.ctypeslib.as_array((kind * length).from_address(address))


def _factorise(request: int, matrix: Any) -> Any:
    """A function that solves with it, or whether it is definite."""
    size = matrix.shape[0]
    if matrix.nnz > 0.1 * size**2:
        if request == TEST_DEFINITE:
            return linalg.lapack.dpotrf(matrix.toarray())[1] == 0  # pyright: ignore[reportAttributeAccessIssue]
        with warnings.catch_warnings(action="ignore"):
            factors = linalg.lu_factor(matrix.toarray("F"), overwrite_a=True, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False)
    # COLAMD bounds the fill whatever the pivots are, but a row that is nearly full defeats it.
    symmetric = request == TEST_DEFINITE or bool(np.diff(matrix.indptr).max() > 10 * size**0.5)
    threshold = 0.0 if request == TEST_DEFINITE else 0.01
    factors = splu(matrix, "MMD_AT_PLUS_A" if symmetric else "COLAMD", threshold, options={"SymmetricMode": symmetric})
    return bool((factors.U.diagonal() > 0).all()) if request == TEST_DEFINITE else factors.solve


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
def answer(address: int, vector: int, unused: int) -> None:
    """The message is that of `kernels.system`. A failure gives NaN, which the member's residual then shows."""
    message = _array(address, 9, ctypes.c_int64)
    request, size, entries, nodes, n, rows, columns, values, places = message.tolist()
    if request == SUBSTITUTE:
        right = _array(vector, size, ctypes.c_double)
        right[:] = _factors[address](right) if _factors[address] else np.nan
        return
    signs = np.full(size, -1.0)
    signs[_array(places, nodes, ctypes.c_int64)[:n]] = 1.0
    positions = _array(rows, entries, ctypes.c_int64), _array(columns, entries, ctypes.c_int64)
    matrix = sparse.csc_matrix((_array(values, entries, ctypes.c_double), positions), (size, size))
    try:
        _factors[address] = _factorise(
            request, matrix + sparse.diags(signs * _array(vector, 1, ctypes.c_double), format="csc")
        )
    except (RuntimeError, MemoryError):  # a pivot of exactly zero, or too much fill
        _factors[address] = False
    message[0] = bool(_factors[address])


def release(memory: np.ndarray) -> None:
    """Forget the factors of the threads that worked in this memory."""
    for address in list(_factors):
        if 0 <= address - memory.ctypes.data < memory.nbytes:
            del _factors[address]
