"""The layer under test, and the small problems and comparisons that the checks share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...layers import make_layer
from ...problems import ProblemSpec, make_windows
from ...problems.portfolio.objective import optimality_gap
from ..accuracy import measure_errors
from ..oracle.portfolio import solve_reference


class FaultError(Exception):
    """A check found something wrong."""


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise FaultError(fault)


@dataclass(frozen=True)
class Case:
    spec: ProblemSpec
    forecast: Tensor
    covariance: Tensor
    holdings: Tensor
    cotangent: Tensor

    @property
    def inputs(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.forecast, self.covariance, self.holdings

    def leaves(self) -> list[Tensor]:
        return [tensor.detach().requires_grad_() for tensor in self.inputs]

    def take(self, members: int | slice) -> "Case":
        return Case(self.spec, *(tensor[members] for tensor in (*self.inputs, self.cotangent)))

    def changed(self, **fields: Any) -> "Case":
        return replace(self, **fields)


def differentiate(weights: Tensor, leaves: Sequence[Tensor], cotangent: Tensor, **options: Any) -> list[Tensor]:
    """The gradients, with zeros for an input that the weights do not depend on."""
    return list(torch.autograd.grad(weights, leaves, cotangent.to(weights), materialize_grads=True, **options))


@dataclass(frozen=True)
class Subject:
    name: str
    turnover: str = "smooth_l1"
    tol: float = 1e-6
    device: str = "cpu"
    max_weight_error: float = 1e-4
    max_gradient_error: float = 1e-3

    def case(self, n: int = 5, h: int = 4, members: int = 3, seed: int = 0, **fields: Any) -> Case:
        spec = ProblemSpec(n, h, turnover=self.turnover, **fields)
        windows = make_windows(spec, members, seed=seed)
        arrays = (windows.forecast, windows.covariance, windows.holdings, windows.cotangent)
        return Case(spec, *(torch.from_numpy(array).to(self.device) for array in arrays))

    def layer(self, case: Case) -> nn.Module:
        return make_layer(self.name, case.spec, tol=self.tol).to(self.device)

    def run(self, case: Case, layer: nn.Module | None = None) -> list[Tensor]:
        """The weights, then the three gradients."""
        leaves = case.leaves()
        weights = (self.layer(case) if layer is None else layer)(*leaves)
        require(weights.shape == case.forecast.shape, f"weights have shape {tuple(weights.shape)}")
        require(
            weights.dtype == case.forecast.dtype,
            f"weights are {weights.dtype} for {case.forecast.dtype} inputs",
        )
        require(weights.device == case.forecast.device, f"weights are on {weights.device}")
        outputs = [weights.detach(), *differentiate(weights, leaves, case.cotangent)]
        require(all(output.isfinite().all() for output in outputs), "NaN or Inf in the weights or a gradient")
        return outputs

    def require_correct(self, case: Case) -> None:
        """The weights and all gradients agree with the oracle."""
        weights, *gradients = self.run(case)
        arrays = [tensor.double().cpu().numpy() for tensor in (*case.inputs, case.cotangent)]
        errors = measure_errors(case.spec, solve_reference(case.spec, *arrays), arrays[-1], weights, gradients)
        rounding = 4 * torch.finfo(weights.dtype).eps
        require(
            errors["weight_error"] <= self.max_weight_error + rounding,
            f"weight error {errors['weight_error']:.2g}",
        )
        require(
            errors["gradient_error"] <= self.max_gradient_error,
            f"gradient error {errors['gradient_error']:.2g}",
        )

    def require_optimal(self, case: Case) -> None:
        """For problems with many minimisers or no gradient: the weights are one of them, and all is finite."""
        weights = self.run(case)[0].double()
        forecast, covariance, holdings = (tensor.double() for tensor in case.inputs)
        gap = float(optimality_gap(case.spec, weights, forecast, covariance[:, None], holdings).max())
        require(gap <= self.max_weight_error, f"optimality gap {gap:.2g}")

    def require_same(self, found: Sequence[Tensor], expected: Sequence[Tensor], fault: str) -> None:
        """Two lists of weights or gradients agree to the gradient tolerance."""
        for a, b in zip(found, expected, strict=True):
            difference = float((a - b).norm() / b.norm().clamp(min=1e-300))
            require(difference <= self.max_gradient_error, f"{fault} (by {difference:.2g})")
