"""BPQP's backward QP for portfolios, on the weights alone. Written this way, it also serves the cone program."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...problems.portfolio import objective
from ...problems.portfolio.form import objective_factor
from ...problems.portfolio.inputs import PortfolioBatch
from ...problems.standard import Matrix
from ..interface.base import SolveInfo
from ..outside.osqp_solver import set_up_osqp
from ..outside.pool import in_parallel
from ..portfolio.parts import Sensitivity, Solution, tied_trades

_SMALLEST_CALL = 2000  # variables; OSQP's Python wrapper costs more than a smaller QP, so those are solved together


def _risk_entries(
    problem: PortfolioBatch, member: np.ndarray, stage: np.ndarray, i: np.ndarray, j: np.ndarray
) -> np.ndarray:
    if isinstance(problem.covariance, Tensor):
        return problem.covariance.numpy()[member, np.minimum(stage, problem.covariance.shape[1] - 1), i, j]
    loadings, specific = (part.numpy() for part in problem.covariance)
    common = sum(column[member, i] * column[member, j] for column in loadings.transpose(2, 0, 1))
    return common + np.where(i == j, specific[member, i], 0.0)


def _hessian(problem: PortfolioBatch, aversion: np.ndarray, curvature: np.ndarray, support: np.ndarray) -> Matrix:
    """The upper triangle of G over the supported entries of some members, in row-major order."""
    member, stage, asset = np.nonzero(support)
    position = np.cumsum(support).reshape(support.shape) - 1
    entries = np.arange(len(stage))
    block = member * support.shape[1] + stage
    block_start = np.searchsorted(block, block)
    above = entries - block_start + 1  # a column's entries within its stage's block
    columns = np.repeat(entries, above)
    rows = np.arange(len(columns)) - np.repeat(np.cumsum(above) - above - block_start, above)
    values = aversion[member[columns]] * _risk_entries(
        problem, member[columns], stage[columns], asset[rows], asset[columns]
    )
    own = curvature.copy()
    own[:, :-1] += curvature[:, 1:]
    values[rows == columns] += own[support]
    linked = support[:, :-1] & support[:, 1:] & (curvature[:, 1:] != 0)
    rows = np.append(rows, position[:, :-1][linked])
    columns = np.append(columns, position[:, 1:][linked])
    return sparse.csc_matrix((np.append(values, -curvature[:, 1:][linked]), (rows, columns)), shape=(len(stage),) * 2)


class _Runs(NamedTuple):
    """Weights that a kink ties together move as one run. Each field is (B, H, N)."""

    first: Tensor  # the stage at which the weight's run begins
    movable: Tensor
    follows_holdings: Tensor

    @classmethod
    def of(cls, tied: Tensor, support: Tensor) -> "_Runs":
        members, h, n = tied.shape
        stages = torch.arange(1, h + 1)[:, None]
        first = (stages * ~tied).cummax(1).values
        on_bounds = first.new_zeros(members, h + 1, n).scatter_add_(1, first, (~support).long())
        pinned = on_bounds.gather(1, first) > 0
        return cls(first - 1, ~pinned & (first > 0), ~pinned & (first == 0))


class _BackwardQP(NamedTuple):
    """Of some members. Its variables are the free weights, or under a kink the runs."""

    hessian: Matrix
    linear: np.ndarray
    budgets: Matrix
    variable_of: np.ndarray  # for each free weight

    @classmethod
    def of(cls, hessian: Matrix, linear: np.ndarray, free: np.ndarray, first: np.ndarray | None) -> "_BackwardQP":
        members, h, _ = free.shape
        member, stage, asset = np.nonzero(free)
        count = len(stage)
        entries = np.arange(count)
        budgets = sparse.csc_matrix((np.ones(count), member * h + stage, np.arange(count + 1)), (members * h, count))
        if first is None:
            return cls(hessian, linear, budgets, entries)
        run_starts = np.ravel_multi_index((member, first[free], asset), free.shape)
        _, run = np.unique(run_starts, return_inverse=True)
        merge = sparse.csc_matrix((np.ones(count), (entries, run)))
        merged = sparse.triu(merge.T @ (hessian + sparse.triu(hessian, 1).T) @ merge, format="csc")
        return cls(merged, merge.T @ linear, sparse.csc_matrix(budgets @ merge), run)


def solve(
    tol: float, problem: PortfolioBatch, solution: Solution, cotangent: Tensor, start: Tensor | None
) -> Sensitivity:
    members, h, _ = cotangent.shape
    support = solution.support
    base = 0 * cotangent
    rhs = cotangent
    runs = None
    if problem.spec.cost.has_kink:
        runs = _Runs.of(tied_trades(problem, solution.weights), support)
        support = runs.movable
        if start is not None:
            base = runs.follows_holdings * start[:, None]
        rhs = cotangent - objective.times_risk(problem, base)

    factor = objective_factor(problem)
    size = torch.maximum(rhs.abs() * factor, base.abs()).amax((1, 2), keepdim=True).clamp(min=1e-300) / factor
    scaled = (rhs / size).numpy()
    sums = (-base / (size * factor)).sum(-1).numpy()
    aversions = (factor * problem.risk_aversion).flatten().numpy()
    curvatures = (factor * objective.turnover_curvature(problem, solution.weights)).numpy()

    adjoint = np.zeros(cotangent.shape)
    prices = np.zeros((members, h))
    iterations = np.zeros(members, np.int64)
    residuals = np.zeros(members)
    solved = np.ones(members, bool)
    calls = min(members, max(torch.get_num_threads(), int(support.sum()) // _SMALLEST_CALL))
    edges = np.linspace(0, members, calls + 1).astype(int)

    def solve_some(call: int) -> None:
        some = slice(edges[call], edges[call + 1])
        free = support[some].numpy()
        if not free.any():
            return
        hessian = _hessian(problem.take(some), aversions[some], curvatures[some], free)
        qp = _BackwardQP.of(hessian, -scaled[some][free], free, None if runs is None else runs.first[some].numpy())
        level = sums[some].ravel() * free.any(-1).ravel()
        result = set_up_osqp(tol, qp.hessian, qp.linear, qp.budgets, level, level).solve(raise_error=False)
        adjoint[some][free] = result.x[qp.variable_of]
        prices[some] = result.y.reshape(-1, h)
        iterations[some] = result.info.iter
        residuals[some] = max(result.info.prim_res, result.info.dual_res)
        solved[some] = result.info.status == "solved"

    in_parallel(solve_some, calls)
    u = base + torch.from_numpy(adjoint) * factor * size
    info = SolveInfo("osqp", *map(torch.from_numpy, (iterations, residuals, solved)))
    if runs is None:
        return Sensitivity(u, info)
    unbalanced = cotangent - objective.times_risk(problem, u) - torch.from_numpy(prices)[..., None] * size
    return Sensitivity(u, info, (unbalanced * runs.follows_holdings).sum(1))
