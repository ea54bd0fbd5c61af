"""CvxpyLayer, on a DPP problem that is compiled once."""

from typing import Any

import torch
from torch import Tensor

from ...problems.general import Model
from ..backend import Backend
from ..general.clarabel_solver import tuned_settings
from ..qp_layer import Spec, require_dense_memory
from .peer import ModelPeer

_MANY_PARAMETERS = 1000  # entries; cvxpy's default backend then takes memory in proportion to their square


class CvxpyLayersLayer(ModelPeer):
    """`solver` is "scs" or "clarabel"; `mode` is diffcp's way to differentiate: "lsqr", "lsmr" or "dense"."""

    backend = Backend("cvxpylayers.torch", "cvxpylayers")

    def __init__(
        self, spec: Spec, tol: float = 1e-6, solver: str = "scs", mode: str = "lsqr", defaults: bool = False
    ) -> None:
        if solver not in ("scs", "clarabel"):
            raise ValueError(f"solver must be scs or clarabel for cvxpylayers, got {solver!r}")
        if mode not in ("lsqr", "lsmr", "dense"):
            raise ValueError(f"mode must be lsqr, lsmr or dense, got {mode!r}")
        self.solver, self.mode = ("scs", "lsqr") if defaults else (solver, mode)
        super().__init__(spec, tol, defaults)

    def _require_memory(self, variables: int, constraints: int, members: int) -> None:
        if self.mode == "dense":
            require_dense_memory("cvxpylayers in dense mode", (2 * members + 4) * (2 * variables + constraints) ** 2)

    def compile(self, model: Model, stated: Any) -> Any:
        backend = "COO" if sum(parameter.size for parameter in stated[1]) >= _MANY_PARAMETERS else None
        return self.library.CvxpyLayer(*stated, gp=model.geometric, canon_backend=backend)

    def call(self, layer: Any, model: Model) -> Any:
        threads = torch.get_num_threads()
        settings: dict[str, Any] = {"n_jobs_forward": threads}
        if torch.is_grad_enabled() and any(value.requires_grad for value in model.values):
            settings |= {"mode": self.mode, "n_jobs_backward": threads}  # otherwise diffcp hands these to the solver
        if self.solver == "scs":
            settings |= self.tuned(solve_method="SCS", eps=self.tol)
        else:
            settings |= {"solve_method": "Clarabel", **tuned_settings(self.tol, well_scaled=False)}
        return layer(*model.values, solver_args=settings)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"{self.solver}+{self.mode}", None
