"""The forward solve of a QP by OSQP, an ADMM solver."""

from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..errors import import_backend
from ..parts import Solution
from .form import Form
from .pool import Answer, solve_each


def run_osqp(
    tol: float,
    hessian: sparse.csc_matrix,
    linear: np.ndarray,
    constraints: sparse.csc_matrix,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Any:
    """Minimise x'Px / 2 + q'x subject to lower <= Ax <= upper. `hessian` is P's upper triangle."""
    # Naming the algebra spares a search for CUDA and MKL builds on every call.
    solver = import_backend("osqp").OSQP(algebra="builtin")
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": 50_000, "polishing": True, "verbose": False}
    solver.setup(hessian, linear, constraints, lower, upper, **settings)
    return solver.solve(raise_error=False)


def _solve_one(form: Form, tol: float, values: np.ndarray, linear: np.ndarray, limits: np.ndarray) -> Answer:
    lower = limits.copy()
    lower[form.bound_rows] = -np.inf
    result = run_osqp(tol, form.matrix(values), linear, form.constraints, lower, limits)
    return Answer(result.x, result.y[form.bound_rows], result.info.iter, result.info.status == "solved")


def solve(spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None) -> tuple[Solution, SolveInfo]:
    return solve_each("osqp", _solve_one, spec, tol, problem)
