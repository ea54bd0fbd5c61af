"""Takes out the variables that cvxpy adds for the squares of a semidefinite matrix, as in `sum_squares(X - T)`.

Each has a row that ties it to one entry of the matrix. A method that rotates the matrix would fill all those rows in.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..cones import SEMIDEFINITE
from ..standard import Matrix, Pattern
from .form import Form


class _Ties(NamedTuple):
    """Each row says that `spare` is (b - weight * `entry`) / `divisor`."""

    rows: np.ndarray
    spare: np.ndarray
    entry: np.ndarray
    divisor: np.ndarray
    weight: np.ndarray
    curvature: np.ndarray  # of the spare variable


def _constants(matrix: Matrix) -> np.ndarray:
    """Of a part's map. An entry that depends on a parameter is NaN."""
    return np.where(matrix[:, :-1].getnnz(1) == 0, matrix[:, -1].toarray()[:, 0], np.nan)


def _spare_curvatures(form: Form) -> np.ndarray:
    """NaN but for a variable that is only a constant multiple of its square in the objective, and in one equality."""
    structure = form.structure
    P = structure.P
    n = structure.variables
    curvatures = np.full(n, np.nan)
    is_alone = (P.rows == P.columns) & (np.diff(P.row_starts)[P.rows] == 1)
    curvatures[P.rows[is_alone]] = _constants(form.maps["P"])[is_alone]
    is_spare = (np.bincount(structure.A.columns, minlength=n) == 1) & (_constants(form.maps["q"]) == 0)
    is_spare &= ~np.isin(np.arange(n), np.append(structure.G.columns, form.outputs.sources))
    return np.where(is_spare, curvatures, np.nan)


def _ties(form: Form) -> _Ties:
    structure = form.structure
    A = structure.A
    heights = [cone.rows for cone in structure.blocks]
    is_semidefinite = np.repeat([cone.kind == SEMIDEFINITE for cone in structure.blocks], heights)
    of_matrices = np.isin(structure.G.rows, structure.linear_rows + np.flatnonzero(is_semidefinite))
    curvatures = _spare_curvatures(form)
    values = _constants(form.maps["A"])

    rows = np.flatnonzero(np.diff(A.row_starts) == 2)
    first = A.row_starts[rows]
    is_first_spare = ~np.isnan(curvatures[A.columns[first]])
    of_spare = np.where(is_first_spare, first, first + 1)
    of_entry = np.where(is_first_spare, first + 1, first)
    spare = A.columns[of_spare]
    ties = _Ties(rows, spare, A.columns[of_entry], values[of_spare], values[of_entry], curvatures[spare])
    is_tie = ~np.isnan(ties.divisor + ties.weight + ties.curvature) & (ties.divisor != 0)
    is_tie &= np.isin(ties.entry, structure.G.columns[of_matrices])
    is_tie &= ~np.isin(structure.variables + rows, form.outputs.sources)
    return _Ties(*(part[is_tie] for part in ties))


def _sums(places: np.ndarray, height: int) -> Matrix:
    """It adds each row of a matrix to the row at its place."""
    return sparse.csr_matrix((np.ones(len(places)), (places, np.arange(len(places)))), (height, len(places)))


def without_tied_squares(form: Form) -> Form:
    structure = form.structure
    if SEMIDEFINITE not in structure.kinds:
        return form
    ties = _ties(form)
    if not len(ties.rows):
        return form
    P = structure.P
    G = structure.G
    A = structure.A
    maps = dict(form.maps)
    is_kept = ~np.isin(np.arange(structure.variables), ties.spare)
    is_kept_row = ~np.isin(np.arange(A.shape[0]), ties.rows)
    variables = np.cumsum(is_kept) - 1
    n = int(is_kept.sum())

    slopes = ties.curvature * ties.weight / ties.divisor**2
    of_limits = _sums(ties.entry, structure.variables) @ sparse.diags(slopes) @ maps["b"][ties.rows]
    maps["q"] = sparse.csr_matrix(maps["q"] - of_limits)[is_kept]
    maps["b"] = maps["b"][is_kept_row]

    in_P = is_kept[P.rows]
    P_rows, P_columns = (variables[np.append(own[in_P], ties.entry)] for own in (P.rows, P.columns))
    new_P, places = Pattern.covering(P_rows, P_columns, (n, n))
    width = maps["P"].shape[1]
    added = sparse.csr_matrix((slopes * ties.weight)[:, None]) @ sparse.eye(1, width, width - 1)
    maps["P"] = sparse.csr_matrix(_sums(places, len(new_P)) @ sparse.vstack([maps["P"][in_P], added]))

    in_A = is_kept_row[A.rows]
    maps["A"] = maps["A"][in_A]
    rows = np.cumsum(is_kept_row) - 1
    new_A = Pattern(rows[A.rows[in_A]], variables[A.columns[in_A]], (int(is_kept_row.sum()), n))
    new_G = Pattern(G.rows, variables[G.columns], (G.shape[0], n))

    nodes = np.cumsum(np.concatenate([is_kept, is_kept_row, np.ones(G.shape[0], bool)])) - 1
    outputs = form.outputs._replace(sources=nodes[form.outputs.sources])
    return Form.of(form.parameters, [new_P, new_G, new_A], maps, structure.blocks, outputs, form.shapes)
