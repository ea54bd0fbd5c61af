"""Clarabel, an interior-point conic solver."""

from typing import Any

import numpy as np

from ...problems.cones import KINDS, clarabel_cones
from ...problems.standard import Instance, Structure
from ..interface.backend import Backend
from ..interface.errors import SolveStatus
from ..interface.tolerances import interior_point_tolerances
from .pool import Answer, ProgramSolver

_NO_SOLUTION = {"PrimalInfeasible": SolveStatus.INFEASIBLE, "DualInfeasible": SolveStatus.UNBOUNDED}


def tuned_settings(tol: float, well_scaled: bool) -> dict[str, float | str]:
    return interior_point_tolerances(tol) | {
        "max_threads": 1,  # the batch is what runs in parallel
        "direct_solve_method": "qdldl",  # two to three times faster than the default at N=100
        "iterative_refinement_enable": not well_scaled,
    }


class Clarabel(ProgramSolver):
    backend = Backend("clarabel", "clarabel")
    takes_cones = KINDS

    def __init__(self, structure: Structure, tol: float, **changes: Any) -> None:
        super().__init__(structure, tol)
        self.solver = None
        self.settings = self.backend.load().DefaultSettings()
        for name, value in {"verbose": False, **tuned_settings(tol, structure.staged), **changes}.items():
            setattr(self.settings, name, value)

    def _data(self, instance: Instance) -> tuple[Any, ...]:
        structure = self.structure
        rows = structure.constraints.csc(np.append(instance.A, instance.G))
        return structure.upper_triangle(instance.P), instance.q, rows, np.append(instance.b, instance.h)

    def _build(self, instance: Instance) -> Any:
        clarabel = self.backend.load()
        structure = self.structure
        cones = clarabel_cones(clarabel, len(instance.b), structure.linear_rows, structure.blocks)
        return clarabel.DefaultSolver(*self._data(instance), cones, self.settings)

    def set_up(self, first: Instance) -> None:
        """An update keeps the equilibration of this instance, which suits the others only if all are scaled alike."""
        if self.structure.staged or not self.settings.equilibrate_enable:
            self.solver = self._build(first)

    def solve(self, instance: Instance) -> Answer:
        solver = self.solver
        if solver is not None and solver.is_data_update_allowed():
            P, q, rows, limits = self._data(instance)
            solver.update(P=P.data.tolist(), q=q.tolist(), A=rows.data.tolist(), b=limits.tolist())
        else:
            solver = self._build(instance)
        result = solver.solve()
        y, z = np.split(np.array(result.z), [len(instance.b)])
        status = str(result.status)
        no_solution = _NO_SOLUTION.get(status.removeprefix("Almost"))
        return Answer(np.array(result.x), y, z, result.iterations, status.endswith("Solved"), no_solution)
