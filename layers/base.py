"""The interface that every layer has."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..problems import ProblemSpec
from ..problems.portfolio.inputs import Problem, as_batch, checked_problem, checked_warm_start
from ..problems.portfolio.objective import optimality_gap
from ..problems.validation import require_number


@dataclass(frozen=True)
class SolveInfo:
    """How a pass went, for each member of the batch."""

    solver: str
    iterations: Tensor | None  # None where the backend does not say
    residual: Tensor
    converged: Tensor


def gap_info(
    spec: ProblemSpec, tol: float, problem: Problem, weights: Tensor, solver: str, iterations: Tensor | None
) -> SolveInfo:
    """Judge a third-party answer by its optimality gap, since a solver's own status can be wrong.

    An objective within tol of its minimum leaves slopes within about sqrt(tol) of theirs.
    """
    gap = optimality_gap(spec, weights.detach(), problem.forecast, problem.covariance, problem.holdings)
    return SolveInfo(solver, iterations, gap, gap <= tol**0.5)


class Layer(nn.Module):
    """Maps forecasts, covariances and holdings to optimal weights, differentiably.

    A subclass writes `solve`. This class checks the inputs and converts their shapes and types.
    After a call `info` describes the forward pass, and after a backward pass `backward_info` may describe it.
    """

    solves_on_host: bool = True
    """Whether CUDA tensors are copied to the CPU for the solve."""

    def __init__(self, spec: ProblemSpec, tol: float = 1e-6) -> None:
        super().__init__()
        if not isinstance(spec, ProblemSpec):
            raise ValueError(f"spec must be a ProblemSpec, got {type(spec).__name__}")
        self.spec = spec
        self.tol = require_number("tol", tol, positive=True)
        self.info: SolveInfo | None = None
        self.backward_info: SolveInfo | None = None
        self._compiled: dict[Any, Any] = {}  # backend objects, rebuilt on demand after a copy

    def forward(
        self, forecast: Tensor, covariance: Tensor, holdings: Tensor, *, warm_start: Tensor | None = None
    ) -> Tensor:
        """Weights with the shape, type and device of `forecast`.

        forecast is (B, H, N); covariance (B, N, N) or (B, H, N, N); holdings (B, N). B may be left out.
        `warm_start` holds weights near the answer; layers that cannot use them ignore them.
        """
        inputs = as_batch(self.spec, forecast, covariance, holdings)
        warm_start = checked_warm_start(warm_start, forecast)
        if len(inputs[0]) == 0:
            return forecast + (inputs[1].sum() + inputs[2].sum()).to(forecast.dtype)
        weights = self._evaluate(inputs, self._check(inputs), warm_start)
        return weights.to(forecast).reshape(forecast.shape)

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        """Differentiable weights (B, H, N) for checked float64 inputs.

        covariance is symmetric, and (B, 1, N, N) if the stages share it, else (B, H, N, N).
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(forecast, covariance, holdings)")

    def describe_solve(self) -> tuple[str, Tensor | None]:
        """The solver that the last `solve` used, and its iterations if known."""
        return type(self).__name__, None

    def _check(self, inputs: tuple[Tensor, Tensor, Tensor]) -> Problem:
        return checked_problem(*inputs)

    def _evaluate(self, inputs: tuple[Tensor, ...], problem: Problem, warm_start: Tensor | None) -> Tensor:
        forecast, covariance, holdings = inputs
        if covariance.requires_grad:  # the checked values, with the gradient of the symmetric part
            symmetric = (covariance + covariance.mT).double() / 2
            covariance = problem.covariance + (symmetric - symmetric.detach())
        else:
            covariance = problem.covariance
        device = torch.device("cpu") if self.solves_on_host else forecast.device
        weights = self.solve(*(x.to(device, torch.float64) for x in (forecast, covariance, holdings)))
        weights = weights.to(forecast.device)
        self.info = gap_info(self.spec, self.tol, problem, weights, *self.describe_solve())
        return weights

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def extra_repr(self) -> str:
        return f"{self.spec}, tol={self.tol:g}"
