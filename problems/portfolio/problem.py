"""The portfolio as the problem of a general layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..cones import SECOND_ORDER
from ..problem import Checked, FlatCall, Model, Outline, Problem
from ..standard import Program
from ..tensors import output_type
from . import objective
from .covariance import Covariance
from .factors import FactorCovariance
from .form import form_of, to_program
from .inputs import PortfolioBatch, as_batch, as_warm_start, differentiable_problem, number_as_tensor
from .model import model_of
from .spec import ProblemSpec


@dataclass(frozen=True)
class PortfolioProblem(Problem[PortfolioBatch]):
    spec: ProblemSpec

    @property
    def outline(self) -> Outline:
        weights = self.spec.horizon * self.spec.n_assets
        cost_rows = len(self.spec.cost.conic_form.rows)
        variables = 2 * weights if cost_rows else weights
        cones = frozenset() if self.spec.is_quadratic else frozenset([SECOND_ORDER])
        as_qp = "turnover='quadratic' or 'l1'"
        return Outline(variables, weights * (1 + cost_rows), cones, as_qp=as_qp, is_staged=True)

    def check(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        on_host: bool,
        /,
        forecast: Tensor,
        covariance: Covariance,
        holdings: Tensor,
        *,
        warm_start: Tensor | None = None,
        risk_aversion: Tensor | float | None = None,
        turnover_penalty: Tensor | float | None = None,
    ) -> Checked[PortfolioBatch]:
        inputs = as_batch(self.spec, forecast, covariance, holdings, risk_aversion, turnover_penalty)
        as_warm_start(warm_start, forecast)  # a general layer only checks it
        if on_host or forecast.is_mps:
            inputs = inputs.map(Tensor.cpu)
        batch = differentiable_problem(self.spec, inputs)
        return Checked(batch, len(batch.forecast), tuple(forecast.shape[:-2]), output_type(forecast), forecast.device)

    def flattened(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, forecast: Tensor, covariance: Covariance, holdings: Tensor, **options: Any
    ) -> FlatCall:
        risk = covariance._asdict() if isinstance(covariance, FactorCovariance) else {"covariance": covariance}
        given = {name: number_as_tensor(value, forecast) for name, value in options.items() if value is not None}
        named: dict[str, Any] = {**risk, **given}
        return FlatCall([forecast, holdings, *named.values()], list(named))

    def unflattened(self, call: FlatCall) -> tuple[Sequence[Any], dict[str, Any]]:
        forecast, holdings, *others = call.tensors
        named = dict(zip(call.words, others, strict=True))
        if "covariance" in named:
            return (forecast, named.pop("covariance"), holdings), named
        return (forecast, FactorCovariance(named.pop("loadings"), named.pop("specific")), holdings), named

    def blank_outputs(self, *inputs: Any, **options: Any) -> list[Tensor]:
        forecast = inputs[0]
        return [forecast.new_empty(forecast.shape, dtype=output_type(forecast))]

    def program(self, checked: Checked[PortfolioBatch]) -> Program:
        return to_program(checked.values)

    def variables(self, checked: Checked[PortfolioBatch], solution: Tensor) -> Sequence[Tensor]:
        return [form_of(checked.values).weights(solution)]

    def outputs(self, checked: Checked[PortfolioBatch], variables: Sequence[Tensor]) -> Tensor:
        (weights,) = variables
        return checked.restore(weights).reshape(*checked.batch_shape, *weights.shape[1:])

    def residual(self, checked: Checked[PortfolioBatch], program: Program, solution: Tensor) -> Tensor:
        return self.model_residual(checked, self.variables(checked, solution))

    @property
    def has_model(self) -> bool:
        return True

    def model(self, checked: Checked[PortfolioBatch], objective_scale: float) -> Model:
        return model_of(checked.values, objective_scale)

    def model_residual(self, checked: Checked[PortfolioBatch], variables: Sequence[Tensor]) -> Tensor:
        (weights,) = variables
        return objective.residual(checked.values, weights)
