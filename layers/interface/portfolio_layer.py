"""The interface of a layer that is made for portfolios."""

from abc import ABCMeta
from typing import ClassVar

from torch import Tensor

from ...problems import FactorCovariance, ProblemSpec
from ...problems.portfolio.covariance import as_dense
from ...problems.portfolio.inputs import Inputs, as_batch, as_warm_start, differentiable_problem
from ...problems.portfolio.objective import residual
from ...problems.specs import require_spec
from ...problems.tensors import output_type, outside_inference_mode
from .base import BaseLayer
from .errors import LayerUnavailableError


class Layer(BaseLayer, metaclass=ABCMeta):
    """The base of a layer for portfolios. It checks the inputs, and converts their shapes and types.

    A subclass writes `solve`, and is then called as `forward` says.

    Args:
        spec: The problem.
        tol: The accuracy that is asked for.

    Raises:
        LayerUnavailableError: The spec is no ProblemSpec, or goes beyond the paper's and `takes_extensions` is false.

    Example:
        >>> class Equal(Layer):
        ...     def solve(self, forecast, covariance, holdings):
        ...         return 0 * forecast + 1 / self.spec.n_assets
        >>> Equal(ProblemSpec(2, 1))(torch.zeros(1, 2), torch.eye(2), torch.zeros(2))
        tensor([[0.5000, 0.5000]])
    """

    spec: ProblemSpec
    takes_extensions: ClassVar[bool] = False
    """Whether `solve` heeds the spec's bounds, budget, penalties for each asset and `l1` cost."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6) -> None:
        require_spec(spec)
        if not isinstance(spec, ProblemSpec):
            raise LayerUnavailableError("it is made for portfolios, and takes no general QP")
        if spec.extensions and not self.takes_extensions:
            raise LayerUnavailableError(f"{type(self).__name__} does not take {', or '.join(spec.extensions)}")
        super().__init__(spec, tol)

    @outside_inference_mode
    def forward(
        self,
        forecast: Tensor,
        covariance: Tensor | FactorCovariance,
        holdings: Tensor,
        *,
        warm_start: Tensor | None = None,
        risk_aversion: Tensor | float | None = None,
        turnover_penalty: Tensor | float | None = None,
    ) -> Tensor:
        """Weights with the shape, type and device of `forecast`.

        forecast is (B, H, N); covariance (B, N, N), (B, H, N, N) or in factors; holdings (B, N). B stands for
        any number of axes. `warm_start` holds weights near the answer; layers that cannot use them ignore them.
        risk_aversion, () or (B,), and turnover_penalty, (), (N,), (B, 1) or (B, N), replace the spec's.
        """
        self._refuse_tracing()
        inputs = as_batch(self.spec, forecast, covariance, holdings, risk_aversion, turnover_penalty)
        warm_start = as_warm_start(warm_start, forecast)
        dtype = output_type(forecast)
        if len(inputs.forecast) == 0:
            return (forecast + sum(part.sum() for part in inputs if part is not None)).to(dtype)
        if forecast.is_mps:  # it has no float64
            inputs = inputs.map(Tensor.cpu)
        # A copy, which the caller may edit in place.
        weights = self._evaluate(inputs, warm_start).to(dtype, copy=True).to(forecast.device)
        return weights if forecast.ndim == 3 else weights.reshape(forecast.shape)

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        """Differentiable weights (B, H, N) for checked float64 inputs.

        covariance is symmetric, and (B, 1, N, N) if the stages share it, else (B, H, N, N).
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(forecast, covariance, holdings)")

    def _evaluate(self, inputs: Inputs, warm_start: Tensor | None) -> Tensor:
        if inputs.risk_aversion is not None or inputs.penalty is not None:
            name = type(self).__name__
            raise LayerUnavailableError(f"{name} takes risk_aversion and turnover_penalty only from its spec")
        with self._blaming_transforms():
            problem = differentiable_problem(self.spec, inputs)
            placed = problem.cpu() if self.solves_on_host else problem
            weights = self.solve(placed.forecast, as_dense(placed.covariance), placed.holdings)
        weights = weights.to(inputs.forecast.device)
        if self.checks_answers:
            self._report(residual(problem, weights))
        return weights
