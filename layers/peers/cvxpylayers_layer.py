"""CvxpyLayer, on a DPP problem that is compiled once."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...problems.portfolio import model
from ...problems.portfolio.inputs import Inputs, Problem
from ...problems.standard import Pattern, Program
from ..backend import Backend
from ..general.clarabel_solver import tuned_settings
from ..general.roots import Roots
from ..qp_layer import Spec, problem_size, require_dense_memory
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

    def _call(self, key: Any, state: Any, values: dict[str, Tensor]) -> Tensor:
        """`state(cvxpy, parameters)` gives the problem and its variable, the first time that `key` is seen."""
        if key not in self._compiled:
            cp = _CVXPY.load()
            # A penalty multiplies a convex term, so cvxpy must know its sign.
            parameters = {
                name: cp.Parameter(value.shape[1:], nonneg=name == "penalty") for name, value in values.items()
            }
            problem, variable = state(cp, parameters)
            self._compiled[key] = self.library.CvxpyLayer(problem, list(parameters.values()), [variable])
        threads = torch.get_num_threads()
        settings: dict[str, Any] = {"n_jobs_forward": threads}
        if torch.is_grad_enabled() and any(value.requires_grad for value in values.values()):
            settings |= {"mode": self.mode, "n_jobs_backward": threads}  # otherwise diffcp hands these to the solver
        if self.solver == "scs":
            settings |= self.tuned(solve_method="SCS", eps=self.tol)
        else:
            settings |= {"solve_method": "Clarabel", **tuned_settings(self.tol, well_scaled=False)}
        return self._compiled[key](*values.values(), solver_args=settings)[0]

    def solve_program(self, program: Program) -> Tensor:
        structure = program.structure
        if structure not in self._compiled:
            self._compiled[structure] = Roots(structure.P)
        roots = self._compiled[structure]
        # diffcp differentiates no quadratic objective, so P goes in as its triangular factor.
        parts = {name: part for name, part in program._asdict().items() if name != "structure"} | {
            "P": roots(program.P)
        }

        def state(cp: Any, parameters: dict[str, Any]) -> tuple[Any, Any]:
            x, data = cp.Variable(structure.variables), {name: part[0].detach().numpy() for name, part in parts.items()}

            def times(pattern: Pattern, name: str) -> Any:
                if name not in parameters:
                    return pattern.csr(data[name]) @ x
                sums = sparse.csr_matrix((np.ones(len(pattern)), np.arange(len(pattern)), pattern.row_starts))
                return sums @ cp.multiply(parameters[name], x[pattern.columns])

            given = data | parameters
            constraints = [times(structure.G, "G") <= given["h"]] if len(data["h"]) else []
            constraints += [times(structure.A, "A") == given["b"]] if len(data["b"]) else []
            curved = cp.sum_squares(times(roots.pattern, "P")) / 2 if len(data["P"]) else 0
            return cp.Problem(cp.Minimize(curved + given["q"] @ x), constraints), x

        return self._call(
            (structure, "layer"), state, {name: parts[name] for name in structure.varying if parts[name].shape[1]}
        )

    def _solve_problem(self, problem: Problem, inputs: Inputs) -> Tensor:
        spec, values = problem.spec, model.parameter_values(problem)
        self._require_memory(*problem_size(spec), len(problem.forecast))
        key = (spec, *((name, value.shape[1:]) for name, value in values.items()))
        return self._call(key, lambda cp, parameters: model.state(cp, spec, parameters), values)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"{self.solver}+{self.mode}", None
