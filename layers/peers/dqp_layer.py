"""dQP (Magoon et al., 2025): any QP solver forward, then the KKT system reduced to the active set."""

import warnings

import torch
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ..base import Layer
from ..errors import import_backend
from ..general.form import standard_data, standard_form
from .dense_qp import entry_positions, require_qp


def _as_tensor(matrix: sparse.csc_matrix) -> Tensor:
    parts = (torch.from_numpy(matrix.indptr).long(), torch.from_numpy(matrix.indices).long())
    return torch.sparse_csc_tensor(*parts, torch.from_numpy(matrix.data), matrix.get_shape(), check_invariants=False)


class DqpLayer(Layer):
    """dQP in its sparse mode. `solver` is any sparse solver that qpsolvers knows."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6, solver: str = "osqp") -> None:
        super().__init__(spec, tol)
        import_backend("dqp.dQP", "dqp")
        require_qp("dQP", spec)
        self.solver = solver

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        dqp, h, members = import_backend("dqp.dQP"), self.spec.horizon, len(forecast)
        form = standard_form(self.spec, covariance.shape[1], False)
        values, linear, limits = standard_data(form, forecast, covariance, holdings)
        threads = min(torch.get_num_threads(), members)
        settings = dqp.build_settings(
            solve_type="sparse",
            qp_solver=self.solver,
            lin_solver="scipy SPLU",
            eps_abs=self.tol,
            eps_rel=self.tol,
            omp_parallel=threads > 1,
            n_cpu=threads,
            eps_active=self.tol,
        )
        if self.solver == "osqp":  # exact zeros, which dQP's test for active bounds needs
            settings["qp_solver_keywords"]["polishing"] = True
        positions, shape = entry_positions(form), (form.n_weights, form.n_weights)
        # dQP asks joblib for processes, but no solver's result can be pickled; threads work.
        with warnings.catch_warnings(), import_backend("joblib").parallel_config(backend="threading"):
            warnings.filterwarnings("ignore", "Sparse CS[CR] tensor support is in beta")
            hessians = [
                torch.sparse_coo_tensor(positions, row, shape, check_invariants=False).to_sparse_csc()
                for row in values.unbind()
            ]
            budgets, bounds = _as_tensor(form.constraints[:h]), _as_tensor(form.constraints[h:])
            matrices = [hessians, [bounds] * members, [budgets] * members]
            hessian, bound, budget = (group[0] for group in matrices) if members == 1 else matrices
            limits = limits.detach()
            weights = dqp.dQP_layer(settings)(hessian, linear, bound, limits[:, h:], budget, limits[:, :h])[0]
        return weights.reshape(forecast.shape)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"dqp-{self.solver}", None
