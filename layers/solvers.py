"""Forward solvers by name, and the choice between the two engines of the structured method."""

from torch import Tensor

from ..problems import ProblemSpec
from ..problems.portfolio.inputs import Problem
from .base import SolveInfo
from .compiled import engine as compiled
from .errors import LayerUnavailableError
from .general import clarabel_solver, mosek_solver, osqp_solver
from .parts import Solution, Solver
from .tensor import adjoint as tensor_adjoint
from .tensor import forward as tensor_forward

SOLVERS = ("structured", "torch", "conic", "clarabel", "mosek", "osqp")
ON_DEVICE = ("structured", "torch")


def solve_structured(
    spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None
) -> tuple[Solution, SolveInfo]:
    solve = compiled.solve if problem.forecast.is_cpu else tensor_forward.solve
    return solve(spec, tol, problem, warm_start)


def structured_adjoint(
    spec: ProblemSpec,
    tol: float,
    problem: Problem,
    solution: Solution,
    cotangent: Tensor,
    *,
    direct: bool,
    force_torch: bool,
) -> tuple[Tensor, SolveInfo]:
    """By a Riccati sweep if `direct`, else by conjugate gradients on the fixed-point equation."""
    solve = compiled.adjoint if cotangent.is_cpu and not force_torch else tensor_adjoint.solve
    return solve(spec, tol, problem, solution, cotangent, direct)


def find_solver(name: str, spec: ProblemSpec) -> Solver:
    if name not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, got {name!r}")
    if name == "conic":
        name = "clarabel" if mosek_solver.why_unavailable() else "mosek"
    if name == "mosek" and (reason := mosek_solver.why_unavailable()):
        raise LayerUnavailableError(f"{reason}; solver='clarabel' needs no licence")
    if name == "osqp" and not spec.is_quadratic:
        raise LayerUnavailableError("OSQP solves only QPs, so it needs turnover='quadratic'")
    return {
        "structured": solve_structured,
        "torch": tensor_forward.solve,
        "clarabel": clarabel_solver.solve,
        "mosek": mosek_solver.solve,
        "osqp": osqp_solver.solve,
    }[name]
