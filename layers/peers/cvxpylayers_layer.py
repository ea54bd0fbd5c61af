"""CvxpyLayer, on a DPP problem that is compiled once."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...problems.general import Model
from ...problems.standard import PARTS, Pattern, Program
from ..backend import Backend
from ..general.clarabel_solver import tuned_settings
from ..general.roots import Roots
from ..qp_layer import Spec, require_dense_memory
from .peer import Peer

_CVXPY = Backend("cvxpy", "cvxpylayers")


class CvxpyLayersLayer(Peer):
    """`solver` is "scs" or "clarabel"; `mode` is diffcp's way to differentiate: "lsqr", "lsmr" or "dense"."""

    backend = Backend("cvxpylayers.torch", "cvxpylayers")
    sparse = True
    _takes_cones = True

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

    def _solve_model(self, model: Model) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        self._require_memory(self._outline.variables, self._outline.constraints, len(model.values[0]))
        if model.key not in self._compiled:
            self._compiled[model.key] = self.library.CvxpyLayer(*model.build(_CVXPY.load()))
        threads = torch.get_num_threads()
        settings: dict[str, Any] = {"n_jobs_forward": threads}
        if torch.is_grad_enabled() and any(value.requires_grad for value in model.values):
            settings |= {"mode": self.mode, "n_jobs_backward": threads}  # otherwise diffcp hands these to the solver
        if self.solver == "scs":
            settings |= self.tuned(solve_method="SCS", eps=self.tol)
        else:
            settings |= {"solve_method": "Clarabel", **tuned_settings(self.tol, well_scaled=False)}
        return self._compiled[model.key](*model.values, solver_args=settings)

    def solve_program(self, program: Program) -> Tensor:
        structure = program.structure
        if structure not in self._compiled:
            self._compiled[structure] = Roots(structure.P)
        roots = self._compiled[structure]
        # diffcp differentiates no quadratic objective, so P goes in as its triangular factor.
        parts: dict[str, Any] = program._asdict() | {"P": roots(program.P)}
        values = {name: parts[name] for name in structure.varying if parts[name].shape[1]}

        def build(cp: Any) -> tuple[Any, list[Any], list[Any]]:
            x = cp.Variable(structure.variables)
            data = {name: parts[name][0].detach().numpy() for name in PARTS}
            parameters = {name: cp.Parameter(value.shape[1:]) for name, value in values.items()}

            def times(pattern: Pattern, name: str) -> Any:
                if name not in parameters:
                    return pattern.csr(data[name]) @ x
                sums = sparse.csr_matrix((np.ones(len(pattern)), np.arange(len(pattern)), pattern.row_starts))
                return sums @ cp.multiply(parameters[name], x[pattern.columns])

            given = data | parameters
            constraints = [times(structure.G, "G") <= given["h"]] if len(data["h"]) else []
            constraints += [times(structure.A, "A") == given["b"]] if len(data["b"]) else []
            curved = cp.sum_squares(times(roots.pattern, "P")) / 2 if len(data["P"]) else 0
            return cp.Problem(cp.Minimize(curved + given["q"] @ x), constraints), list(parameters.values()), [x]

        return self._solve_model(Model((structure, "layer"), list(values.values()), build))[0]

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"{self.solver}+{self.mode}", None
