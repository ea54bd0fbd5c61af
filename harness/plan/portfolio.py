"""A cell's instances, behind one interface: how to call a layer on them, train through it, and judge its answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ...ipmo import Batch, RLinear, Trainer
from ...layers import make_layer
from ...problems import FactorCovariance, Windows, make_windows
from ...problems.portfolio import form
from ...problems.portfolio.covariance import apply
from ...problems.portfolio.windows import consecutive_windows
from ...problems.qp import Family
from ..measure.accuracy import as_array, distances
from ..oracle import Reference, family_reference, solve_reference
from .cell import TRAINED, Cell

Tensors = Mapping[str, Tensor]
_RECORDED_EPOCHS = 20


class Training(Protocol):
    def epoch(self) -> float: ...


def call_on_portfolio(layer: nn.Module, inputs: Tensors, **options: Any) -> Tensor:
    covariance = (
        inputs["covariance"] if "covariance" in inputs else FactorCovariance(inputs["loadings"], inputs["specific"])
    )
    costs = {name: inputs[name] for name in ("risk_aversion", "turnover_penalty") if name in inputs}
    return layer(inputs["forecast"], covariance, inputs["holdings"], **costs, **options)


def _as_batch(windows: Windows, like: Tensor) -> Batch:
    history, future, holdings = (
        torch.from_numpy(array).to(like) for array in (windows.history, windows.future, windows.holdings)
    )
    covariance = (
        windows.covariance if isinstance(windows.covariance, FactorCovariance) else torch.from_numpy(windows.covariance)
    )
    return Batch(history, future, apply(lambda part: torch.as_tensor(part).to(like), covariance), holdings)


def record_training(cell: Cell, returns: pd.DataFrame | None) -> Windows:
    """The forecasts and chained holdings that IPMO feeds its layer in the last epoch of a refit."""
    windows = consecutive_windows(cell.spec, max(cell.windows + 1, 16), returns, cell.seed, cell.factors)
    torch.manual_seed(cell.seed)
    model, batch = (
        RLinear(cell.n_assets, cell.horizon).double(),
        _as_batch(windows, torch.empty(0, dtype=torch.float64)),
    )
    trainer = Trainer(model, cell.spec, make_layer("kkt", cell.spec), batch, learning_rate=0.005, warm_start=True)
    for _ in range(_RECORDED_EPOCHS - 1):
        trainer.epoch()
    forecast = model(batch.history).detach().contiguous().numpy()
    trainer.epoch()
    assert trainer.weights is not None
    recorded = replace(windows, forecast=forecast, holdings=trainer.weights[:, 0].roll(1, 0).numpy())
    return recorded.take(slice(-cell.windows, None))


class PortfolioTrial:
    """`data` is returns, None for the synthetic market, or the windows themselves."""

    predicted = "forecast"
    call = staticmethod(call_on_portfolio)

    def __init__(self, cell: Cell, data: Any) -> None:
        self.cell, self.spec = cell, cell.spec
        if not isinstance(data, Windows) and cell.forecasts == TRAINED:
            data = record_training(cell, data)
        if not isinstance(data, Windows):
            data = make_windows(
                self.spec, cell.windows, data, cell.seed, factors=cell.factors, forecasts=cell.forecasts
            )
        self.windows, self.cotangent = data, data.cotangent
        covariance = data.covariance._asdict() if cell.factors else {"covariance": data.covariance}
        self.inputs = {"forecast": data.forecast, **covariance, "holdings": data.holdings}
        if cell.learn_costs:
            rng = np.random.default_rng(cell.seed)
            self.inputs["risk_aversion"] = np.full(cell.windows, cell.risk_aversion)
            self.inputs["turnover_penalty"] = cell.turnover_penalty * rng.uniform(0.5, 1.5, data.holdings.shape)
        self.feeds = form.feeds(self.spec)

    def training(self, layer: nn.Module, inputs: Tensors) -> Trainer:
        """RLinear, the layer with fixed holdings, the decision loss and Adam."""
        cell, like = self.cell, inputs["forecast"]
        model = RLinear(cell.n_assets, cell.horizon).to(like)
        return Trainer(
            model, self.spec, layer, _as_batch(self.windows, like), holdings="fixed", warm_start=cell.is_warm
        )

    def reference(self, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> Reference:
        return solve_reference(self.spec, inputs, cotangent)

    def solution_errors(self, reference: Reference, weights: Tensor | np.ndarray) -> np.ndarray:
        return distances(reference, weights)


class _Imitation:
    """The family's predictor, the layer, the squared distance from a target, and Adam."""

    def __init__(self, family: Family, layer: nn.Module, inputs: Tensors, target: Tensor) -> None:
        self.family, self.layer, self.target = family, layer, target
        self.inputs = {name: value.detach() for name, value in inputs.items()}
        self.model = family.predictor(self.inputs[family.predicted])
        self.optimiser = torch.optim.Adam(self.model.parameters(), lr=1e-2)

    def epoch(self) -> float:
        self.optimiser.zero_grad()
        loss = (
            (self.layer(*(self.inputs | {self.family.predicted: self.model()}).values()) - self.target).square().mean()
        )
        loss.backward()
        if not all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.model.parameters()):
            raise ValueError("the layer gave NaN or Inf in its solution or its gradient")
        self.optimiser.step()
        return loss.item()


class FamilyTrial:
    """`data` is the QP of a file, or None for a generated family."""

    def __init__(self, cell: Cell, data: Any) -> None:
        self.cell, self.spec = cell, cell.family if data is None else data
        self.inputs, self.feeds, self.predicted = self.spec.batch(cell.windows), self.spec.feeds, self.spec.predicted
        self.cotangent = np.random.default_rng(cell.seed).standard_normal((cell.windows, self.spec.structure.variables))

    @staticmethod
    def call(layer: nn.Module, inputs: Tensors) -> Tensor:
        return layer(*inputs.values())

    def training(self, layer: nn.Module, inputs: Tensors) -> Training:
        return _Imitation(self.spec, layer, inputs, torch.from_numpy(self.cotangent).to(inputs[self.predicted]))

    def reference(self, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> Reference:
        return family_reference(self.spec, inputs, cotangent)

    def solution_errors(self, reference: Reference, weights: Tensor | np.ndarray) -> np.ndarray:
        """Among many minimisers: the objective's relative excess, or the constraints' violation."""
        errors = distances(reference, weights)
        if reference.unique.all():
            return errors
        count, rounding = len(errors), getattr(torch, self.cell.dtype)
        program = self.spec.program(
            *(torch.from_numpy(batch[:count]).to(rounding).double() for batch in self.inputs.values())
        )
        found, best = (
            torch.from_numpy(as_array(weights)[:count]),
            program.objective(torch.from_numpy(reference.weights)),
        )
        excess = (program.objective(found) - best).abs() / best.abs().clamp(min=1)
        return np.where(reference.unique, errors, torch.maximum(excess, program.violation(found)).numpy())


Trial = PortfolioTrial | FamilyTrial


def make_trial(cell: Cell, data: Any = None) -> Trial:
    return PortfolioTrial(cell, data) if cell.is_portfolio else FamilyTrial(cell, data)
