"""Moreau, through `moreau.torch`."""

import os
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ..base import Layer
from ..errors import import_backend
from ..general.form import Form, interior_point_tolerances, standard_data, standard_form


class MoreauLayer(Layer):
    """`solver` is Moreau's algorithm: "ipm", "active_set" or "auto"."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6, solver: str = "ipm") -> None:
        super().__init__(spec, tol)
        if solver not in ("ipm", "active_set", "auto"):
            raise ValueError(f"solver must be ipm, active_set or auto for moreau, got {solver!r}")
        # Moreau's pool is Rayon's, which reads this once, when it starts.
        os.environ.setdefault("RAYON_NUM_THREADS", str(torch.get_num_threads()))
        import_backend("moreau.torch", "moreau")
        self.solver = solver
        self.solves_on_host = not import_backend("moreau").device_available("cuda")
        self._iterations: Tensor | None = None

    def _compile(self, form: Form, members: int, device: str) -> tuple[Any, Tensor]:
        moreau, size = import_backend("moreau"), form.n_weights
        cones = moreau.Cones(
            num_zero_cones=self.spec.horizon,
            num_nonneg_cones=size,
            so_cone_dims=[] if self.spec.is_quadratic else [3] * size,
        )
        method = "qdldl" if device == "cpu" else "auto"  # as fast as the default at N=7, and faster at N=100
        tolerances = moreau.IPMSettings(direct_solve_method=method, **interior_point_tolerances(self.tol))
        settings = moreau.Settings(
            solver=self.solver, device=device, batch_size=members, enable_grad=True, ipm_settings=tolerances
        )
        rows = sparse.csr_matrix(form.constraints)
        # P is symmetric, so its compressed columns are also its compressed rows.
        structure = (form.pattern.indptr, form.pattern.indices, rows.indptr, rows.indices)
        indices = [torch.from_numpy(array).long() for array in structure]
        height, width = form.constraints.get_shape()
        solver = import_backend("moreau.torch").Solver(width, height, *indices, cones, settings)
        return solver, torch.from_numpy(rows.data)

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        form = standard_form(self.spec, covariance.shape[1], False)
        key = (len(forecast), forecast.device.type)
        if key not in self._compiled:
            self._compiled[key] = self._compile(form, *key)
        solver, constraints = self._compiled[key]
        values, linear, limits = standard_data(form, forecast, covariance, holdings)
        solution = solver.solve(values, constraints.to(values).expand(len(values), -1), linear, limits)
        self._iterations = torch.as_tensor(solver.info.iterations).reshape(-1)
        return solution.x[..., : form.n_weights].reshape(forecast.shape)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"moreau-{self.solver}", self._iterations
