"""Forward solvers for portfolios, by name: our two engines, and any general solver through standard form."""

import torch
from torch import Tensor

from ...problems.portfolio.form import SCALED_SLOPE, form_of, objective_factor, to_program
from ...problems.portfolio.inputs import PortfolioBatch
from ...problems.portfolio.objective import residual, trades, turnover_curvature, with_next
from ...problems.portfolio.problem import PortfolioProblem
from ...problems.portfolio.spec import ProblemSpec
from ..interface.base import SolveInfo, checked_info
from ..outside.choice import SOLVERS, make_pool
from ..outside.pool import Pool, stacked
from .compiled import engine as compiled
from .parts import Solution, Solver, hold_ties
from .tensor import forward as tensor_forward

OWN_SOLVERS: dict[str, Solver] = {"structured": compiled.solve, "torch": tensor_forward.solve}
_CHUNK_ENTRIES = 2**24


class ThroughStandardForm:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.checks_answers = True

    def __call__(self, tol: float, problem: PortfolioBatch, warm_start: Tensor | None) -> tuple[Solution, SolveInfo]:
        form = form_of(problem)
        answers = []
        chunk = torch.get_num_threads() * max(1, _CHUNK_ENTRIES // len(form.structure.P))
        for start in range(0, len(problem.forecast), chunk):
            answers += self.pool.solve(tol, to_program(problem.take(slice(start, start + chunk))).arrays())
        weights = form.weights(torch.from_numpy(stacked(answers, "x"))).contiguous()
        (lower, upper) = problem.bounds()
        floors, caps, costs = form.multipliers(torch.from_numpy(stacked(answers, "z")))
        # A bound is slack if its distance outweighs its multiplier, the two being made comparable by the curvature.
        stiffness = SCALED_SLOPE + objective_factor(problem) * with_next(turnover_curvature(problem, weights))
        support = ((weights - lower) * stiffness > floors) & ((upper - weights) * stiffness > caps) & (lower < upper)
        if problem.spec.cost.has_kink:
            tied = (trades(weights, problem.holdings).abs() * SCALED_SLOPE < costs.amin(-1)) & (problem.penalty > 0)
            weights = hold_ties(weights, tied, problem.holdings)
        residuals = residual(problem, weights) if self.checks_answers else weights.new_zeros(len(weights))
        info = checked_info(tol, residuals, self.pool.name, torch.from_numpy(stacked(answers, "iterations")))
        info.converged.logical_and_(torch.from_numpy(stacked(answers, "solved")))
        return Solution(weights, support), info


def find_solver(name: str, spec: ProblemSpec) -> Solver:
    if name not in (*OWN_SOLVERS, *SOLVERS):
        raise ValueError(f"solver must be one of {', '.join((*OWN_SOLVERS, *SOLVERS))}, got {name!r}")
    if name == "structured":
        compiled.require_kernel(spec)
    return OWN_SOLVERS.get(name) or ThroughStandardForm(make_pool(name, PortfolioProblem(spec).outline))
