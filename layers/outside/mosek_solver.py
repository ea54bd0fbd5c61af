"""MOSEK, the paper's solver. It needs a licence."""

import functools
from typing import Any

import numpy as np
import torch

from ...problems.cones import SECOND_ORDER
from ...problems.standard import Instance
from ..interface.backend import Backend
from ..interface.errors import LayerUnavailableError, SolveStatus
from ..interface.tolerances import interior_point_tolerances
from .pool import Answer, ProgramSolver
from .roots import Roots

Task = Any  # MOSEK's, which may not be installed


@functools.cache
def why_unavailable() -> str | None:
    """None if MOSEK is installed and licensed. Its base feature, PTS, covers only linear problems."""
    try:
        mosek = Mosek.backend.load()
    except LayerUnavailableError as error:
        return str(error)
    try:
        with mosek.Env() as environment:
            for feature in (mosek.feature.pts, mosek.feature.pton):
                environment.checkoutlicense(feature)
    except mosek.Error as error:
        return f"MOSEK found no licence ({error.errno}); set MOSEKLM_LICENSE_FILE or add ~/mosek/mosek.lic"
    return None


class Mosek(ProgramSolver):
    backend = Backend("mosek", '".[mosek]"')
    takes_cones = (SECOND_ORDER,)

    @functools.cached_property
    def _roots(self) -> Roots:
        return Roots(self.structure.P)

    def build_task(self, task: Task, instance: Instance) -> None:
        """MOSEK allows no quadratic objective beside cones, so with cones the objective is one too."""
        mosek = self.backend.load()
        keys = mosek.boundkey
        structure = self.structure
        equalities = len(instance.b)
        signs = structure.nonnegative
        variables = structure.variables + 1 if structure.cones else structure.variables
        G = structure.G.csr(instance.G)
        task.appendvars(variables)
        task.putvarboundsliceconst(0, variables, keys.fr, -np.inf, np.inf)
        task.putvarboundlistconst(structure.G.columns[:signs].astype(np.int32), keys.lo, 0.0, np.inf)
        task.putclist(np.arange(variables, dtype=np.int32), np.append(instance.q, 1.0)[:variables])
        for first, rows in ((0, structure.A.csr(instance.A)), (equalities, G[signs : structure.linear_rows])):
            entries = rows.tocoo()
            task.appendcons(rows.shape[0])
            task.putaijlist(first + entries.row, entries.col, entries.data)
        upper = np.append(instance.b, instance.h[signs : structure.linear_rows])
        task.putconboundslice(
            0, len(upper), [keys.fx] * equalities + [keys.up] * (len(upper) - equalities), upper, upper
        )
        task.putobjsense(mosek.objsense.minimize)
        if structure.cones:
            self._add_cones(task, instance)
        else:
            triangle = structure.upper_triangle(instance.P).tocoo()
            task.putqobj(triangle.col, triangle.row, triangle.data)

    def _add_cones(self, task: Task, instance: Instance) -> None:
        """As affine expressions: the cones h - Gx, then the rotated cone (objective, 1, Rx)."""
        structure = self.structure
        conic = (-structure.G.csr(instance.G)[structure.linear_rows :]).tocoo()
        height = conic.shape[0]
        root = self._roots.pattern
        values = self._roots(torch.tensor(instance.P)[None])[0].numpy()
        used, root_rows = np.unique(root.rows, return_inverse=True)
        rows = np.concatenate([conic.row, [height], height + 2 + root_rows]).astype(np.int64)
        columns = np.concatenate([conic.col, [structure.variables], root.columns]).astype(np.int32)
        task.appendafes(height + 2 + len(used))
        task.putafefentrylist(rows, columns, np.concatenate([conic.data, [1.0], values]))
        task.putafegslice(0, height + 2, np.append(instance.h[structure.linear_rows :], [0.0, 1.0]))
        domains = {cone: task.appendquadraticconedomain(cone.rows) for cone in set(structure.blocks)}
        task.appendaccsseq([domains[cone] for cone in structure.blocks], height, 0, None)
        task.appendaccseq(task.appendrquadraticconedomain(len(used) + 2), height, None)

    def set_parameters(self, task: Task) -> None:
        mosek = self.backend.load()
        wanted = interior_point_tolerances(self.tol)
        task.putintparam(mosek.iparam.num_threads, 1)  # the batch is what runs in parallel
        task.putintparam(mosek.iparam.intpnt_basis, mosek.basindtype.never)  # only the interior solution is read
        for optimizer in ("intpnt", "intpnt_qo", "intpnt_co"):  # of linear, quadratic and cone programs
            for measure, source in (("pfeas", "tol_feas"), ("dfeas", "tol_feas"), ("rel_gap", "tol_gap_abs")):
                task.putdouparam(getattr(mosek.dparam, f"{optimizer}_tol_{measure}"), wanted[source])

    def read_answer(self, task: Task, instance: Instance) -> Answer:
        """If there is no solution, MOSEK leaves its certificate in the same vectors."""
        mosek = self.backend.load()
        structure = self.structure
        interior = mosek.soltype.itr
        multipliers = -np.array(task.gety(interior))  # MOSEK's have the other sign
        y, z = np.split(multipliers, [len(instance.b)])
        on_signs = np.array(task.getslx(interior))[structure.G.columns[: structure.nonnegative]]
        conic_rows = len(instance.h) - structure.linear_rows
        on_cones = np.array(task.getaccdotys(interior))[:conic_rows] if structure.cones else []
        status = task.getsolsta(interior)
        no_solution = {
            mosek.solsta.prim_infeas_cer: SolveStatus.INFEASIBLE,
            mosek.solsta.dual_infeas_cer: SolveStatus.UNBOUNDED,
        }
        return Answer(
            np.array(task.getxx(interior))[: structure.variables],
            y,
            np.concatenate([on_signs, z, on_cones]),
            task.getintinf(mosek.iinfitem.intpnt_iter),
            status == mosek.solsta.optimal,
            no_solution.get(status),
        )

    def solve(self, instance: Instance) -> Answer:
        with self.backend.load().Task() as task:
            self.build_task(task, instance)
            self.set_parameters(task)
            task.optimize()
            return self.read_answer(task, instance)
