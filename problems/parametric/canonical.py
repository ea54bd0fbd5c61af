"""Takes a cvxpy model to a `Form`, by cvxpy's own canonicalisation. Importing this imports cvxpy."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np
from cvxpy.reductions.cvx_attr2constr import lower_value, recover_value_for_leaf
from scipy import sparse

from ..problem import Stated
from ..standard import Matrix, Outputs
from . import rules
from .cone_program import cones_of, standard_form
from .form import Form, Parameter
from .lowering import Lowered, with_plain_quad_forms
from .rules import is_among
from .substitution import without_tied_squares
from .tree_writer import dual_place


class Statement(NamedTuple):
    """CvxpyLayer's arguments."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    geometric: bool = False

    @property
    def arguments(self) -> Stated:
        return self.problem, self.parameters, self.variables


def _parameter_map(parameters: Sequence[cp.Parameter], lowered: Lowered) -> tuple[Matrix, list[bool]]:
    """From the columns of a `Form` to cvxpy's parameters, which keep only their free entries, column by column.

    Also whether each parameter is logged.
    """
    are_logged = [lowered.column_of(parameter, logged=True) is not None for parameter in parameters]
    starts = [lowered.column_of(*pair) for pair in zip(parameters, are_logged, strict=True)]
    pairs = zip(parameters, are_logged, strict=True)
    plain_starts = [lowered.column_of(parameter, logged=False) if logged else None for parameter, logged in pairs]
    blocks = list(zip(parameters, starts, strict=True))
    if any(start is not None for start in plain_starts):
        blocks += zip(parameters, plain_starts, strict=True)

    theirs = lowered.program.total_param_size
    ours = sum(parameter.size for parameter, _ in blocks)
    rows = [np.array([theirs])]
    columns = [np.array([ours])]
    first = 0
    for parameter, start in blocks:
        if start is not None:
            places = np.ravel(lower_value(parameter, np.arange(parameter.size).reshape(parameter.shape)), "F")
            rows.append(start + np.arange(len(places)))
            columns.append(first + places)
        first += parameter.size
    row = np.concatenate(rows)
    return sparse.csr_matrix((np.ones(len(row)), (row, np.concatenate(columns))), (theirs + 1, ours + 1)), are_logged


def _primal(variable: cp.Variable, lowered: Lowered) -> tuple[np.ndarray, np.ndarray]:
    """The `sources` and `factors` of its outputs."""
    identity = lowered.variable_id(variable)
    if identity not in lowered.program.var_id_to_col:
        raise ValueError(f"the variable {variable.name()} has no effect on the problem")
    own = lowered.program.id_to_var[identity]
    counted = (1.0 + np.arange(own.size)).reshape(own.shape, order="F")
    places: Any = recover_value_for_leaf(variable, counted, project=False)
    places = np.ravel(places.toarray() if sparse.issparse(places) else places).astype(np.int64)
    return lowered.program.var_id_to_col[identity] + (places - 1).clip(min=0), (places > 0).astype(float)


def _dual(problem: cp.Problem, variable: cp.Variable, lowered: Lowered) -> tuple[np.ndarray, np.ndarray]:
    """Sends two made-up answers back through cvxpy, to see which multiplier each entry is and its factor."""
    index, position = dual_place(problem, variable) or (0, 0)
    constraint = problem.constraints[index]

    def reported(multipliers: np.ndarray) -> np.ndarray:
        spare = constraint.copy()
        spare.save_dual_value(lowered.dual_values(multipliers)[constraint.id])
        return np.ravel(cast(np.ndarray, spare.dual_variables[position].value))

    factors = reported(np.ones(lowered.rows))
    places = np.rint(reported(np.arange(lowered.rows, dtype=float)) / factors).astype(np.int64)
    return lowered.variables + places, factors


def _outputs(statement: Statement, lowered: Lowered) -> Outputs:
    problem, _, variables, geometric = statement
    is_primal = [is_among(variable, problem.variables()) for variable in variables]
    read = [
        _primal(variable, lowered) if primal else _dual(problem, variable, lowered)
        for variable, primal in zip(variables, is_primal, strict=True)
    ]
    sources, factors = map(np.concatenate, zip(*read, strict=True))
    groups = np.repeat(np.arange(len(variables)), [math.prod(variable.shape) for variable in variables])
    return Outputs(sources, factors, groups, np.array(is_primal)[groups] & geometric)


def canonicalise(statement: Statement, names: Sequence[str]) -> Form:
    """Raises a ValueError that says why a problem has no differentiable solution map."""
    problem, leaves, variables, geometric = statement
    rules.require_own_leaves(problem, leaves, variables, names)
    rules.require_continuous_and_real(problem)
    rules.require_convex(problem, geometric)
    if not geometric:
        problem = with_plain_quad_forms(problem)
    rules.require_dpp(problem, geometric)
    lowered = Lowered(problem, geometric)
    patterns, from_theirs = standard_form(lowered.cone_program)
    to_theirs, are_logged = _parameter_map(leaves, lowered)
    maps = {part: sparse.csr_matrix(matrix @ to_theirs) for part, matrix in from_theirs.items()}
    if not all(np.isfinite(matrix.data).all() for matrix in maps.values()):
        raise ValueError("the problem has a constant that is NaN, or is infinite and no limit that cannot bind")
    parameters = []
    for name, leaf, logged in zip(names, leaves, are_logged, strict=True):
        symmetric = any(leaf.attributes[kind] for kind in ("symmetric", "PSD", "NSD"))
        parameters.append(Parameter(name, tuple(map(int, leaf.shape)), symmetric, logged))
    shapes = [tuple(map(int, variable.shape)) for variable in statement.variables]
    form = Form.of(parameters, patterns, maps, cones_of(lowered.dimensions), _outputs(statement, lowered), shapes)
    return without_tied_squares(form)
