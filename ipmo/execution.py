"""From a planned portfolio to the one that is held, over all assets."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import make_layer
from ..problems import ProblemSpec
from ..problems.portfolio.covariance import Covariance, apply


def drift(weights: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The weights after a period. What they leave over is cash, which earns nothing."""
    grown = weights * (1 + returns)
    return grown / (grown.sum() + (1 - weights.sum()))


def execute(target: np.ndarray, held: np.ndarray, shut: np.ndarray, planned: np.ndarray, budget: float) -> np.ndarray:
    """Assets whose markets are shut stay as they are. The others trade as far as sales pay for purchases."""
    if not (shut & (target != held)).any():
        return target
    if budget:  # the plan shared out what an asset outside it still holds
        target = target * (1 - held[shut & ~planned].sum() / budget)
    trades = np.where(shut, 0.0, target - held)
    spare = budget - held.sum()
    purchases = trades.clip(min=0)
    sales = (-trades).clip(min=0)
    bought = min(purchases.sum(), max(sales.sum() + spare, 0))
    sold = min(sales.sum(), max(purchases.sum() - spare, 0))
    return held + purchases * (bought / (purchases.sum() or 1)) - sales * (sold / (sales.sum() or 1))


class WithEmptyColumns(nn.Module):
    """A layer whose columns with a forecast of -inf hold no asset. Equal bounds keep them at zero.

    On the simplex a poor forecast is enough for that, but other bounds would short such a column, or fill it.
    """

    def __init__(self, name: str, spec: ProblemSpec) -> None:
        super().__init__()
        self.name = name
        self.spec = spec
        self._layers: dict[bytes, Any] = {}

    def _layer(self, present: np.ndarray) -> nn.Module:
        key = present.tobytes()
        if key not in self._layers:
            bounds = {name: np.where(present, getattr(self.spec, name), 0.0) for name in ("min_weight", "max_weight")}
            self._layers[key] = make_layer(self.name, replace(self.spec, **bounds))
        return self._layers[key]

    def forward(self, forecast: Tensor, covariance: Covariance, holdings: Tensor) -> Tensor:
        present = forecast[:, 0] > -torch.inf
        plans = []
        for b, columns in enumerate(present):
            risk = apply(lambda part, b=b: part[b], covariance)
            plans.append(self._layer(columns.cpu().numpy())(forecast[b].where(columns, 0.0), risk, holdings[b]))
        return torch.stack(plans)
