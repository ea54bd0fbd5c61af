"""What a layer can be built from, and the problem that each of those stands for."""

from typing import TypeAlias

from .family import Family
from .parametric.cvxpy_problem import CvxpyProblem
from .portfolio.problem import PortfolioProblem
from .portfolio.spec import ProblemSpec
from .problem import Problem

Spec: TypeAlias = ProblemSpec | Family | CvxpyProblem | Problem


def require_spec(spec: object) -> None:
    if not isinstance(spec, Spec):
        raise ValueError(f"spec must be a CvxpyProblem, a ProblemSpec or a family, got {type(spec).__name__}")


def as_problem(spec: Spec) -> Problem:
    require_spec(spec)
    if isinstance(spec, ProblemSpec):
        return PortfolioProblem(spec)
    if isinstance(spec, Family | CvxpyProblem):
        return spec.make_problem()
    return spec
