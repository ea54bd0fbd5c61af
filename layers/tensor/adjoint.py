"""The adjoint on the support: by conjugate gradients (see `compiled.conjugate`) or by a Riccati sweep."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio import objective
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..parts import Solution
from ..tolerances import ADJOINT_RESIDUAL_PER_TOL, DAMPING
from . import riccati

_STEPS_BETWEEN_SYNCS = 16


class Conjugate(NamedTuple):
    adjoint: Tensor
    residual: Tensor  # relative, (B, 1, 1)
    steps: Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def conjugate_steps(
    spec: ProblemSpec, tol: float, problem: Problem, solution: Solution, cotangent: Tensor
) -> Iterator[Conjugate]:
    """The iterates, without end. A member stops moving once its relative residual is below `tol`."""
    covariance = problem.covariance
    curvature = objective.turnover_curvature(spec, objective.trades(solution.weights, problem.holdings))
    damping = DAMPING * objective.slope_scale(spec, covariance)
    diagonal = spec.risk_aversion * covariance.diagonal(dim1=-2, dim2=-1) + objective.with_next(curvature)
    metric = solution.support / (diagonal + damping)
    share = metric / metric.sum(-1, keepdim=True)

    def centre(residual: Tensor) -> Tensor:
        return residual - (share * residual).sum(-1, keepdim=True)

    size = cotangent.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    residual = centre(riccati.less_anchor(cotangent, solution.weights) / size)
    direction, adjoint = metric * residual, torch.zeros_like(residual)
    norm = _dot(residual, direction)
    initial, steps = norm.clamp(min=1e-300), torch.zeros_like(norm, dtype=torch.long)
    while True:
        running = norm > tol**2 * initial
        product = objective.hessian_product(spec, covariance, curvature, direction) + damping * direction
        length = torch.where(running, norm / _dot(direction, product), 0.0)
        adjoint, residual = adjoint + length * direction, centre(residual - length * product)
        previous, norm, steps = norm, _dot(residual, metric * residual), steps + running
        direction = metric * residual + torch.where(running, norm / previous, 0.0) * direction
        yield Conjugate(adjoint * size, (norm / initial).sqrt(), steps)


def direct_step(spec: ProblemSpec, problem: Problem, solution: Solution, cotangent: Tensor) -> Tensor:
    """The adjoint by one factorisation."""
    curvature = objective.turnover_curvature(spec, objective.trades(solution.weights, problem.holdings))
    scale, free = objective.slope_scale(spec, problem.covariance), solution.support.to(cotangent)
    factors = riccati.factor(spec.risk_aversion * problem.covariance, curvature, DAMPING * scale, free, scale)
    return riccati.solve(factors, curvature, free, riccati.less_anchor(cotangent, solution.weights))


def solve(
    spec: ProblemSpec, tol: float, problem: Problem, solution: Solution, cotangent: Tensor, direct: bool
) -> tuple[Tensor, SolveInfo]:
    if direct:
        parts = [
            direct_step(spec, problem.take(at), Solution(solution.weights[at], solution.support[at]), cotangent[at])
            for at in riccati.chunks(spec, len(cotangent))
        ]
        adjoint = torch.cat(parts)
        finite = adjoint.sum((1, 2)).isfinite()
        steps, residual = torch.ones_like(finite, dtype=torch.long), torch.zeros_like(adjoint[:, 0, 0])
        return adjoint, SolveInfo("torch-riccati", steps, residual, finite)
    tol *= ADJOINT_RESIDUAL_PER_TOL
    iterates = conjugate_steps(spec, tol, problem, solution, cotangent)
    state = next(iterates)
    for count in range(10_000 + 200 * spec.horizon * spec.n_assets):
        if count % _STEPS_BETWEEN_SYNCS == 0 and not (state.residual > tol).any():
            break
        state = next(iterates)
    residual = state.residual.flatten()
    return state.adjoint, SolveInfo("torch-conjugate-gradients", state.steps.flatten(), residual, residual <= tol)
