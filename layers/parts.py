"""The two parts of our own layers: a forward solver and an adjoint."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..problems import ProblemSpec
from ..problems.portfolio.inputs import Problem
from .base import SolveInfo


@dataclass(frozen=True)
class Solution:
    weights: Tensor  # (B, H, N)
    support: Tensor  # (B, H, N), true where the bound z >= 0 is slack


Solver = Callable[[ProblemSpec, float, Problem, Tensor | None], tuple[Solution, SolveInfo]]
"""(spec, tol, problem, warm start) -> the solution."""

Adjoint = Callable[[ProblemSpec, float, Problem, Solution, Tensor], tuple[Tensor, SolveInfo]]
"""(spec, tol, problem, solution, cotangent v) -> u, the gradient of v'z with respect to the forecast."""
