"""Moreau, through `moreau.torch`."""

import os
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ...problems.cones import EXPONENTIAL, KINDS, POWER, SECOND_ORDER, SEMIDEFINITE
from ...problems.problem import Outline
from ...problems.specs import Spec
from ...problems.standard import Program, Structure
from ..interface.backend import Backend
from ..interface.devices import DeviceMemory
from ..interface.tolerances import interior_point_tolerances
from .peer import Peer


def load_moreau() -> ModuleType:
    # Its pool is Rayon's, which reads this once, when it starts.
    os.environ.setdefault("RAYON_NUM_THREADS", str(torch.get_num_threads()))
    return Backend("moreau", '".[moreau]"').load()


def moreau_has_cuda() -> bool:
    return load_moreau().device_available("cuda")


def direct_method(outline: Outline, device: str) -> str:
    """Moreau's linear solver. On the CPU each takes one thread, since the batch runs in parallel."""
    if device != "cpu":
        return "auto"
    return "qdldl" if outline.is_staged else "faer-1t"  # a chain of stages has no large blocks for faer to gain on


def _matrices(program: Program) -> list[Tensor]:
    """P, A and G. If the batch shares them all, they lose their batch axis, and Moreau sets them up only once."""
    matrices = [program.P, program.A, program.G]
    are_shared = all(matrix.stride(0) == 0 or not matrix.numel() for matrix in matrices)
    are_fixed = not set("PAG") & set(program.structure.varying)
    return [matrix[0] for matrix in matrices] if are_shared or are_fixed else matrices


class MoreauLayer(Peer):
    """`solver` is Moreau's algorithm: "ipm", "active_set" or "auto". By default, dense QPs get "auto"."""

    backend = Backend("moreau.torch", '".[moreau]"')
    sparse = True
    takes_cones = KINDS
    takes_warm_start = True

    def __init__(
        self,
        spec: Spec,
        tol: float = 1e-6,
        solver: str | None = None,
        defaults: bool = False,
        objective_scale: float = 1.0,
    ) -> None:
        if solver not in (None, "ipm", "active_set", "auto"):
            raise ValueError(f"solver must be ipm, active_set or auto for moreau, got {solver!r}")
        super().__init__(spec, tol, defaults, objective_scale)
        if defaults:
            solver = "auto"
        self.solver = solver or ("auto" if self._outline.is_dense else "ipm")
        self.solves_on_host = not moreau_has_cuda()
        self._iterations: Tensor | None = None
        self._start: Tensor | None = None
        self._answer: list[Tensor] = []

    def device_memory(self, device: torch.device) -> DeviceMemory | None:
        """Moreau's own allocator keeps no count."""
        return super().device_memory(device) if self.solves_on_host else None

    def _signs(self, structure: Structure) -> int:
        """How many rows become a direct cone, which needs no slack variable."""
        return structure.nonnegative if self.solver == "ipm" else 0

    def _compile(self, structure: Structure, members: int, device: str) -> object:
        moreau = load_moreau()
        signs = self._signs(structure)
        direct = [moreau.DirectConeSpec(kind="nonneg", indices=structure.G.columns[:signs].tolist())] if signs else []
        cones = moreau.Cones(
            num_zero_cones=structure.A.shape[0],
            num_nonneg_cones=structure.linear_rows - signs,
            so_cone_dims=[cone.rows for cone in structure.blocks if cone.kind == SECOND_ORDER],
            psd_dims=[cone.order for cone in structure.blocks if cone.kind == SEMIDEFINITE],
            num_exp_cones=sum(cone.kind == EXPONENTIAL for cone in structure.blocks),
            power_alphas=[cone.exponent for cone in structure.blocks if cone.kind == POWER],
            dir_cones=direct,
        )
        method = direct_method(self._outline, device)
        tolerances = moreau.IPMSettings(direct_solve_method=method, **interior_point_tolerances(self.tol))
        active_set = moreau.ActiveSetSettings(primal_tol=self.tol)
        tuned = self.tuned(solver=self.solver, ipm_settings=tolerances, active_set_settings=active_set)
        settings = moreau.Settings(device=device, batch_size=members, enable_grad=True, **tuned)
        rows = structure.A.above(structure.G.keep_rows(np.arange(structure.G.shape[0]) >= signs)[0])
        indices = map(torch.from_numpy, (structure.P.row_starts, structure.P.columns, rows.row_starts, rows.columns))
        return self.library.Solver(*rows.shape[::-1], *indices, cones, settings)

    def solve_program(self, program: Program) -> Tensor:
        key = (program.structure, len(program.q), program.q.device.type)
        signs = self._signs(program.structure)
        if key not in self._compiled:
            self._compiled[key] = self._compile(*key)
        solver = self._compiled[key]
        P, A, G = _matrices(program)
        rows = torch.cat([A, G[..., signs:]], -1)
        limits = torch.cat([program.b, program.h[:, signs:]], 1)
        warm_start = self._warm_start(program.q.shape[1], limits.shape[1])
        solution = solver.solve(P.contiguous(), rows, program.q.contiguous(), limits, warm_start=warm_start)
        with self._untimed(limits.device):
            parts = [solution.x, solution.z, solution.s, *([solution.z_x] if signs else [])]
            self._answer = [part.detach().view(len(limits), -1) for part in parts]
            self._iterations = torch.as_tensor(solver.info.iterations).reshape(-1)
        return solution.x.reshape(program.q.shape)

    def _warm_start(self, variables: int, rows: int) -> object:
        if self._start is None or not self._start.isfinite().all():
            return None
        x, z, s, of_signs = np.split(self._start.numpy(force=True), np.cumsum([variables, rows, rows]), axis=1)
        return load_moreau().BatchedWarmStart(x, z, s, of_signs if of_signs.size else None)

    def start_from(self, state: Tensor | None) -> None:
        self._start = state

    def last_state(self) -> Tensor:
        return torch.cat(self._answer, 1)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"moreau-{self.solver}", self._iterations
