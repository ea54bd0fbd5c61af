"""Clarabel, an interior-point conic solver."""

import numpy as np

from ...problems.standard import CONE_SIZE, Instance
from ..backend import Backend
from ..tolerances import interior_point_tolerances
from .pool import Answer, ProgramSolver


def tuned_settings(tol: float, well_scaled: bool) -> dict[str, float | str]:
    return interior_point_tolerances(tol) | {
        "max_threads": 1,  # the batch is what runs in parallel
        "direct_solve_method": "qdldl",  # two to three times faster than the default at N=100
        "iterative_refinement_enable": not well_scaled,
    }


class Clarabel(ProgramSolver):
    backend = Backend("clarabel", "clarabel")
    takes_cones = True

    def solve(self, instance: Instance) -> Answer:
        clarabel, structure, equalities = self.backend.load(), self.structure, len(instance.b)
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, **tuned_settings(self.tol, structure.staged)}.items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(structure.linear_rows)]
        cones += [clarabel.SecondOrderConeT(CONE_SIZE)] * structure.cones
        rows, limits = structure.constraints.csc(np.append(instance.A, instance.G)), np.append(instance.b, instance.h)
        result = clarabel.DefaultSolver(
            structure.upper_triangle(instance.P), instance.q, rows, limits, cones, settings
        ).solve()
        y, z = np.split(np.array(result.z), [equalities])
        return Answer(np.array(result.x), y, z, result.iterations, str(result.status) in ("Solved", "AlmostSolved"))
