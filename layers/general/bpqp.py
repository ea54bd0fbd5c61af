"""The backward pass of BPQP (Pan et al., 2024), reimplemented: the gradient is the solution of a QP,

    minimise u'Gu / 2 - v'u  subject to  each stage of u summing to zero, and u = 0 on the active bounds,

with G the Hessian at the solution and v the cotangent. OSQP solves it.
"""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio import objective
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..parts import Solution
from .form import objective_factor
from .osqp_solver import run_osqp
from .pool import in_parallel


def _hessian_on_support(risk: np.ndarray, curvature: np.ndarray, support: np.ndarray) -> sparse.csc_matrix:
    """The upper triangle of G over the supported entries, in row-major order."""
    stage, asset = np.nonzero(support)
    position = np.cumsum(support).reshape(support.shape) - 1
    entries = np.arange(len(stage))
    stage_start = np.searchsorted(stage, stage)
    above = entries - stage_start + 1  # a column's entries within its stage's block
    columns = np.repeat(entries, above)
    rows = np.arange(len(columns)) - np.repeat(np.cumsum(above) - above - stage_start, above)
    values = risk[np.minimum(stage[columns], len(risk) - 1), asset[rows], asset[columns]]
    own = curvature.copy()
    own[:-1] += curvature[1:]
    values[rows == columns] += own[support]
    linked = support[:-1] & support[1:]
    rows, columns = np.append(rows, position[:-1][linked]), np.append(columns, position[1:][linked])
    return sparse.csc_matrix((np.append(values, -curvature[1:][linked]), (rows, columns)), shape=(len(stage),) * 2)


def solve(
    spec: ProblemSpec, tol: float, problem: Problem, solution: Solution, cotangent: Tensor
) -> tuple[Tensor, SolveInfo]:
    factor = objective_factor(spec, problem.covariance)[:, :, None]
    curvature = objective.turnover_curvature(spec, objective.trades(solution.weights, problem.holdings))
    size = cotangent.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    risks, curvatures, supports, pulls = (
        tensor.cpu().numpy()
        for tensor in (
            spec.risk_aversion * factor[..., None] * problem.covariance,
            factor * curvature,
            solution.support,
            cotangent / size,
        )
    )
    adjoint, zeros = np.zeros(cotangent.shape), np.zeros(spec.horizon)

    def solve_one(b: int) -> tuple[int, float, bool]:
        # Entries on active bounds are left out rather than constrained: the same QP, and far smaller.
        support = supports[b]
        stage = np.nonzero(support)[0]
        budgets = sparse.csc_matrix(
            (np.ones(len(stage)), stage, np.arange(len(stage) + 1)), shape=(spec.horizon, len(stage))
        )
        hessian = _hessian_on_support(risks[b], curvatures[b], support)
        result = run_osqp(tol, hessian, -pulls[b][support], budgets, zeros, zeros)
        adjoint[b][support] = result.x
        return (
            result.info.iter,
            max(result.info.prim_res, result.info.dual_res),
            result.info.status == "solved",
        )

    report = [torch.tensor(column) for column in zip(*in_parallel(solve_one, len(adjoint)), strict=True)]
    return torch.from_numpy(adjoint).to(cotangent) * factor * size, SolveInfo("osqp", *report)
