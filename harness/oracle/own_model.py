"""Checks a reference against the user's own cvxpy model, solved in cvxpy's ordinary way.

The oracle and our layers share one translation of a model, so neither can vouch for it.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from scipy import sparse

from ...problems.family import Family
from ...problems.parametric.family import Parametric
from .certificate import OracleError
from .interior import interior_point
from .product import Product
from .qp import Qp
from .reference import Reference
from .rounding import Arrays

if TYPE_CHECKING:
    import cvxpy

    from ...problems.parametric.canonical import Statement

_AGREEMENT = 1e-3  # in each output's unit; cvxpy's answer is only as good as an interior point
_MULTIPLIERS_AGREEMENT = 0.1
_NEARLY_OPTIMAL = 1e-6  # of the objective
_ACCURACIES = (1e-10, 1e-7)  # the second is for a solve that stalls short of the first


@contextmanager
def _keeping_values(problem: "cvxpy.Problem") -> Iterator[None]:
    """The user's parameters and variables end as they began."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    leaves = [*problem.parameters(), *problem.variables(), *duals]
    stored = [leaf._value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, stored, strict=True):
            leaf._value = value


def _solves(problem: "cvxpy.Problem", geometric: bool) -> bool:
    for accuracy in _ACCURACIES:
        for variable in problem.variables():
            variable.value = None  # some atoms fail on a variable that has one
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        problem.solve(solver="CLARABEL", gp=geometric, ignore_dpp=True, chordal_decomposition_enable=False, **settings)
        if problem.status != "optimal_inaccurate":
            break
    return problem.status == "optimal"


def _values(statement: "Statement") -> np.ndarray:
    values: list[Any] = [variable.value for variable in statement.variables]
    return np.concatenate([np.ravel(sparse.coo_array(v).toarray() if sparse.issparse(v) else v) for v in values])


def _move_towards(statement: "Statement", optimum: float, wanted: np.ndarray, weights: np.ndarray) -> bool:
    """To the nearly optimal point that is nearest to these outputs. On a flat problem it may be far from cvxpy's."""
    import cvxpy as cp

    problem = statement.problem
    slack = _NEARLY_OPTIMAL * (abs(optimum) if statement.geometric else max(abs(optimum), 1.0))
    is_minimising = isinstance(problem.objective, cp.Minimize)
    value = problem.objective.expr
    nearly_optimal = value <= optimum + slack if is_minimising else value >= optimum - slack
    distances = []
    first = 0
    for variable in statement.variables:
        own = slice(first, first + variable.size)
        first = own.stop
        if not weights[own].any():
            continue
        entries = cp.vec(variable, order="C")
        if statement.geometric:
            distances.append(cp.max(cp.maximum(entries / wanted[own], wanted[own] / entries)))
        else:
            distances.append(cp.norm_inf(cp.multiply(weights[own], entries - wanted[own])))
    nearest = cp.Problem(cp.Minimize(cp.max(cp.hstack(distances))), [*problem.constraints, nearly_optimal])
    return _solves(nearest, statement.geometric)


def _disagreement(statement: "Statement", wanted: np.ndarray, units: np.ndarray, is_primal: np.ndarray) -> float:
    """Zero if there is none, or if cvxpy cannot tell."""
    import cvxpy as cp

    problem = cp.Problem(statement.problem.objective, statement.problem.constraints)
    if not _solves(problem, statement.geometric):
        return 0.0
    errors = np.nan_to_num(np.abs(_values(statement) - wanted) / units)
    if errors[is_primal].max(initial=0.0) <= _AGREEMENT:
        return errors.max() if errors.max() > _MULTIPLIERS_AGREEMENT else 0.0
    weights = np.where(is_primal & ~np.isnan(wanted), 1 / units, 0.0)
    if not _move_towards(statement, cast(float, problem.value), np.nan_to_num(wanted), weights):
        return 0.0
    error = np.nan_to_num(np.abs(_values(statement) - wanted) * weights).max()
    return error if error > _AGREEMENT else 0.0


def _is_within_clarabels_reach(family: Family, inputs: Arrays, reference: Reference) -> bool:
    """Whether Clarabel finds the reference from our own standard form. If not, cvxpy's answer proves nothing."""
    assert family.outputs is not None
    program = family.program(*(torch.tensor(inputs[name], dtype=torch.float64) for name in family.feeds))
    qp = Qp.of(program.structure, program.instances()[0])
    found = interior_point(qp, Product(qp.equalities, len(qp.d), program.structure.blocks), _ACCURACIES[0])
    sources, factors, _, exponentiated = family.outputs
    values = np.append(found.x, found.y)[sources] * factors
    values[exponentiated] = np.exp(values[exponentiated])
    (distance,) = reference.distances
    if distance is not None:
        return distance(values) <= _AGREEMENT
    limits = np.where(sources < len(qp.q), _AGREEMENT, _MULTIPLIERS_AGREEMENT) * reference.units["weight"][0]
    return bool((np.abs(values - reference.weights[0]) <= limits).all())


def require_agreement(family: Family, inputs: Arrays, reference: Reference) -> None:
    """For one member. Raises OracleError if its reference does not solve the family's own model, where it has one."""
    statement = family.statement if isinstance(family, Parametric) else None
    if statement is None or family.outputs is None:
        return
    import cvxpy as cp

    wanted = reference.weights[0]
    units = reference.units["weight"][0]
    is_primal = family.outputs.sources < reference.facts["variables"]
    with _keeping_values(statement.problem), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for parameter, name in zip(statement.parameters, family.feeds, strict=True):
                parameter.value = inputs[name][0].astype(float)
            error = _disagreement(statement, wanted, units, is_primal)
        except (ValueError, cp.SolverError):  # a value breaks a parameter's attributes, or the solver has stalled
            return
    if error and _is_within_clarabels_reach(family, inputs, reference):
        raise OracleError(
            f"layerbench has misread the model: its reference is {error:.1e} from what cvxpy finds. "
            "That is our error and no layer's, and `kkt` shares it, so do not use `kkt` on this model"
        )
