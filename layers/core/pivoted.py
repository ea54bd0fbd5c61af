"""A pivoted factorisation that takes the place of the kernels' LDL', for one member that is too nearly flat for it.

It needs next to no shift, and its residuals have extended precision. The kernels still do everything else.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...problems.standard import Matrix
from .records import FACTORISE, INFINITE, OPTIMALITY_RESIDUAL, SUBSTITUTE, SYSTEM_RESIDUAL, Group

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


def _no_solution(right: np.ndarray) -> np.ndarray:
    return np.full_like(right, np.nan)


class PivotedSolver:
    """It works on the first lane of a group. `row_shift` is the least on the rows, since they may be dependent."""

    def __init__(self, group: Group, row_shift: float) -> None:
        self._row_shift = row_shift
        self._group = group
        self._error: BaseException | None = None
        self._substitute: Callable[[np.ndarray], np.ndarray] = _no_solution
        self._operations = {
            FACTORISE: self._factorise,
            SUBSTITUTE: self._solve_for_correction,
            SYSTEM_RESIDUAL: self._find_system_residual,
            OPTIMALITY_RESIDUAL: self._find_optimality_residual,
        }
        self._callback = _Callback(self._do)
        group.pivoted[0] = ctypes.cast(self._callback, ctypes.c_void_p).value

        # Each entry holds its place among the group's values and then the diagonal, counted from one.
        plan = group.elimination
        nodes = np.arange(len(plan.order))
        earlier = np.repeat(plan.order, np.diff(plan.entry_starts))
        places = 1 + np.concatenate([plan.entries, plan.entries, len(group.values) + nodes])
        rows = np.concatenate([earlier, plan.entry_nodes, nodes])
        columns = np.concatenate([plan.entry_nodes, earlier, nodes])
        self._pattern: Matrix = sparse.csc_matrix((places, (rows, columns)), (len(nodes),) * 2)
        self._places = self._pattern.data - 1
        self._columns = np.repeat(nodes, np.diff(self._pattern.indptr))
        self._is_diagonal = self._pattern.indices == self._columns
        self._is_kept = np.ones(len(nodes), bool)
        self._system = self._pattern

    def raise_pending(self) -> None:
        """An exception, such as Ctrl-C, cannot pass through the kernels. They get NaN, which soon ends their work."""
        error = self._error
        self._error = None
        if error is not None:
            raise error

    def _do(self, operation: np.int64, *_: int) -> None:
        try:
            if self._error is None:
                with np.errstate(all="ignore"):
                    self._operations[operation]()
                return
        except BaseException as error:
            self._error = error
        self._group.correction[:] = np.nan

    def _with_values(self, values: np.ndarray) -> Matrix:
        return sparse.csc_matrix((values, self._pattern.indices, self._pattern.indptr), self._pattern.shape)

    def _factorise(self) -> None:
        group = self._group
        diagonal = group.diagonal[:, 0]
        self._is_kept = np.abs(diagonal) < INFINITE
        values = np.append(group.values[:, 0], diagonal)[self._places]
        values[~(self._is_kept[self._pattern.indices] & self._is_kept[self._columns])] = 0.0
        self._system = self._with_values(values.astype(np.longdouble))
        shift = group.argument[0]
        shifts = np.where(group.elimination.signs > 0, shift, -max(shift, self._row_shift))
        values[self._is_diagonal] += np.where(self._is_kept, shifts, 1.0)
        shifted = self._with_values(values).copy()
        shifted.eliminate_zeros()
        try:
            self._substitute = splu(shifted).solve if np.isfinite(values).all() else _no_solution
        except RuntimeError:  # it is exactly singular
            self._substitute = _no_solution

    def _solve_for_correction(self) -> None:
        correction = self._group.correction
        correction[:, 0] = self._substitute(np.where(self._is_kept, correction[:, 0], 0.0))

    def _find_system_residual(self) -> None:
        group = self._group
        group.correction[:, 0] = np.where(self._is_kept, group.right[:, 0] - self._system @ group.move[:, 0], 0.0)

    def _find_optimality_residual(self) -> None:
        group = self._group
        layout = group.layout
        n = layout.n
        values = group.values[: len(layout.lower_columns), 0].astype(np.longdouble)
        lower: Matrix = sparse.csr_matrix((values, layout.lower_columns, layout.lower_starts), (n + layout.m,) * 2)
        x, v = np.split(group.iterate[:, 0].astype(np.longdouble), [n])
        y = group.y[:, 0]
        point = np.append(x, y)
        own = np.append(group.P_diagonal[:, 0] * x, v + y)
        group.residual[:, 0] = lower @ point + lower.T @ point + own + group.constants[:, 0]
