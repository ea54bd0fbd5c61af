"""The rolling backtest: refit, plan H periods, execute the first, pay for the trade."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..layers import Layer, make_layer
from ..layers.interface import devices
from ..layers.registry import import_object
from ..problems import DataWarning
from ..problems.market.options import some_of
from ..problems.portfolio.covariance import apply
from ..problems.portfolio.region import Region, nearest_to_equal
from ..problems.portfolio.windows import fingerprint
from ..problems.storage import Format, changed_settings, read_arrays, write_arrays
from .config import BacktestConfig
from .execution import WithEmptyColumns, drift, execute
from .first_release import as_first_released, check_gain_mark, gain_mark
from .predictors import PREDICTORS
from .result import LEDGER_COLUMNS, BacktestResult
from .timeline import Timeline
from .training import Batch, Trainer, has_levelled_off, predict, without_empty_columns

_CHECKPOINT = Format("layerbench-checkpoint")
_WINDOWS_AT_ONCE = 20


def find_predictor(name: str) -> Callable[[int, int], nn.Module]:
    if name not in PREDICTORS and ":" not in name:
        raise ValueError(f"predictor must be {', '.join(PREDICTORS)} or module:Class, got {name!r}")
    return PREDICTORS.get(name) or import_object(name)


class _Backtest:
    def __init__(self, timeline: Timeline, model: nn.Module | None) -> None:
        config = timeline.config
        self.timeline = timeline
        self.config = config
        self.spec = config.spec(timeline.assets.shape[1])
        self.device = devices.require_device(config.device)
        self.layer = make_layer(config.layer, self.spec).to(self.device)
        self.with_empty_columns = WithEmptyColumns(config.layer, self.spec)
        self.model = None
        if config.learns:
            torch.manual_seed(config.seed)
            self.build = find_predictor(config.predictor) if model is None else lambda *_: copy.deepcopy(model)
            self.model = self.new_model()
        count = len(timeline.starts) - timeline.first
        self.weights = np.zeros((count, len(timeline.names)))
        self.ledger = np.full((count, len(LEDGER_COLUMNS)), np.nan)
        self.done = 0
        self.gain_collapsed = False

    def new_model(self) -> nn.Module:
        return self.build(len(self.timeline.names), self.config.horizon).to(self.device)

    def layer_for(self, batch: Batch) -> nn.Module:
        return self.layer if batch.assets is None or self.spec.region.is_simplex else self.with_empty_columns

    def refit(self, model: nn.Module, decision: int) -> None:
        """Train with a new optimiser."""
        config = self.config
        torch.manual_seed(config.seed * 1_000_003 + decision)  # a resumed run draws what a whole one would
        if config.refit == "restart":
            model = self.model = self.new_model()
        batch = self.timeline.batch(self.timeline.training_periods(decision), config.horizon).to(self.device)
        trainer = Trainer(
            model,
            self.spec,
            self.layer_for(batch) if config.strategy == "ipmo" else None,
            batch,
            learning_rate=config.learning_rate,
            l2=config.l2,
            holdings=config.holdings,
            warm_start=isinstance(self.layer_for(batch), Layer),
        )
        losses = []
        for _ in range(config.epochs):
            losses.append(trainer.epoch())
            if config.patience and has_levelled_off(losses, config.patience):
                return
        if config.patience:
            warnings.warn(f"a refit's loss had not levelled off after {config.epochs} epochs", stacklevel=1)

    def drifted(self, equal: Tensor, assets: np.ndarray) -> np.ndarray:
        """The weights held at this decision, over all assets. The first portfolio is equal weight."""
        if self.done == 0:
            return self._spread(equal, assets)
        return drift(self.weights[self.done - 1], self.timeline.realised[self.timeline.first + self.done - 1])

    def end_if_ruined(self) -> None:
        """After a period that loses all wealth, nothing is held and nothing is earned."""
        losses = np.flatnonzero(self.ledger[: self.done, 0] <= -1)
        if losses.size:
            self.weights[losses[0] + 1 :] = 0.0
            self.ledger[losses[0] + 1 :] = (0.0, 0.0, np.nan, 0.0)
            self.done = len(self.weights)

    def _spread(self, weights: Tensor, assets: np.ndarray) -> np.ndarray:
        """Column weights as weights of all assets, exactly within their bounds and budget."""
        full = np.zeros(len(self.timeline.names))
        spec = self.spec
        own = weights.cpu().numpy()[assets >= 0]
        if spec.region.is_simplex:
            full[assets[assets >= 0]] = own.clip(min=0)
            return full / full.sum()
        region = Region.checked(np.full(len(own), spec.min_weight), np.full(len(own), spec.max_weight), spec.budget)
        shift = nearest_to_equal(region.lower - own, region.upper - own, spec.budget - own.sum())
        full[assets[assets >= 0]] = (own + shift).clip(region.lower, region.upper)
        return full

    def forecasts(self, batch: Batch) -> tuple[Tensor, np.ndarray]:
        """For each window, the forecast and its squared error."""
        if self.model is None:
            return batch.days_per_stage * batch.history.mean(1, keepdim=True), np.full(len(batch.history), np.nan)
        forecast = predict(self.model.eval(), batch)
        errors = (forecast - batch.future).square().mean(1)
        if batch.assets is None:
            return forecast, errors.mean(1).cpu().numpy()
        return forecast, errors.where(batch.assets >= 0, torch.nan).nanmean(1).cpu().numpy()

    @torch.no_grad()
    def trade(self, most: int) -> None:
        """Make up to so many decisions. A model of unknown kind sees one window at a time, lest it look ahead."""
        together = self.model is None or type(self.model) in PREDICTORS.values()
        first = self.timeline.first + self.done
        periods = range(first, first + min(most, _WINDOWS_AT_ONCE if together else 1))
        batch = self.timeline.batch(periods, self.spec.horizon).to(self.device)
        forecast, errors = self.forecasts(batch)
        forecast = without_empty_columns(self.spec, forecast, batch)
        layer = self.layer_for(batch)
        for b, period in enumerate(periods):
            assets = self.timeline.assets[period]
            plan = batch.holdings[b]
            held = self.drifted(plan, assets)
            if self.config.strategy != "ew":
                risk = apply(lambda part, b=b: part[b : b + 1], batch.covariance)
                holdings = torch.from_numpy(np.where(assets >= 0, held[assets], 0.0)).to(self.device)
                plan = layer(forecast[b : b + 1], risk, holdings[None])[0, 0]
            self._execute(period, plan, held, errors[b])
            if self.ledger[self.done - 1, 0] <= -1:
                return self.end_if_ruined()

    def _execute(self, period: int, plan: Tensor, held: np.ndarray, error: float) -> None:
        timeline = self.timeline
        assets = self.timeline.assets[period]
        shut = timeline.calendar.shut(timeline.starts[period] - 1)
        planned = np.isin(np.arange(len(held)), assets)
        weights = self.weights[self.done] = execute(self._spread(plan, assets), held, shut, planned, self.spec.budget)
        ended = timeline.calendar.last < timeline.ends[period]
        self.ledger[self.done] = (
            weights @ timeline.realised[period],
            np.abs(weights - held).sum(),
            error,
            np.abs(weights) @ ended,
        )
        self.done += 1

    def save(self, path: Path, identity: dict[str, Any]) -> None:
        state = {} if self.model is None else self.model.state_dict()
        arrays = {f"model.{name}": value.cpu().numpy() for name, value in state.items()}
        arrays |= {"weights": self.weights[: self.done], "ledger": self.ledger[: self.done]}
        write_arrays(path, _CHECKPOINT, identity | gain_mark(self.gain_collapsed), arrays)

    def restore(self, path: Path, identity: dict[str, Any], returns: pd.DataFrame) -> None:
        header, arrays = read_arrays(path, _CHECKPOINT)
        if header["data"] != identity["data"]:
            identity = identity | {"data": fingerprint(as_first_released(returns))}
        changed = changed_settings(header | gain_mark(False), identity | gain_mark(False))
        if changed:
            raise ValueError(f"the checkpoint {path} was made with other settings or data: {', '.join(changed)}")
        self.gain_collapsed = check_gain_mark(path, header, self.config)
        self.done = len(arrays["weights"])
        self.weights[: self.done] = arrays.pop("weights")
        self.ledger[: self.done] = arrays.pop("ledger")
        if self.model is not None:
            state = {name.removeprefix("model."): torch.from_numpy(value) for name, value in arrays.items()}
            self.model.load_state_dict(state)


def warn_of_untraded(timeline: Timeline) -> None:
    if timeline.never_traded:
        warnings.warn(
            f"never traded, having too few returns or none at any decision: {some_of(timeline.never_traded, 20)}",
            DataWarning,
            stacklevel=1,  # one place, so that a study of many backtests says it once
        )


def run_backtest(
    returns: pd.DataFrame,
    config: BacktestConfig,
    *,
    model: nn.Module | None = None,
    market_caps: pd.DataFrame | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> BacktestResult:
    """Backtests one strategy.

    Args:
        returns: Simple returns, dates by assets, with at most one row a day.
        config: The strategy and its settings.
        model: A copy of it is trained in place of `config.predictor`.
        market_caps: Dates by assets. They choose the universe.
        checkpoint: A file that is written after every refit, and resumed from if it exists.
        progress: It gets the periods done and their total.

    Returns:
        The `BacktestResult`.

    Raises:
        ValueError: The data is too short or bad, or the checkpoint was made with other settings or data.

    Example:
        >>> run_backtest(synthetic_returns(2, 400), BacktestConfig("ew")).weights.iloc[0].tolist()
        [0.5, 0.5]
    """
    config = config if model is None else replace(config, predictor=type(model).__name__)
    timeline = Timeline(returns, config, market_caps)
    warn_of_untraded(timeline)
    caps = None if market_caps is None else fingerprint(market_caps)
    identity = {**config.settings, "data": fingerprint(returns), "market_caps": caps}
    with devices.forked_rng(config.device):
        test = _Backtest(timeline, model)
        if checkpoint is not None and Path(checkpoint).exists():
            test.restore(Path(checkpoint), identity, returns)
            test.end_if_ruined()
        while test.done < len(test.weights):
            if test.model is not None:
                test.refit(test.model, timeline.first + test.done)
            next_refit = min(test.done + config.timing.refit_every, len(test.weights))
            while test.done < next_refit:
                test.trade(next_refit - test.done)
            if checkpoint is not None and config.learns:
                test.save(Path(checkpoint), identity)
            if progress is not None:
                progress(test.done, len(test.weights))
    dates = timeline.dates.to_numpy()
    decided = dates[timeline.starts[timeline.first :] - 1]
    ended = dates[timeline.ends[timeline.first :]]
    result = BacktestResult.from_arrays(
        config, timeline.names, test.weights, decided, test.ledger, ended, timeline.periods_per_year
    )
    ruin = result.ruin()
    if ruin is not None:
        warnings.warn(f"all wealth was lost on {ruin:%Y-%m-%d}, which ends the backtest", DataWarning, stacklevel=2)
    return replace(result, gain_collapsed=test.gain_collapsed)
