"""How a CvxpyLayer's data, in the layout of SCS, becomes standard form, and how answers and gradients go back.

Its data is three arrays, with a column for each member: the entries of P, of q and a constant, and of [A | b].
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.cones import lower_triangle_order
from ...problems.parametric.cone_program import ConeMaps, cones_of, standard_form
from ...problems.standard import PARTS, ArrayProgram, Matrix, Structure


def _from_data(from_parameters: Sequence[Matrix]) -> list[Matrix]:
    """For each of the three arrays, the map to it from all the data and then a 1.

    An entry that no parameter moves is read as a constant. It is then exact, and is known not to vary.
    """
    whole: Matrix = sparse.vstack(from_parameters, "csr")
    offsets = whole[:, [-1]].toarray()[:, 0]
    has_parameter = abs(whole[:, :-1]) @ np.ones(whole.shape[1] - 1) > 0
    varies = has_parameter & np.isfinite(offsets)
    constants = np.where(varies, 0.0, offsets)
    joined: Matrix = sparse.hstack([sparse.diags(varies.astype(float)), sparse.csr_matrix(constants[:, None])], "csr")
    edges = np.cumsum([0, *(matrix.shape[0] for matrix in from_parameters)])
    return [joined[start:stop] for start, stop in itertools.pairwise(edges)]


def _placed(to_entries: Matrix, index: Any, places: np.ndarray) -> Matrix:
    """As a map to every position of a matrix in compressed columns, whose rows move to these places."""
    rows, starts, (height, width) = index
    positions = np.repeat(np.arange(width), np.diff(starts)) * height + places[rows]
    entries: Matrix = sparse.coo_matrix(to_entries)
    shape = (height * width, entries.shape[1])
    return sparse.coo_matrix((entries.data, (positions[entries.row], entries.col)), shape)


def _require_readable(context: Any) -> None:
    """The layer would look for these in the wrong entries of our answer, and might not notice."""
    import cvxpy as cp

    rewritten = [constraint for constraint in context.problem.constraints if isinstance(constraint, cp.PowConeND)]
    their_duals = {variable.id for constraint in rewritten for variable in constraint.dual_variables}
    for variable in context.variables:
        if variable.id in their_duals:
            kind = "a dual variable of a PowConeND"
        elif variable.attributes["diag"] or variable.sparse_idx is not None:
            kind = "a diagonal or sparse variable"
        else:
            continue
        raise ValueError(f"a CvxpyLayer with KktSolver cannot return {kind}; make_layer('kkt', ...) can")


class DataLayout:
    """`context` is the layer's `ctx`."""

    def __init__(self, context: Any) -> None:
        _require_readable(context)
        dimensions = context.cone_dims
        blocks = cones_of(dimensions)
        n = context.q.shape[0] - 1
        self._our_rows = lower_triangle_order(dimensions.zero + dimensions.nonneg, blocks)
        nothing = sparse.csr_matrix((0, context.q.shape[1]))
        of_P, of_A = (
            nothing if part.reduced_mat is None else part.reduced_mat for part in (context.reduced_P, context.reduced_A)
        )
        to_P, to_q, to_A = _from_data([of_P, context.q, of_A])
        self._edges = np.cumsum([to_P.shape[0], to_q.shape[0]])
        P = _placed(to_P, context.reduced_P.problem_data_index, np.arange(n)) if to_P.shape[0] else None
        A = _placed(to_A, context.reduced_A.problem_data_index, self._our_rows) if to_A.shape[0] else to_A
        (P, G, A), maps = standard_form(ConeMaps(P, to_q, A, n, len(self._our_rows), dimensions))

        self._constants = {part: maps[part][:, [-1]].toarray()[:, 0] for part in PARTS}
        self._maps = {part: maps[part][:, :-1] for part in PARTS if maps[part][:, :-1].count_nonzero()}
        self._transposes = {part: sparse.csr_matrix(matrix.T) for part, matrix in self._maps.items()}
        self._entries = to_q.shape[1] - 1
        self.structure = Structure(P, G, A, tuple(self._maps), blocks=blocks)
        self.wanted = [part in self._maps for part in PARTS]
        self.sources = np.concatenate([self._sources_of(variable) for variable in context.var_recover])
        """The entries of x and the multipliers that the layer returns."""

    def _sources_of(self, variable: Any) -> np.ndarray:
        n = self.structure.variables
        if variable.source == "primal":
            return np.arange(n)[variable.primal]
        return n + self._our_rows[variable.dual if variable.dual_indices is None else list(variable.dual_indices)]

    def program(self, data: Sequence[np.ndarray]) -> ArrayProgram:
        """Raises a ValueError for NaN or Inf."""
        stacked = np.concatenate(data, dtype=np.float64)
        members = stacked.shape[1]
        parts = []
        for part, constants in self._constants.items():
            values = constants[None]
            if part in self._maps:
                values = np.add((self._maps[part] @ stacked).T, constants, order="C")
            if not np.isfinite(values).all():
                member = np.flatnonzero(~np.isfinite(values).all(1))[0]
                raise ValueError(f"the problem's data has NaN or Inf at batch index {member}")
            parts.append(values if len(values) == members else np.broadcast_to(values, (members, len(constants))))
        return ArrayProgram(self.structure, *parts)

    def answers(self, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The primal and the dual answer, each with a row for each member."""
        n = self.structure.variables
        return solution[:, :n], solution[:, n + self._our_rows]

    def cotangent(self, of_primal: np.ndarray, of_dual: np.ndarray) -> np.ndarray:
        return np.hstack([of_primal, of_dual[:, np.argsort(self._our_rows)]])

    def gradients(self, to_parts: Sequence[np.ndarray | None], members: int) -> list[np.ndarray]:
        """To the three arrays."""
        total = np.zeros((self._entries, members))
        for part, gradient in zip(PARTS, to_parts, strict=True):
            if gradient is not None:
                total += self._transposes[part] @ gradient.T
        return np.split(total, self._edges)
