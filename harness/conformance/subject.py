"""The layer under test, and the small problems and comparisons that the checks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...layers import make_layer
from ...layers.interface import devices
from ...problems import FactorCovariance, ProblemSpec, Windows, make_windows
from ...problems.portfolio import form, objective
from ...problems.portfolio.covariance import apply
from ...problems.portfolio.inputs import as_batch, checked_problem
from ..measure.accuracy import as_array, measure_errors
from ..oracle import solve_reference
from ..oracle.portfolio import reference_weights
from ..plan.portfolio import call_on_portfolio
from ..plan.settings import RunSettings
from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Status
from ..workload import differentiable_inputs


class FaultError(Exception):
    """A check found something wrong."""


def require(condition: bool | Tensor, fault: str) -> None:
    if not condition:
        raise FaultError(fault)


@dataclass(frozen=True)
class Case:
    spec: ProblemSpec
    forecast: Tensor
    covariance: Any  # a tensor, or a FactorCovariance
    holdings: Tensor
    cotangent: Tensor
    costs: dict[str, Tensor] = field(default_factory=dict)  # risk_aversion (B,) and turnover_penalty (B, N)

    @classmethod
    def of(cls, spec: ProblemSpec, windows: Windows) -> "Case":
        covariance = windows.covariance
        risk = (
            FactorCovariance(*map(torch.tensor, covariance))
            if isinstance(covariance, FactorCovariance)
            else torch.tensor(covariance)
        )
        return cls(
            spec, torch.tensor(windows.forecast), risk, torch.tensor(windows.holdings), torch.tensor(windows.cotangent)
        )

    @property
    def named(self) -> dict[str, Tensor]:
        is_dense = isinstance(self.covariance, Tensor)
        risk = {"covariance": self.covariance} if is_dense else self.covariance._asdict()
        return {"forecast": self.forecast, **risk, "holdings": self.holdings, **self.costs}

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return tuple(self.named.values())

    def leaves(self) -> list[Tensor]:
        return [tensor.detach().requires_grad_() for tensor in self.inputs]

    def call(self, layer: nn.Module, inputs: Sequence[Tensor], **options: Any) -> Tensor:
        return call_on_portfolio(layer, dict(zip(self.named, inputs, strict=True)), **options)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Case":
        return Case(
            self.spec,
            function(self.forecast),
            apply(function, self.covariance),
            function(self.holdings),
            function(self.cotangent),
            {name: function(cost) for name, cost in self.costs.items()},
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: as_array(value) for name, value in self.named.items()}

    def take(self, members: int | slice) -> "Case":
        return self.map(lambda tensor: tensor[members])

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
    interface: str = "portfolio"  # through which PyTorch's features are checked

    def on_device(self, case: Case) -> Case:
        device = devices.require_device(self.device)
        return case.map(lambda tensor: tensor.to(device))

    def case(self, n: int = 5, h: int = 4, members: int = 3, seed: int = 0, factors: int = 0, **fields: Any) -> Case:
        spec = ProblemSpec(n, h, turnover=self.turnover, **fields)
        return self.on_device(Case.of(spec, make_windows(spec, members, seed=seed, factors=factors)))

    def layer(self, case: Case) -> nn.Module:
        return make_layer(self.name, case.spec, tol=self.tol).to(case.forecast.device)

    def differentiable(self, case: Case, layer: nn.Module) -> list[str]:
        return differentiable_inputs(layer, case.named, form.feeds(case.spec))

    def run(self, case: Case, layer: nn.Module | None = None) -> list[Tensor]:
        """The weights, then the gradient of each input."""
        leaves = case.leaves()
        weights = case.call(self.layer(case) if layer is None else layer, leaves)
        require(weights.shape == case.forecast.shape, f"weights have shape {tuple(weights.shape)}")
        require(weights.dtype == case.forecast.dtype, f"weights are {weights.dtype} for {case.forecast.dtype} inputs")
        require(weights.device == case.forecast.device, f"weights are on {weights.device}")
        outputs = [weights.detach(), *differentiate(weights, leaves, case.cotangent)]
        require(all(output.isfinite().all() for output in outputs), "NaN or Inf in the weights or a gradient")
        return outputs

    def require_within(self, errors: dict[str, float], rounding: float = 0.0) -> None:
        thresholds = RunSettings(
            max_weight_error=self.max_weight_error + rounding, max_gradient_error=self.max_gradient_error
        )
        verdict = thresholds.judge(errors)
        require(verdict.status == Status.OK, reason_for(verdict))

    def require_correct(self, case: Case) -> None:
        """The weights, and all the gradients that the layer gives, agree with the oracle."""
        layer = self.layer(case)
        weights, *gradients = self.run(case, layer)
        reference = solve_reference(case.spec, case.arrays, as_array(case.cotangent))
        given = self.differentiable(case, layer)
        judged = {name: gradient for name, gradient in zip(case.named, gradients, strict=True) if name in given}
        self.require_within(measure_errors(reference, weights, judged), 4 * torch.finfo(weights.dtype).eps)

    def require_optimal(self, case: Case, ask_oracle: bool = True) -> None:
        """For problems with many minimisers or no gradient: the weights are one of them, and all is finite.

        Under the exact L1 cost the gap would need multipliers, so without the oracle only feasibility is judged.
        """
        weights = self.run(case)[0].cpu().double()
        case = case.map(Tensor.cpu)
        costs = (case.costs.get(name) for name in ("risk_aversion", "turnover_penalty"))
        problem = checked_problem(case.spec, as_batch(case.spec, case.forecast, case.covariance, case.holdings, *costs))
        if problem.spec.cost.has_kink and not ask_oracle:
            gaps = objective.infeasibility(problem, weights)
        elif problem.spec.cost.has_kink:
            best = torch.from_numpy(reference_weights(case.spec, case.arrays))
            excess = objective.value(problem, weights) - objective.value(problem, best)
            scaled = excess / objective.slope_scale(problem).flatten()
            gaps = scaled.maximum(objective.infeasibility(problem, weights))
        else:
            gaps = objective.optimality_gap(problem, weights)
        require(gaps.max() <= self.max_weight_error, f"optimality gap {float(gaps.max()):.2g}")

    def require_same(self, found: Sequence[Tensor], expected: Sequence[Tensor], fault: str) -> None:
        """Two lists of weights or gradients agree to the gradient tolerance."""
        for a, b in zip(found, expected, strict=True):
            difference = float((a - b).norm() / b.norm().clamp(min=1e-300))
            require(difference <= self.max_gradient_error, f"{fault} (by {difference:.2g})")
