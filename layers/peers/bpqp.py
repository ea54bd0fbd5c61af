"""BPQP (Pan et al., 2024), reimplemented. The gradient is the solution of a second QP, which OSQP solves:

    minimise u'Gu / 2 - v'u  subject to the active constraints, made homogeneous,

with G the Hessian and v the cotangent. Variables on active bounds are left out: the same QP, and far smaller.
"""

import numpy as np
from scipy import sparse

from ...problems import ProblemSpec
from ...problems.specs import Spec
from ...problems.standard import Instance, Matrix, Structure
from ..general.active_set import ActiveSetLayer
from ..interface.base import BaseLayer
from ..outside.choice import SOLVERS
from ..outside.face import Face
from ..outside.osqp_solver import Osqp, set_up_osqp
from ..outside.pool import Answer, Pool
from ..portfolio.implicit import ImplicitLayer
from . import bpqp_portfolio

_PUBLISHED_TOL = 1e-5
_PUBLISHED_SLACK = 1e-4  # a row with less is active


class Bpqp(ActiveSetLayer):
    polishing = True

    def solve_saddle(self, P: Matrix, C: Matrix, right: np.ndarray, start: np.ndarray) -> np.ndarray:
        top, bottom = np.split(right, [P.shape[0]])
        solver = set_up_osqp(self.tol, sparse.triu(P, format="csc"), -top, C.tocsc(), bottom, bottom, self.polishing)
        result = solver.solve(raise_error=False)
        return np.append(result.x, result.y)


class _Unpolished(Osqp):
    polishing = False


class BpqpAsPublished(Bpqp):
    """The settings of its authors' code: OSQP at 1e-5 without a polish, and active bounds kept as constraints."""

    polishing = False

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, _PUBLISHED_TOL, "osqp")
        self.pool = Pool(_Unpolished)

    def find_face(self, structure: Structure, instance: Instance, answer: Answer) -> Face:
        slack = instance.h - structure.G.csr(instance.G) @ answer.x
        return Face(structure, instance, slack < _PUBLISHED_SLACK, eliminate=False)


def build(spec: Spec, tol: float, solver: str | None = None, defaults: bool = False) -> BaseLayer:
    if defaults:
        return BpqpAsPublished(spec)
    if not isinstance(spec, ProblemSpec):
        return Bpqp(spec, tol, solver or "piqp")
    # A penalty may come with the call, so the solver must suit the named cost even if the spec has no penalty.
    solver = solver or ("piqp" if spec.penalised.is_quadratic else "conic")
    layer = ImplicitLayer(spec, tol, solver=solver, adjoint=bpqp_portfolio.solve, strict=False)
    layer.is_general = solver in SOLVERS
    return layer
