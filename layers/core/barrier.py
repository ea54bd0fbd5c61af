"""Writes the logarithmic barrier of each cone through inequalities, which are all that the kernels smooth.

The minimiser is then the point of the central path.

non-negative   log s
second-order   log(t^2 - |u|^2)
semidefinite   log det S
exponential    log(s log(t / s) - r) + log s + log t
power          log(x^2a y^(2 - 2a) - z^2) + (1 - a) log x + a log y
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.cones import EXPONENTIAL, KINDS, POWER, SECOND_ORDER, Cone, triangle
from ...problems.standard import ArrayProgram, Matrix, Pattern, Structure

_NONE = -1


class _Row(NamedTuple):
    """The slack of an old row, plus a multiple of a new variable."""

    old: int = _NONE
    variable: int = _NONE
    factor: float = 1.0


class _Builder:
    def __init__(self) -> None:
        self.cones: list[tuple[Cone, Sequence[_Row]]] = []
        self.inequalities: list[_Row] = []
        self.gains: list[float] = []  # of each inequality's logarithm, in the barrier
        self.variables = 0

    def _variable(self) -> _Row:
        self.variables += 1
        return _Row(variable=self.variables - 1)

    def add_logarithm(self, row: _Row, gain: float = 1.0) -> None:
        self.inequalities.append(row)
        self.gains.append(gain)

    def _add_second_order(self, rows: Sequence[_Row]) -> None:
        room = self._variable()
        self.cones.append((Cone(SECOND_ORDER, len(rows) + 1), [*rows, room]))
        self.add_logarithm(room, 2.0)

    def _add_exponential(self, rows: Sequence[_Row]) -> None:
        r, s, t = rows
        room = self._variable()
        self.cones.append((Cone(EXPONENTIAL), [room._replace(old=r.old), s, t]))
        for row in (room, s, t):
            self.add_logarithm(row)

    def _add_power(self, cone: Cone, rows: Sequence[_Row]) -> None:
        x, y, z = rows
        mean = self._variable()
        self.cones.append((cone, [x, y, mean]))
        self._add_second_order([mean, z])
        self.add_logarithm(x, 1 - cone.exponent)
        self.add_logarithm(y, cone.exponent)

    def _add_semidefinite(self, order: int, rows: Sequence[_Row]) -> None:
        """det S is the largest product of Z's diagonal, for a triangular Z with [[S, Z], [Z', diag Z]] semidefinite."""
        Z = {(i, j): self._variable() for i in range(order) for j in range(i + 1)}
        wider = list(rows)
        for i, j, factor in list(zip(*triangle(2 * order), strict=True))[len(rows) :]:
            place = (i - order, j - order) if i == j else (i, j - order)
            is_filled = place in Z and (i == j or i < order)
            wider.append(Z[place]._replace(factor=factor) if is_filled else _Row())
        self.cones.append((Cone.semidefinite(2 * order), wider))
        for i in range(order):
            self.add_logarithm(Z[i, i])

    def add_cone(self, cone: Cone, first: int) -> None:
        rows = [_Row(first + offset) for offset in range(cone.rows)]
        if cone.kind == SECOND_ORDER:
            self._add_second_order(rows)
        elif cone.kind == EXPONENTIAL:
            self._add_exponential(rows)
        elif cone.kind == POWER:
            self._add_power(cone, rows)
        else:
            self._add_semidefinite(cone.order, rows)


def _built(structure: Structure) -> _Builder:
    builder = _Builder()
    for row in range(structure.linear_rows):
        builder.add_logarithm(_Row(row))
    first = structure.linear_rows
    for cone in structure.blocks:
        builder.add_cone(cone, first)
        first += cone.rows
    builder.cones.sort(key=lambda pair: KINDS.index(pair[0].kind))
    return builder


def _selection(sources: np.ndarray, rows: np.ndarray, width: int) -> Matrix:
    """Each of these rows has a one, in the column of its source."""
    return sparse.csr_matrix((np.ones(len(rows)), (rows, sources[rows])), (len(sources), width))


def _with_constants(part: np.ndarray, constants: np.ndarray) -> np.ndarray:
    return np.hstack([part, np.broadcast_to(constants, (len(part), len(constants)))])


class Barrier:
    """For a structure that has at least one cone."""

    def __init__(self, structure: Structure, weight: float) -> None:
        self.structure = structure
        builder = _built(structure)
        rows = [*builder.inequalities, *(row for _, own in builder.cones for row in own)]
        old, variables, factors = map(np.array, zip(*rows, strict=True))
        has_new = np.flatnonzero(variables != _NONE)
        G = structure.G

        # Each entry holds its place among G's values and then the new ones, counted from one.
        selection = _selection(old, np.flatnonzero(old != _NONE), G.shape[0])
        of_old = selection @ G.csr(1.0 + np.arange(len(G)))
        new_places = 1.0 + len(G) + np.arange(len(has_new))
        of_new = sparse.csr_matrix((new_places, (has_new, variables[has_new])), (len(old), builder.variables))
        pattern, places = Pattern.of(sparse.hstack([of_old, of_new]))

        n = pattern.shape[1]
        P = Pattern(structure.P.rows, structure.P.columns, (n, n))
        A = Pattern(structure.A.rows, structure.A.columns, (structure.A.shape[0], n))
        self.lifted_structure = Structure(P, pattern, A, blocks=tuple(cone for cone, _ in builder.cones))
        self._places = places.astype(np.int64) - 1
        self._new_entries = -factors[has_new]
        self.weights = weight * np.array(builder.gains)
        self._new_variables = builder.variables
        self._of_rows = selection
        self._of_entries = _selection(self._places, np.flatnonzero(self._places < len(G)), len(G))

    def lifted(self, program: ArrayProgram) -> ArrayProgram:
        q = _with_constants(program.q, np.zeros(self._new_variables))
        G = _with_constants(program.G, self._new_entries).take(self._places, axis=1)
        h = np.ascontiguousarray(program.h @ self._of_rows.T)
        return program._replace(structure=self.lifted_structure, q=q, G=G, h=h)

    def lowered_gradients(self, gradients: Sequence[np.ndarray | None]) -> list[np.ndarray | None]:
        """The transpose of `lifted`."""
        P, q, G, h, A, b = gradients
        q = None if q is None else q[:, : self.structure.variables]
        G = None if G is None else G @ self._of_entries
        h = None if h is None else h @ self._of_rows
        return [P, q, G, h, A, b]

    def lowered(self, solution: np.ndarray) -> np.ndarray:
        """x and the multipliers of the old program, from those of the lifted one."""
        equalities, n = self.structure.A.shape
        x, _, y, z = np.split(solution, np.cumsum([n, self._new_variables, equalities]), axis=1)
        return np.hstack([x, y, z @ self._of_rows])

    def lifted_cotangent(self, cotangent: np.ndarray) -> np.ndarray:
        """The transpose of `lowered`. A cotangent of x alone stays as it is."""
        equalities, n = self.structure.A.shape
        if cotangent.shape[1] == n:
            return cotangent
        x, y, z = np.split(cotangent, [n, n + equalities], axis=1)
        return np.hstack([x, np.zeros((len(x), self._new_variables)), y, z @ self._of_rows.T])
