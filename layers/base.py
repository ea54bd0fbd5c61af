"""The interface that every layer has on portfolios."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..problems import FactorCovariance, ProblemSpec
from ..problems.portfolio.covariance import as_dense
from ..problems.portfolio.inputs import Inputs, Problem, as_batch, as_warm_start, differentiable_problem, upcast
from ..problems.portfolio.objective import infeasibility, optimality_gap
from ..problems.qp import Family
from ..problems.validation import require_number
from .errors import LayerUnavailableError


@dataclass(frozen=True)
class SolveInfo:
    """How a pass went, for each member of the batch."""

    solver: str
    iterations: Tensor | None  # None where the backend does not say
    residual: Tensor
    converged: Tensor


@torch.no_grad()
def gap_info(tol: float, problem: Problem, weights: Tensor, solver: str, iterations: Tensor | None) -> SolveInfo:
    """Judge a third-party answer by its optimality gap, since a solver's own status can be wrong.

    An objective within tol of its minimum leaves slopes within about sqrt(tol) of theirs. At a kink the gap
    would need the solver's multipliers, so there only feasibility is judged.
    """
    gap = (infeasibility if problem.spec.cost.has_kink else optimality_gap)(problem, weights)
    return SolveInfo(solver, iterations, gap, gap <= tol**0.5)


class Layer(nn.Module):
    """Maps forecasts, covariances and holdings to optimal weights, differentiably.

    A subclass writes `solve`. This class checks the inputs and converts their shapes and types.
    After a call `info` describes the forward pass, and after a backward pass `backward_info` may describe it.
    """

    solves_on_host: bool = True
    """Whether CUDA tensors are copied to the CPU for the solve."""
    takes_extensions: ClassVar[bool] = False
    """Whether `solve` heeds the spec's bounds, budget, penalties for each asset and `l1` cost."""
    is_general: bool = False
    """Whether its method works on any QP, and not only on portfolios."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6) -> None:
        super().__init__()
        self._accept(spec)
        self.spec = spec
        self.tol = require_number("tol", tol, positive=True)
        self.info: SolveInfo | None = None
        self.backward_info: SolveInfo | None = None
        self._compiled: dict[Any, Any] = {}  # backend objects, rebuilt on demand after a copy

    def _accept(self, spec: Any) -> None:
        """Raise unless the layer can run on this spec."""
        if isinstance(spec, Family):
            raise LayerUnavailableError("it is made for portfolios, and takes no general QP")
        if not isinstance(spec, ProblemSpec):
            raise ValueError(f"spec must be a ProblemSpec, got {type(spec).__name__}")
        if spec.extensions and not self.takes_extensions:
            raise LayerUnavailableError(f"{type(self).__name__} does not take {', or '.join(spec.extensions)}")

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
        if torch.jit.is_tracing():  # pyright: ignore[reportPrivateImportUsage]
            raise LayerUnavailableError("layerbench layers do not support torch.jit.trace; use torch.compile")
        forecast = upcast(forecast)
        inputs = as_batch(self.spec, forecast, covariance, holdings, risk_aversion, turnover_penalty)
        warm_start = as_warm_start(warm_start, forecast)
        if len(inputs.forecast) == 0:
            return forecast + sum(part.sum().to(forecast.dtype) for part in inputs if part is not None)
        weights = self._evaluate(inputs, warm_start).to(forecast.dtype)
        return weights if forecast.ndim == 3 else weights.reshape(forecast.shape)

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        """Differentiable weights (B, H, N) for checked float64 inputs.

        covariance is symmetric, and (B, 1, N, N) if the stages share it, else (B, H, N, N).
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(forecast, covariance, holdings)")

    def describe_solve(self) -> tuple[str, Tensor | None]:
        """The solver that the last `solve` used, and its iterations if known."""
        return type(self).__name__, None

    def _solve_problem(self, problem: Problem, inputs: Inputs) -> Tensor:
        if inputs.risk_aversion is not None or inputs.penalty is not None:
            raise LayerUnavailableError(
                f"{type(self).__name__} takes risk_aversion and turnover_penalty only from its spec"
            )
        return self.solve(problem.forecast, as_dense(problem.covariance), problem.holdings)

    def _evaluate(self, inputs: Inputs, warm_start: Tensor | None) -> Tensor:
        try:
            problem = differentiable_problem(self.spec, inputs)
            weights = self._solve_problem(problem.cpu() if self.solves_on_host else problem, inputs)
        except (RuntimeError, TypeError) as error:
            if not torch._C._are_functorch_transforms_active():
                raise
            raise LayerUnavailableError(f"{type(self).__name__} does not support this torch.func transform") from error
        weights = weights.to(inputs.forecast.device)
        self.info = gap_info(self.tol, problem, weights, *self.describe_solve())
        return weights

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def extra_repr(self) -> str:
        return f"{self.spec}, tol={self.tol:g}"
