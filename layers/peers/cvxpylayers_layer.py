"""CvxpyLayer, on a DPP problem that is compiled once."""

from typing import Any

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ..base import Layer
from ..errors import import_backend
from ..general.form import interior_point_tolerances, objective_factor
from .memory import require_dense_memory


class CvxpyLayersLayer(Layer):
    """`solver` is "scs" or "clarabel"; `mode` is diffcp's way to differentiate: "lsqr", "lsmr" or "dense"."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6, solver: str = "scs", mode: str = "lsqr") -> None:
        super().__init__(spec, tol)
        if solver not in ("scs", "clarabel"):
            raise ValueError(f"solver must be scs or clarabel for cvxpylayers, got {solver!r}")
        if mode not in ("lsqr", "lsmr", "dense"):
            raise ValueError(f"mode must be lsqr, lsmr or dense, got {mode!r}")
        self.solver, self.mode = solver, mode
        import_backend("cvxpylayers.torch")
        self._require_memory(1)

    def _require_memory(self, members: int) -> None:
        if self.mode == "dense":
            order = self.spec.horizon * self.spec.n_assets * (4 if self.spec.is_quadratic else 7)
            require_dense_memory("cvxpylayers in dense mode", order, 2 * members + 4)

    def _compile(self, covariances: int) -> Any:
        cp, spec = import_backend("cvxpy"), self.spec
        h, n = spec.horizon, spec.n_assets
        # `start` copies the holdings, because DPP allows no parameter inside a term that another multiplies.
        weights, start = cp.Variable((h, n)), cp.Variable((1, n))
        forecast, holdings, penalty = cp.Parameter((h, n)), cp.Parameter((1, n)), cp.Parameter(nonneg=True)
        roots = [cp.Parameter((n, n)) for _ in range(covariances)]
        if covariances == 1:
            risk = cp.sum_squares(weights @ roots[0])
        else:
            risk = cp.sum_squares(cp.hstack([weights[k] @ root for k, root in enumerate(roots)]))
        trades = cp.vec(cp.diff(cp.vstack([start, weights]), axis=0), order="C")
        if spec.is_quadratic:
            cost = cp.sum_squares(trades)
        else:
            cost = cp.sum(cp.norm(cp.vstack([trades, [spec.smoothing**0.5] * (h * n)]), axis=0))
        problem = cp.Problem(
            cp.Minimize(risk - cp.sum(cp.multiply(forecast, weights)) + penalty * cost),
            [weights >= 0, cp.sum(weights, axis=1) == 1, start == holdings],
        )
        build = import_backend("cvxpylayers.torch").CvxpyLayer
        return build(problem, parameters=[forecast, holdings, penalty, *roots], variables=[weights])

    def _settings(self, differentiable: bool) -> dict[str, Any]:
        threads = torch.get_num_threads()
        settings: dict[str, Any] = {"n_jobs_forward": threads}
        if differentiable:  # otherwise diffcp hands these on to the solver, which rejects them
            settings |= {"mode": self.mode, "n_jobs_backward": threads}
        if self.solver == "scs":
            return settings | {"solve_method": "SCS", "eps": self.tol}
        return (
            settings
            | interior_point_tolerances(self.tol)
            | {"solve_method": "Clarabel", "direct_solve_method": "qdldl"}
        )

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        spec, covariances = self.spec, covariance.shape[1]
        self._require_memory(len(forecast))
        if covariances not in self._compiled:
            self._compiled[covariances] = self._compile(covariances)
        factor = objective_factor(spec, covariance)[:, :, None]
        risk = spec.risk_aversion / 2 * factor[..., None] * covariance
        roots = torch.linalg.cholesky(risk + 1e-12 * torch.eye(spec.n_assets, dtype=risk.dtype))
        centred = forecast - forecast.detach().amax(-1, keepdim=True)
        parameters = [
            factor * centred,
            holdings[:, None],
            spec.turnover_penalty * factor.flatten(),
            *roots.unbind(1),
        ]
        differentiable = torch.is_grad_enabled() and any(value.requires_grad for value in parameters)
        return self._compiled[covariances](*parameters, solver_args=self._settings(differentiable))[0]

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"{self.solver}+{self.mode}", None
