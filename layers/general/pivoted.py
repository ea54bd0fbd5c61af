"""The adjoint of one QP by a pivoted factorisation, for a member whose system the kernels could not solve.

Their shift hides curvature far under its own size, so to them a flat problem looks like one with many minimisers.
"""

from enum import Enum, auto

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problems.standard import Instance, Matrix, Structure

_ROW_SHIFT = 1e-15  # keeps a pivot for each dependent row; the variables get none
_MOST_REFINEMENTS = 20
_PROGRESS = 0.5  # a correction must shrink to this share of the last, or it is the last
_SETTLED = 1e-10  # a correction, over the solution


class Failure(Enum):
    NOT_UNIQUE = auto()
    NOT_CONVERGED = auto()


def _largest(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


def _nearest_powers_of_two(scales: np.ndarray) -> np.ndarray:
    """They scale exactly. Rounding in a flat problem's entries would move its answer."""
    return np.exp2(np.round(np.log2(scales)))


def _annihilates(matrix: Matrix, vector: np.ndarray, rounding: float) -> bool:
    """Whether the product is no more than rounding in the matrix's entries could leave."""
    widths = abs(matrix) @ np.ones(len(vector))
    return bool((np.abs(matrix @ vector) <= rounding * widths * _largest(vector)).all())


def _is_a_null_vector(P: Matrix, C: Matrix, move: np.ndarray, rounding: float) -> bool:
    """Whether the answer's variables or its multipliers could move this way and still be optimal."""
    u, w = np.split(move, [P.shape[0]])
    if _largest(u) >= _largest(w):
        return _annihilates(sparse.vstack([P, C], "csr"), u, rounding)
    return _annihilates(C.T, w, rounding)


def _solve(P: Matrix, C: Matrix, right: np.ndarray, rounding: float, tol: float) -> np.ndarray | Failure:
    """With residuals in extended precision, the last correction estimates the error."""
    system: Matrix = sparse.bmat([[P, C.T], [C, sparse.csr_matrix((C.shape[0],) * 2)]], "csc")
    shift = sparse.diags(np.append(np.zeros(P.shape[0]), np.full(C.shape[0], _ROW_SHIFT)))
    try:
        substitute = splu(sparse.csc_matrix(system - shift)).solve
    except RuntimeError:  # it is exactly singular
        return Failure.NOT_UNIQUE
    move = substitute(right)
    if not np.isfinite(move).all() or _is_a_null_vector(P, C, move, rounding):
        return Failure.NOT_UNIQUE

    extended = system.astype(np.longdouble)
    error = np.inf
    for _ in range(_MOST_REFINEMENTS):
        correction = substitute((right - extended @ move).astype(float))
        move = move + correction
        previous = error
        error = _largest(correction[: P.shape[0]]) / max(_largest(move[: P.shape[0]]), np.finfo(float).tiny)
        if not _SETTLED < error < _PROGRESS * previous:
            break
    return move if error <= tol else Failure.NOT_CONVERGED


def solve_adjoint(
    structure: Structure,
    instance: Instance,
    units: np.ndarray,
    binds: np.ndarray,
    cotangent: np.ndarray,
    *,
    rounding: float,
    tol: float,
) -> np.ndarray | Failure:
    """(u, w), from the cotangent of x and the multipliers. `binds` marks the rows of A and G that are held."""
    n = structure.variables
    root = np.sqrt(units[-1])
    of_variables = _nearest_powers_of_two(units[:n] / root)
    of_rows = _nearest_powers_of_two(root / units[n:-1])[binds]
    columns = sparse.diags(of_variables)
    P = columns @ structure.P.csr(instance.P) @ columns
    C = sparse.diags(of_rows) @ structure.constraints.csr(np.append(instance.A, instance.G))[binds] @ columns
    kept = np.append(np.ones(n, bool), binds)
    scales = np.append(of_variables, of_rows)
    found = _solve(P, C, scales * cotangent[kept], rounding, tol)
    if isinstance(found, Failure):
        return found
    move = np.zeros(len(cotangent))
    move[kept] = scales * found
    return move
