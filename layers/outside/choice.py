"""Chooses a solver of standard form by its name."""

from ...problems.problem import Outline
from ..interface.errors import LayerUnavailableError, require_cones
from .clarabel_solver import Clarabel
from .mosek_solver import Mosek, why_unavailable
from .osqp_solver import Osqp
from .piqp_solver import Piqp
from .pool import Pool, ProgramSolver

SOLVERS: dict[str, type[ProgramSolver]] = {
    "conic": Mosek,
    "clarabel": Clarabel,
    "mosek": Mosek,
    "osqp": Osqp,
    "piqp": Piqp,
}


def make_pool(name: str, outline: Outline) -> Pool:
    """`conic` is MOSEK where it has a licence, and else Clarabel."""
    if name not in SOLVERS:
        raise LayerUnavailableError(f"on a general QP, solver must be one of {', '.join(SOLVERS)}, got {name!r}")
    if name == "mosek" and why_unavailable():
        raise LayerUnavailableError(f"{why_unavailable()}; solver='clarabel' needs no licence")
    solver = Clarabel if name == "conic" and why_unavailable() else SOLVERS[name]
    solver.backend.load()
    require_cones(outline.cones, solver.takes_cones, outline.as_qp, who=solver.backend.module)
    return Pool(solver)
