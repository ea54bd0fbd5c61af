"""PIQP, a proximal interior-point solver, with a polish where the active set is in doubt."""

from typing import Any, NamedTuple

import numpy as np

from ...problems.standard import Instance, Structure
from ..interface.backend import Backend
from ..interface.tolerances import interior_point_tolerances
from .face import polish
from .pool import Answer, ProgramSolver


class _Bounds(NamedTuple):
    """Rows of G that bound one variable each, on one side."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Piqp(ProgramSolver):
    backend = Backend("piqp", "piqp")
    releases_lock = False

    def __init__(self, structure: Structure, tol: float) -> None:
        super().__init__(structure, tol)
        self.single = np.flatnonzero(np.diff(structure.G.row_starts) == 1)
        self.signs = np.full(1, np.nan)

    def _prepare(self, signs: np.ndarray) -> None:
        """Rows with one entry become PIQP's bounds, which cost it almost nothing. It takes one for each side."""
        piqp = self.backend.load()
        structure = self.structure
        G = structure.G
        self.signs = signs
        self.bounds = []
        self.general = np.ones(G.shape[0], bool)
        for side in (-1, 1):
            rows = self.single[signs == side]
            columns, firsts = np.unique(G.columns[G.row_starts[rows]], return_index=True)
            self.bounds.append(_Bounds(rows[firsts], columns, G.row_starts[rows[firsts]]))
            self.general[rows[firsts]] = False
        self.pattern, self.entries = G.keep_rows(self.general)
        self.solver: Any = piqp.DenseSolver() if structure.is_dense else piqp.SparseSolver()
        self.is_set_up = False
        self._configure(self.solver.settings)

    def _configure(self, settings: Any) -> None:
        structure = self.structure
        # Its dense stage blocks gain 3x on `quadratic` at N=100, but lose as much where rows add variables to a stage.
        if structure.staged and not structure.is_dense and not self.general.any():
            settings.kkt_solver = self.backend.load().KKTSolver.sparse_multistage
        wanted = interior_point_tolerances(self.tol)
        settings.eps_abs = wanted["tol_feas"]
        settings.eps_rel = wanted["tol_gap_abs"]
        settings.eps_duality_gap_abs = wanted["tol_gap_abs"]
        settings.eps_duality_gap_rel = wanted["tol_gap_rel"]

    def _load(self, instance: Instance) -> None:
        structure = self.structure
        lower = np.full(structure.variables, -np.inf)
        upper = np.full(structure.variables, np.inf)
        for limits, (rows, columns, entries) in zip((lower, upper), self.bounds, strict=True):
            limits[columns] = instance.h[rows] / instance.G[entries]
        makers = {
            "P": lambda: structure.upper_triangle(instance.P),
            "A": lambda: structure.A.csc(instance.A),
            "G": lambda: self.pattern.csc(instance.G[self.entries]),
        }
        matrices = {name: make() for name, make in makers.items() if name in structure.varying or not self.is_set_up}
        if structure.is_dense:
            matrices = {name: matrix.toarray("F") for name, matrix in matrices.items()}
        load = self.solver.update if self.is_set_up else self.solver.setup
        load(c=instance.q, b=instance.b, h_u=instance.h[self.general], x_l=lower, x_u=upper, **matrices)
        self.is_set_up = True

    def solve(self, instance: Instance) -> Answer:
        return polish(self.structure, instance, *self.follow_path(instance))

    def follow_path(self, instance: Instance) -> tuple[Answer, np.ndarray]:
        """PIQP's own answer, and the slack of each row of G."""
        signs = np.sign(instance.G[self.structure.G.row_starts[self.single]])
        if not np.array_equal(signs, self.signs):
            self._prepare(signs)
        self._load(instance)
        solved = self.solver.solve() == self.backend.load().PIQP_SOLVED
        result = self.solver.result
        z, slack = np.empty((2, len(instance.h)))
        z[self.general] = result.z_u
        slack[self.general] = result.s_u
        sides = zip((result.z_bl, result.z_bu), (result.s_bl, result.s_bu), self.bounds, strict=True)
        for duals, slacks, (rows, columns, entries) in sides:
            weights = np.abs(instance.G[entries])
            z[rows] = duals[columns] / weights
            slack[rows] = slacks[columns] * weights
        return Answer(np.array(result.x), np.array(result.y), z, result.info.iter, solved), slack
