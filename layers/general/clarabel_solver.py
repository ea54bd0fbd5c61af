"""Clarabel, an interior-point conic solver."""

from typing import Any

import numpy as np

from ...problems.cones import KINDS, clarabel_cones
from ...problems.standard import Instance, Structure
from ..backend import Backend
from ..tolerances import interior_point_tolerances
from .pool import Answer, ProgramSolver

_FAULTS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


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
        self.settings, self.solver = self.backend.load().DefaultSettings(), None
        for name, value in {"verbose": False, **tuned_settings(tol, structure.staged), **changes}.items():
            setattr(self.settings, name, value)

    def solve(self, instance: Instance) -> Answer:
        clarabel, structure, equalities = self.backend.load(), self.structure, len(instance.b)
        P, rows = structure.upper_triangle(instance.P), structure.constraints.csc(np.append(instance.A, instance.G))
        limits = np.append(instance.b, instance.h)
        if self.solver is not None and self.solver.is_data_update_allowed():
            self.solver.update(P=P.data.tolist(), q=instance.q.tolist(), A=rows.data.tolist(), b=limits.tolist())
        else:
            cones = clarabel_cones(clarabel, equalities, structure.linear_rows, structure.blocks)
            self.solver = clarabel.DefaultSolver(P, instance.q, rows, limits, cones, self.settings)
        result = self.solver.solve()
        y, z = np.split(np.array(result.z), [equalities])
        status = str(result.status)
        return Answer(np.array(result.x), y, z, result.iterations, status.endswith("Solved"), _FAULTS.get(status, ""))
