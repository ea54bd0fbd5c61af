"""Training a predictor: on the decisions it leads to (IPMO), or on its squared error (two-stage)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..layers import solve_chain
from ..problems import ProblemSpec
from ..problems.portfolio.covariance import Covariance, apply, times, variances
from ..problems.portfolio.objective import mean_variance_cost
from ..problems.torch_private import times_written
from .predictors import AVERAGED_DAYS, RevIN, RLinear, Standardised, standardise

HOLDINGS_MODES = ("chained", "batched", "fixed")
_LEVEL_SHARE = 0.05


@dataclass(frozen=True)
class Batch:
    """Consecutive windows, for a `Trainer`.

    Args:
        history: (B, 120, N), the returns known at each decision.
        future: (B, H, N), the returns that followed.
        covariance: (B, N, N), or in factors.
        holdings: (B, N). A chain uses only the first.
        assets: (B, N), the asset in each column or -1 for none, if the universe changes.
        days_per_stage: More than one for weekly data.

    Example:
        >>> data = make_windows(ProblemSpec(3, 2), 4)
        >>> batch = Batch(*map(torch.tensor, (data.history, data.future, data.covariance, data.holdings)))
    """

    history: Tensor
    future: Tensor
    covariance: Covariance
    holdings: Tensor
    assets: Tensor | None = None
    days_per_stage: float = 1.0

    @property
    def carried(self) -> Tensor | None:
        """(B, N): true where a column holds the same asset as in the window before."""
        return None if self.assets is None else self.assets == self.assets.roll(1, 0)

    def to(self, device: torch.device) -> "Batch":
        return replace(
            self,
            history=self.history.to(device),
            future=self.future.to(device),
            covariance=apply(lambda part: part.to(device), self.covariance),
            holdings=self.holdings.to(device),
            assets=None if self.assets is None else self.assets.to(device),
        )


def _by_stage(covariance: Covariance) -> Covariance:
    return covariance[:, None] if isinstance(covariance, Tensor) else covariance


def predict(model: nn.Module, batch: Batch, prepared: Standardised | None = None) -> Tensor:
    """The model's forecast for each stage, in the covariance's type."""
    history = prepared or batch.history.to(next(model.parameters(), batch.history).dtype)
    if batch.assets is not None and getattr(model, "takes_assets", False):
        forecast = model(history, batch.assets.clamp(min=0))
    else:
        forecast = model(history)
    if forecast.shape != batch.future.shape:
        raise ValueError(f"the predictor must return shape {tuple(batch.future.shape)}, got {tuple(forecast.shape)}")
    forecast = forecast.to(batch.covariance[0].dtype, memory_format=torch.contiguous_format)
    return forecast if batch.days_per_stage == 1 else forecast * batch.days_per_stage


def without_empty_columns(spec: ProblemSpec, forecast: Tensor, batch: Batch) -> Tensor:
    """Give columns that hold no asset a forecast so poor that they get no weight."""
    if batch.assets is None:
        return forecast
    if not spec.region.is_simplex:  # see WithEmptyColumns
        return forecast.where(batch.assets[:, None] >= 0, -torch.inf)
    risk = spec.risk_aversion * variances(_by_stage(batch.covariance)).detach().amax((1, 2), keepdim=True)
    poor = forecast.detach().amin(-1, keepdim=True) - 8 * (risk + spec.penalties.max()) - 1e-3
    return forecast.where(batch.assets[:, None] >= 0, poor)


def decision_loss(spec: ProblemSpec, weights: Tensor, future: Tensor, covariance: Covariance) -> Tensor:
    """The paper's outer objective.

    Args:
        spec: It gives the risk aversion.
        weights: z, of shape (B, H, N).
        future: y, the realised returns, of the same shape.
        covariance: V, as the layer was given it: (B, N, N), or in factors.

    Returns:
        The mean over windows and stages of risk_aversion/2 * z'Vz - y'z.

    Example:
        >>> ones = torch.ones(1, 1, 1)
        >>> decision_loss(ProblemSpec(1, 1, risk_aversion=6.0), ones, ones, ones)
        tensor(2.)
    """
    return decision_losses(spec, weights, future, covariance).mean()


def decision_losses(spec: ProblemSpec, weights: Tensor, future: Tensor, covariance: Covariance) -> Tensor:
    """Of each window and stage."""
    return mean_variance_cost(spec.risk_aversion, weights, future, _by_stage(covariance))


def _backward_from_decisions(spec: ProblemSpec, weights: Tensor, batch: Batch) -> float:
    """`decision_loss` and its backward pass, from one product with the covariance where autograd would take two."""
    covariance = batch.covariance
    count = weights.shape[0] * weights.shape[1]
    if not isinstance(covariance, Tensor) or covariance.requires_grad or batch.future.requires_grad:
        return _backward(decision_loss(spec, weights, batch.future, covariance))
    plan = weights.detach()
    future = batch.future.to(weights.dtype).flatten()
    risk = times((covariance + covariance.mT)[:, None] / 2, plan).flatten()
    loss = _finite((spec.risk_aversion / 2 * float(plan.flatten() @ risk) - float(plan.flatten() @ future)) / count)
    weights.backward(risk.mul_(spec.risk_aversion / count).sub_(future, alpha=1 / count).view(weights.shape))
    return loss


def _finite(loss: float) -> float:
    if not math.isfinite(loss):
        raise ValueError("the training loss is not finite: the layer or predictor gave NaN, or training diverged")
    return loss


def _backward(loss: Tensor) -> float:
    value = _finite(loss.item())
    loss.backward()
    return value


def squared_error(forecast: Tensor, batch: Batch) -> Tensor:
    errors = (forecast - batch.future).square()
    return errors.mean() if batch.assets is None else errors.mean(1)[batch.assets >= 0].mean()


def has_levelled_off(losses: Sequence[float], patience: int) -> bool:
    """Whether the last `patience` epochs gave at most a twentieth of the whole fall in the least loss."""
    if len(losses) <= patience:
        return False
    return min(losses[:-patience]) - min(losses) <= _LEVEL_SHARE * (losses[0] - min(losses))


class Trainer:
    """Trains a predictor by full-batch Adam. Each call of `epoch` takes one step, and returns the loss before it.

    Args:
        model: It maps a history to a forecast.
        spec: The portfolio.
        layer: With one, it trains on the decision loss. With None, it trains on the squared error.
        batch: The windows.
        learning_rate: Adam's.
        l2: This multiple of the parameters' squares is added to the loss, but of a RevIN gain's distance from one.
        holdings: What each window starts from. "chained" is the first-step weights of the window before it, as in the
            paper. "batched" is those weights from the epoch before, so that all windows solve in parallel. "fixed" is
            the batch's own.
        warm_start: Whether the layer gets the last epoch's weights. It must take that argument.

    Raises:
        ValueError: `holdings` is none of those.

    Example:
        >>> spec = ProblemSpec(3, 2)
        >>> data = make_windows(spec, 4)
        >>> batch = Batch(*map(torch.tensor, (data.history, data.future, data.covariance, data.holdings)))
        >>> loss = Trainer(RLinear(3, 2).double(), spec, make_layer("mdfp", spec), batch).epoch()
    """

    def __init__(
        self,
        model: nn.Module,
        spec: ProblemSpec,
        layer: nn.Module | None,
        batch: Batch,
        *,
        learning_rate: float = 1e-3,
        l2: float = 0.0,
        holdings: str = "chained",
        warm_start: bool = False,
    ) -> None:
        if holdings not in HOLDINGS_MODES:
            raise ValueError(f"holdings must be one of {', '.join(HOLDINGS_MODES)}, got {holdings!r}")
        self.model = model
        self.spec = spec
        self.layer = layer
        self.batch = batch
        self.holdings = holdings
        self.warm_start = warm_start
        self.l2 = l2
        # Adam's weight decay is the gradient of l2 * |parameters|^2; its usual eps rivals our gradients.
        fused = all(part.is_cpu and part.is_floating_point() for part in model.parameters()) or None
        self.optimiser = torch.optim.Adam(
            model.parameters(), learning_rate, eps=1e-12, weight_decay=2 * l2, fused=fused
        )
        self.weights: Tensor | None = None
        self._kept: tuple[Tensor, object, Standardised] | None = None

    def _prepared(self) -> Standardised | None:
        """RLinear's input, made again only if the history is replaced or written to. A subclass may want the days."""
        history = self.batch.history
        model = self.model
        if type(model) is not RLinear or history.requires_grad or history.is_inference():
            return None
        stamp = (times_written(history), model.weight.dtype)
        if self._kept is None or self._kept[0] is not history or self._kept[1] != stamp:
            self._kept = (history, stamp, standardise(history.to(model.weight.dtype), AVERAGED_DAYS))
        return self._kept[2]

    def _decide(self, layer: nn.Module, forecast: Tensor) -> Tensor:
        batch = self.batch
        carried = self.batch.carried
        forecast = without_empty_columns(self.spec, forecast, batch)
        warm = {"warm_start": self.weights} if self.warm_start else {}
        if self.holdings == "chained":
            return solve_chain(layer, forecast, batch.covariance, batch.holdings[0], carried=carried, **warm)
        holdings = batch.holdings
        if self.holdings == "batched" and self.weights is not None:
            bought = self.weights[:-1, 0] if carried is None else self.weights[:-1, 0] * carried[1:]
            holdings = torch.cat([holdings[:1], bought])
        return layer(forecast, batch.covariance, holdings, **warm)

    def _decay_gains_to_one(self) -> None:
        """A forecast is divided by the gain, so a decay to zero would blow it up."""
        for module in self.model.modules():
            if isinstance(module, RevIN) and module.gain.grad is not None:
                module.gain.grad.sub_(2 * self.l2)

    def prediction(self) -> Tensor:
        """The forecast for the training batch."""
        return self.model(self.batch.history)

    def epoch(self) -> float:
        """One step on the whole batch. Returns the loss before it."""
        self.model.train()
        self.optimiser.zero_grad()
        forecast = predict(self.model, self.batch, self._prepared())
        if self.layer is None:
            loss = _backward(squared_error(forecast, self.batch))
        else:
            weights = self._decide(self.layer, forecast)
            self.weights = weights.detach()
            loss = _backward_from_decisions(self.spec, weights, self.batch)
        if self.l2:
            self._decay_gains_to_one()
        self.optimiser.step()
        return loss
