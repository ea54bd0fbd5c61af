"""ProxSuite's QPLayer: dense ProxQP with its own backward pass."""

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ..base import Layer
from ..errors import import_backend
from ..general.form import budget_matrix, standard_data, standard_form
from .dense_qp import dense_hessian, require_qp
from .memory import require_dense_memory

_MATRICES_PER_MEMBER = 24


class ProxSuiteLayer(Layer):
    def __init__(self, spec: ProblemSpec, tol: float = 1e-6) -> None:
        super().__init__(spec, tol)
        import_backend("proxsuite.torch.qplayer", "proxsuite")
        require_qp("QPLayer", spec)
        require_dense_memory("QPLayer", spec.horizon * spec.n_assets, _MATRICES_PER_MEMBER)

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        form = standard_form(self.spec, covariance.shape[1], False)
        size, members = form.n_weights, len(forecast)
        require_dense_memory("QPLayer", size, _MATRICES_PER_MEMBER * members)
        values, linear, _ = standard_data(form, forecast, covariance, holdings)
        parallel = torch.get_num_threads() > 1 and hasattr(
            import_backend("proxsuite").proxqp.dense, "solve_in_parallel"
        )
        function = import_backend("proxsuite.torch.qplayer").QPFunction(
            eps=self.tol, eps_backward=self.tol, omp_parallel=parallel
        )
        budgets = torch.from_numpy(budget_matrix(self.spec).toarray())
        # Bounds are written -z <= 0: QPLayer's backward pass takes an active bound to be an upper one.
        bounds, zeros = -torch.eye(size, dtype=values.dtype), values.new_zeros(size)
        constraints = (budgets, values.new_ones(self.spec.horizon), bounds, zeros - 1e20, zeros)
        return function(dense_hessian(form, values), linear, *constraints)[0].view_as(forecast)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "proxqp", None
