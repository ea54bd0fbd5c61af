"""The forward solve by Clarabel, an interior-point conic solver."""

import numpy as np
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..errors import import_backend
from ..parts import Solution
from .form import Form, interior_point_tolerances
from .pool import Answer, solve_each


def _solve_one(form: Form, tol: float, values: np.ndarray, linear: np.ndarray, limits: np.ndarray) -> Answer:
    clarabel = import_backend("clarabel")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # the batch is what runs in parallel
    settings.direct_solve_method = "qdldl"  # two to three times faster than the default at N=100
    for name, value in interior_point_tolerances(tol).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(form.spec.horizon), clarabel.NonnegativeConeT(form.n_weights)]
    if not form.spec.is_quadratic:
        cones += [clarabel.SecondOrderConeT(3)] * form.n_weights
    result = clarabel.DefaultSolver(form.matrix(values), linear, form.constraints, limits, cones, settings).solve()
    solved = str(result.status) in ("Solved", "AlmostSolved")
    return Answer(np.array(result.x), np.array(result.z)[form.bound_rows], result.iterations, solved)


def solve(spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None) -> tuple[Solution, SolveInfo]:
    return solve_each("clarabel", _solve_one, spec, tol, problem)
