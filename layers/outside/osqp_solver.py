"""OSQP, an ADMM solver."""

from typing import Any

import numpy as np

from ...problems.standard import Instance, Matrix, Structure
from ..interface.backend import Backend
from .pool import Answer, ProgramSolver


def set_up_osqp(
    tol: float, upper: Matrix, q: np.ndarray, rows: Matrix, low: np.ndarray, high: np.ndarray, polishing: bool = True
) -> Any:
    """For: minimise x'Px / 2 + q'x subject to low <= rows @ x <= high. `upper` is P's upper triangle."""
    # Naming the algebra spares a search for CUDA and MKL builds on every call.
    solver = Osqp.backend.load().OSQP(algebra="builtin")
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": 50_000, "polishing": polishing}
    solver.setup(upper, q, rows, low, high, verbose=False, warm_starting=False, **settings)
    return solver


class Osqp(ProgramSolver):
    backend = Backend("osqp", "osqp")
    polishing = True

    def __init__(self, structure: Structure, tol: float) -> None:
        super().__init__(structure, tol)
        self.solver = None

    def solve(self, instance: Instance) -> Answer:
        structure = self.structure
        upper = structure.upper_triangle(instance.P)
        rows = structure.constraints.csc(np.append(instance.A, instance.G))
        low = np.append(instance.b, np.full(len(instance.h), -np.inf))
        high = np.append(instance.b, instance.h)
        if self.solver is None:
            self.solver = set_up_osqp(self.tol, upper, instance.q, rows, low, high, self.polishing)
        else:
            # Its step size stays as it has adapted: setting that back would factorise a second time.
            matrices = {"Px": upper.data, "Ax": rows.data} if {"P", "G", "A"} & set(structure.varying) else {}
            self.solver.update(q=instance.q, l=low, u=high, **matrices)
        result = self.solver.solve(raise_error=False)
        y, z = np.split(np.array(result.y), [len(instance.b)])
        return Answer(np.array(result.x), y, z, result.info.iter, result.info.status == "solved")
