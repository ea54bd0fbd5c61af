"""An order of elimination that keeps a factor sparse: the approximate minimum degree that QDLDL carries."""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix

_INFO_LENGTH = 20
_INFO_ON_FILL = 9


class Ordering(NamedTuple):
    order: np.ndarray
    fill: float  # about how many entries the factor has


@functools.cache
def _amd() -> Callable[..., int] | None:
    """None where the wheel does not export it."""
    import qdldl

    try:
        function = ctypes.CDLL(qdldl.__file__).amd_l_order
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 5]
    function.restype = ctypes.c_int
    return function


def _by_factorising(upper: Matrix) -> Ordering:
    """QDLDL's Python interface gives the order only with a factor, which may take long to compute."""
    import qdldl

    nodes = upper.shape[0]
    dominant = upper + (nodes + 1.0) * sparse.identity(nodes, format="csc")
    factor, _, order = qdldl.Solver(dominant, upper=True).factors()
    return Ordering(np.asarray(order, np.int64), factor.nnz)


def minimum_degree(firsts: np.ndarray, seconds: np.ndarray, nodes: int) -> Ordering:
    """For a symmetric matrix with an entry between each of these pairs of nodes."""
    positions = (np.minimum(firsts, seconds), np.maximum(firsts, seconds))
    upper = sparse.csc_matrix((np.ones(len(firsts)), positions), (nodes, nodes))
    amd = _amd()
    if amd is None:
        return _by_factorising(upper)
    starts = upper.indptr.astype(np.int64)
    rows = np.append(upper.indices, 0).astype(np.int64)  # an empty array may have no address
    order = np.empty(nodes, np.int64)
    info = np.zeros(_INFO_LENGTH)
    if amd(nodes, starts.ctypes.data, rows.ctypes.data, order.ctypes.data, None, info.ctypes.data) < 0:
        raise MemoryError("there is not enough memory to order the KKT system")
    return Ordering(order, info[_INFO_ON_FILL])
