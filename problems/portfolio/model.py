"""The portfolio problem as a CVXPY user writes it. Unlike standard form, it has one root for all the stages."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..problem import Model, Stated
from .inputs import PortfolioBatch
from .objective import slope_scale, times_risk
from .spec import ProblemSpec

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Parameter

_RIDGE = 1e-13  # of the slopes' scale, so that a singular covariance has a root
# diffcp's backward pass does not equilibrate, and errs by order one if the multipliers are far from this size.
_SCALED_MULTIPLIER = 0.1
_LEAST_MULTIPLIER = 0.01  # of the slopes' scale, for slopes that cancel at equal weights
_TIGHTENING = 0.01  # since a solver's tolerances are partly absolute


@torch.no_grad()
def objective_factor(problem: PortfolioBatch) -> Tensor:
    """What each member's objective is multiplied by: (B, 1, 1). Slopes at equal weights stand for the multipliers."""
    equal = torch.full_like(problem.forecast, problem.spec.budget / problem.spec.n_assets)
    slopes = times_risk(problem, equal) - problem.forecast
    spread = (slopes - slopes.mean(-1, keepdim=True)).abs().mean((1, 2), keepdim=True)
    multiplier = spread + problem.penalty.amax(-1, keepdim=True)
    return _SCALED_MULTIPLIER / multiplier.maximum(_LEAST_MULTIPLIER * slope_scale(problem))


def _parameter_values(problem: PortfolioBatch, objective_scale: float) -> dict[str, Tensor]:
    factor = objective_scale * objective_factor(problem)
    ridge = _RIDGE * factor * slope_scale(problem)
    covariance = problem.covariance
    forecast = problem.forecast
    weight = factor * problem.risk_aversion / 2
    penalty = (factor * problem.penalty)[:, 0]
    # With one penalty for all assets, one cone holds all the trades.
    uniform = not penalty.requires_grad and bool((penalty == penalty[:, :1]).all())
    values = {
        "forecast": factor * (forecast - forecast.detach().amax(-1, keepdim=True)),
        "holdings": problem.holdings[:, None],
        "penalty": penalty[:, 0] if uniform else penalty,
    }
    if not isinstance(covariance, Tensor):
        specific = (weight * covariance.specific[:, None] + ridge).sqrt()
        return values | {"specific": specific, "root 0": (weight + 1e-300).sqrt() * covariance.loadings}
    identity = torch.eye(forecast.shape[-1], dtype=weight.dtype, device=weight.device)
    roots = torch.linalg.cholesky(weight[..., None] * covariance + ridge[..., None] * identity)
    return values | {f"root {k}": root for k, root in enumerate(roots.unbind(1))}


def _turnover(
    cp: ModuleType, spec: ProblemSpec, trades: "Expression", penalty: "Parameter"
) -> tuple["Expression | float", list["Constraint"]]:
    """The cost and its constraints, from the cost's conic form."""
    conic = spec.cost.conic_form
    total = 0
    constraints = []
    if conic.square:
        squares = cp.hstack([cp.sum_squares(column) for column in trades.T]) if penalty.ndim else cp.sum_squares(trades)
        total += conic.square * cp.sum(cp.multiply(penalty, squares))
    if conic.rows:
        bound = cp.Variable(trades.shape)
        rows = [cp.vec(a * bound + b * trades + c, order="C") for a, b, c in conic.rows]
        constraints = (
            [cp.SOC(rows[0], cp.vstack(rows[1:]), axis=0)] if conic.second_order else [row >= 0 for row in rows]
        )
        total += cp.sum(cp.multiply(penalty, cp.sum(bound, axis=0)))
    return total, constraints


def _state(cp: ModuleType, spec: ProblemSpec, parameters: dict[str, "Parameter"]) -> Stated:
    h = spec.horizon
    n = spec.n_assets
    region = spec.region
    # `start` copies the holdings, because DPP allows no parameter inside a term that another multiplies.
    weights = cp.Variable((h, n))
    start = cp.Variable((1, n))
    roots = [value for name, value in parameters.items() if name.startswith("root")]
    risk = cp.sum_squares(
        weights @ roots[0] if len(roots) == 1 else cp.hstack([weights[k] @ root for k, root in enumerate(roots)])
    )
    if "specific" in parameters:
        risk += cp.sum_squares(cp.multiply(cp.vstack([parameters["specific"]] * h), weights))
    cost, constraints = _turnover(cp, spec, cp.diff(cp.vstack([start, weights]), axis=0), parameters["penalty"])
    for sign, bound in ((1, region.lower), (-1, region.upper)):
        bounded = np.flatnonzero(np.isfinite(bound))
        if bounded.size:
            constraints.append(sign * weights[:, bounded] >= np.tile(sign * bound[bounded], (h, 1)))
    constraints += [cp.sum(weights, axis=1) == spec.budget, start == parameters["holdings"]]
    objective = cp.Minimize(risk - cp.sum(cp.multiply(parameters["forecast"], weights)) + cost)
    return cp.Problem(objective, constraints), list(parameters.values()), [weights]


def model_of(problem: PortfolioBatch, objective_scale: float) -> Model:
    spec = problem.spec
    values = _parameter_values(problem, objective_scale)
    shapes = {name: value.shape[1:] for name, value in values.items()}

    def build(cp: ModuleType) -> Stated:
        # A penalty multiplies a convex term, so cvxpy must know its sign.
        parameters = {name: cp.Parameter(shape, nonneg=name == "penalty") for name, shape in shapes.items()}
        return _state(cp, spec, parameters)

    return Model((spec, *shapes.items()), list(values.values()), build, len(problem.forecast), tightening=_TIGHTENING)
