"""The multi-period portfolio as a family. It is here because it trains with IPMO and has an oracle of its own."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from ...ipmo import Batch, RLinear, Trainer
from ...layers import make_layer
from ...problems import FactorCovariance, ProblemSpec, Windows, make_windows
from ...problems.dataset import Content, Dataset
from ...problems.family import Family
from ...problems.portfolio import form, objective
from ...problems.portfolio import windows as generator
from ...problems.portfolio.covariance import Covariance, apply
from ...problems.sizes import size, sizes_of
from ...problems.specs import as_problem
from ...problems.training import Tensors
from ..jobs.environment import available_cores
from ..oracle import Reference, solve_reference

TRAINED = "trained"
_FORECASTS = (*generator.FORECASTS, TRAINED)
_RECORDED_EPOCHS = 20
_ORACLE_WORK = 1.2e9  # in horizon * n_assets**3, which is about 20 s


def covariance_in(inputs: Tensors) -> Covariance:
    return inputs["covariance"] if "covariance" in inputs else FactorCovariance(inputs["loadings"], inputs["specific"])


def call_on_portfolio(layer: Callable[..., Any], inputs: Tensors, **options: Any) -> Any:
    costs = {name: inputs[name] for name in ("risk_aversion", "turnover_penalty") if name in inputs}
    return layer(inputs["forecast"], covariance_in(inputs), inputs["holdings"], **costs, **options)


def _as_batch(windows: Windows, like: Tensor) -> Batch:
    history, future, holdings = (
        torch.from_numpy(array).to(like) for array in (windows.history, windows.future, windows.holdings)
    )
    covariance = (
        windows.covariance if isinstance(windows.covariance, FactorCovariance) else torch.from_numpy(windows.covariance)
    )
    return Batch(history, future, apply(lambda part: torch.as_tensor(part).to(like), covariance), holdings)


@functools.lru_cache(maxsize=8)
def _synthetic(n_assets: int, horizon: int, seed: int) -> Dataset:
    return Dataset("synthetic", generator.synthetic_history(ProblemSpec(n_assets, horizon), seed))


def narrowest(markets: Sequence[pd.DataFrame], n_assets: int) -> pd.DataFrame | None:
    """Of those with enough assets."""
    return min(
        (returns for returns in markets if returns.shape[1] >= n_assets),
        key=lambda returns: returns.shape[1],
        default=None,
    )


@dataclass(frozen=True)
class Portfolio(Family):
    predicted: ClassVar[str] = "forecast"
    starts_from_outputs: ClassVar[bool] = True
    times_every_gradient: ClassVar[bool] = True

    n_assets: int = size(7, "N, the number of assets", flag="--assets", label="N={}")
    horizon: int = size(10, "the number of stages", flag="--horizons", label="H={}")
    turnover: str = size("smooth_l1", "smooth_l1, quadratic or l1", label="{}")
    risk_aversion: float = size(50.0, "the weight of the variance")
    turnover_penalty: float = size(1e-3, "the weight of the turnover cost")
    smoothing: float = size(1e-6, "of smooth_l1")
    min_weight: float | None = size(0.0, "each asset's floor, or none", absent=-math.inf)
    max_weight: float | None = size(None, "each asset's cap, or none", absent=math.inf)
    budget: float = size(1.0, "what each stage's weights sum to")
    factors: int = size(0, "of the covariance; 0 makes it dense")
    learn_costs: bool = size(False, "pass risk aversion and a penalty for each asset as tensors with gradients")
    forecasts: str = size("noisy", "noisy, weak, persistent, or trained by IPMO")
    stress: bool = size(False, "run the conformance checks instead of a timing", flag="")
    _data: pd.DataFrame | Windows | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.forecasts not in _FORECASTS:
            raise ValueError(f"forecasts must be one of {', '.join(_FORECASTS)}, got {self.forecasts!r}")

    @classmethod
    def describe_sizes(cls, name: str, sizes: Mapping[str, Any]) -> list[str]:
        """The sizes that have a label, and any other that is not at its default."""
        if sizes.get("stress"):
            return ["stress", sizes["turnover"]]
        known = sizes_of(cls)
        words = []
        for size_name, value in sizes.items():
            label = known[size_name].label
            if label:
                words.append(label.format(value))
            elif value != known[size_name].default:
                words.append(f"{size_name}={value:g}" if isinstance(value, float) else f"{size_name}={value}")
        return words

    @functools.cached_property
    def layer_spec(self) -> ProblemSpec:  # pyright: ignore[reportIncompatibleMethodOverride]
        lower = -math.inf if self.min_weight is None else self.min_weight
        upper = math.inf if self.max_weight is None else self.max_weight
        costs = (self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing)
        return ProblemSpec(self.n_assets, self.horizon, *costs, lower, upper, self.budget)

    @property
    def feeds(self) -> dict[str, tuple[str, ...]]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return form.feeds(self.layer_spec)

    @property
    def miniature(self) -> dict[str, Any]:
        return {"n_assets": 3, "horizon": 2, "turnover": self.turnover, "factors": min(self.factors, 1)}

    def choose_data(self, offered: Sequence[Dataset]) -> Dataset:
        """The narrowest market that is wide enough, or else the widest; with none, the synthetic one."""
        markets = [(dataset, dataset.content) for dataset in offered if isinstance(dataset.content, pd.DataFrame)]
        if not markets:
            return _synthetic(self.n_assets, self.horizon, self.seed)
        tables = [returns for _, returns in markets]
        chosen = narrowest(tables, self.n_assets)
        if chosen is None:
            chosen = max(tables, key=lambda returns: returns.shape[1])
        return next(dataset for dataset, returns in markets if returns is chosen)

    def on_data(self, data: Content) -> "Portfolio":
        if isinstance(data, pd.DataFrame):
            generator.usable_starts(self.layer_spec, data)
        return replace(self, _data=data)

    def prepared_data(self, count: int) -> Windows | None:
        return self.windows(count) if self.forecasts == TRAINED else None

    def require_batch(self, count: int) -> None:
        generator.check_batch_size(self.layer_spec, count, self.factors)

    def affordable_checks(self, count: int) -> int:
        return max(1, int(_ORACLE_WORK / (self.horizon * self.n_assets**3)))

    @functools.cached_property
    def windows(self) -> Callable[[int], Windows]:
        return functools.lru_cache(maxsize=1)(self._make_windows)

    def _make_windows(self, count: int) -> Windows:
        if isinstance(self._data, Windows):
            return self._data
        if self.forecasts == TRAINED:
            return self._record_training(count)
        return make_windows(
            self.layer_spec, count, self._data, self.seed, factors=self.factors, forecasts=self.forecasts
        )

    def _record_training(self, count: int) -> Windows:
        """The forecasts and chained holdings that IPMO feeds its layer in the last epoch of a refit."""
        spec = self.layer_spec
        returns = cast(pd.DataFrame | None, self._data)
        windows = generator.consecutive_windows(spec, max(count + 1, 16), returns, self.seed, self.factors)
        torch.manual_seed(self.seed)
        model = RLinear(self.n_assets, self.horizon).double()
        batch = _as_batch(windows, torch.empty(0, dtype=torch.float64))
        trainer = Trainer(model, spec, make_layer("kkt", spec), batch, learning_rate=0.005, warm_start=True)
        for _ in range(_RECORDED_EPOCHS - 1):
            trainer.epoch()
        forecast = model(batch.history).detach().contiguous().numpy()
        trainer.epoch()
        assert trainer.weights is not None
        recorded = replace(windows, forecast=forecast, holdings=trainer.weights[:, 0].roll(1, 0).numpy())
        return recorded.take(slice(-count, None))

    def batch(self, count: int) -> dict[str, np.ndarray]:
        windows = self.windows(count)
        covariance = windows.covariance._asdict() if self.factors else {"covariance": windows.covariance}
        inputs = {"forecast": windows.forecast, **covariance, "holdings": windows.holdings}
        if self.learn_costs:
            spread = np.random.default_rng(self.seed).uniform(0.5, 1.5, windows.holdings.shape)
            inputs["risk_aversion"] = np.full(count, self.risk_aversion)
            inputs["turnover_penalty"] = self.turnover_penalty * spread
        return inputs

    def draw_cotangent(self, count: int) -> np.ndarray:
        return self.windows(count).cotangent

    def call_layer(self, layer: nn.Module, inputs: Tensors, **options: Any) -> Tensor:
        return call_on_portfolio(layer, inputs, **options)

    def cost_of_decisions(self, inputs: Tensors) -> Callable[[Tensor], Tensor]:
        problem = call_on_portfolio(functools.partial(as_problem(self.layer_spec).check, False), inputs).values
        return lambda weights: objective.value(problem, weights.double())

    def make_training(self, layer: nn.Module, inputs: Tensors, target: Tensor, warm: bool) -> Trainer:
        """RLinear, the layer with fixed holdings, the decision loss and Adam."""
        model = RLinear(self.n_assets, self.horizon).to(target)
        batch = _as_batch(self.windows(len(target)), target)
        return Trainer(model, self.layer_spec, layer, batch, holdings="fixed", warm_start=warm)

    def own_reference(self, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> Reference:
        with threadpool_limits(available_cores() if self.n_assets > 200 else None, "blas"):
            return solve_reference(self.layer_spec, inputs, cotangent)
