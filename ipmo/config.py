"""The settings of one backtest."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from ..problems import ProblemSpec
from ..problems.portfolio.windows import LOOKBACK
from ..problems.validation import require_count, require_device_name, require_number
from .first_release import stored_config

STRATEGIES = ("ipmo", "two-stage", "mv", "ew")


class Frequency(NamedTuple):
    periods_per_year: int
    days: int
    training_windows: int
    refit_every: int


FREQUENCIES = {"daily": Frequency(252, 1, 250, 20), "weekly": Frequency(52, 5, 50, 4)}


@dataclass(frozen=True)
class BacktestConfig:
    """The settings of a backtest.

    Args:
        strategy: "ipmo", "two-stage", "mv" (mean-variance) or "ew" (equal weights).
        predictor: "rlinear", "cnn-lstm" or `module:Class`, which is built as `Class(n_assets, horizon)`.
        start, end: The first and the last date of trading. By default, as early and as late as the data allows.
        frequency: "daily" or "weekly".
        horizon, risk_aversion, turnover_penalty, turnover, smoothing, min_weight, max_weight, budget: As in a
            ProblemSpec, but each is one number.
        epochs: Of each refit.
        learning_rate, l2, holdings: As for a `Trainer`. `holdings` is "chained" or "batched".
        layer: A name for `make_layer`.
        training_windows, refit_every: In periods. By default, the paper's for the frequency.
        universe: How many of the largest assets are traded, where market caps are given.
        seed: Of the predictor.
        factors: Of the covariance. With 0 it is dense.
        periods_per_year: By default it is inferred from the dates.
        refit: "continue" from the last parameters, or "restart" from new ones as the paper's Algorithm 1 does.
        patience: If set, a refit ends once the loss has levelled off over so many epochs.
        device: Of the predictor and the layer's tensors.

    Raises:
        ValueError: A setting is out of range.

    Example:
        >>> BacktestConfig("two-stage", horizon=5).learns
        True
    """

    strategy: str = "ipmo"
    predictor: str = "rlinear"
    start: str | None = None
    end: str | None = None
    frequency: str = "daily"
    horizon: int = 20
    epochs: int = 20
    learning_rate: float = 0.005
    l2: float = 0.0
    risk_aversion: float = 50.0
    turnover_penalty: float = 1e-3
    turnover: str = "smooth_l1"
    smoothing: float = 1e-6
    layer: str = "mdfp"
    holdings: str = "chained"
    training_windows: int | None = None
    refit_every: int | None = None
    universe: int = 100
    seed: int = 0
    min_weight: float = 0.0
    max_weight: float = math.inf
    budget: float = 1.0
    factors: int = 0
    periods_per_year: float | None = None
    refit: str = "continue"
    patience: int | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        choices = {
            "strategy": STRATEGIES,
            "frequency": tuple(FREQUENCIES),
            "holdings": ("chained", "batched"),
            "refit": ("continue", "restart"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {getattr(self, name)!r}")
        for name in ("epochs", "universe", "training_windows", "refit_every", "patience"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        require_device_name(self.device)
        require_count("seed", self.seed, least=0, most=2**32)
        require_number("learning_rate", self.learning_rate, positive=True)
        require_number("l2", self.l2)
        require_count("factors", self.factors, least=0, most=LOOKBACK)
        require_number("periods_per_year", 1 if self.periods_per_year is None else self.periods_per_year, positive=True)
        for name in ("min_weight", "max_weight", "turnover_penalty"):  # a column may hold different assets over time
            if not isinstance(getattr(self, name), Real):
                raise ValueError(f"a backtest's {name} must be one number, got {getattr(self, name)!r}")
        ProblemSpec(1, self.horizon, self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing)

    @property
    def learns(self) -> bool:
        return self.strategy in ("ipmo", "two-stage")

    @property
    def settings(self) -> dict[str, Any]:
        return stored_config(self)

    @property
    def timing(self) -> Frequency:
        paper = FREQUENCIES[self.frequency]
        return paper._replace(
            training_windows=self.training_windows or paper.training_windows,
            refit_every=self.refit_every or paper.refit_every,
        )

    def spec(self, n_assets: int) -> ProblemSpec:
        """The problem solved at each decision. `mv` is the classical one: one period and no penalty."""
        region = {"min_weight": self.min_weight, "max_weight": self.max_weight, "budget": self.budget}
        if not self.learns:
            return ProblemSpec(n_assets, 1, self.risk_aversion, 0.0, "quadratic", **region)
        return ProblemSpec(
            n_assets, self.horizon, self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing, **region
        )


def paper_preset(tuning: bool) -> dict[str, Any]:
    """The paper's periods, and the risk aversion that its mean-variance results imply."""
    start, end = ("2011-01-01", "2018-12-31") if tuning else ("2019-01-01", "2024-12-31")
    return {"risk_aversion": 1.0, "start": start, "end": end}


def paper_grid(frequency: str) -> dict[str, tuple[float, ...]]:
    """The hyperparameters that the paper searches."""
    return {
        "learning_rate": (0.001, 0.002, 0.005, 0.01),
        "turnover_penalty": (0.0001, 0.0005, 0.001, 0.005, 0.01),
        "horizon": (1, 5, 10, 20, 50) if frequency == "daily" else (1, 2, 3, 4, 5, 10, 20),
        "l2": (0.0, 0.0001, 0.001),
    }
