"""The settings of one backtest."""

from dataclasses import dataclass
from typing import NamedTuple

from ..problems import ProblemSpec
from ..problems.validation import require_count, require_number

STRATEGIES = ("ipmo", "two-stage", "mv", "ew")


class Frequency(NamedTuple):
    periods_per_year: int
    days: int
    training_windows: int
    refit_every: int


FREQUENCIES = {"daily": Frequency(252, 1, 250, 20), "weekly": Frequency(52, 5, 50, 4)}


@dataclass(frozen=True)
class BacktestConfig:
    """`predictor` is rlinear, cnn-lstm or `module:Class`, built as `Class(n_assets, horizon)`.

    `training_windows` and `refit_every` count periods, and default to the paper's for the frequency.
    `universe` is how many of the largest assets are traded where market caps are given.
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

    def __post_init__(self) -> None:
        choices = {
            "strategy": STRATEGIES,
            "frequency": tuple(FREQUENCIES),
            "holdings": ("chained", "batched"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {getattr(self, name)!r}")
        for name in ("epochs", "universe", "training_windows", "refit_every"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        require_count("seed", self.seed, least=0, most=2**32)
        require_number("learning_rate", self.learning_rate, positive=True)
        require_number("l2", self.l2)
        ProblemSpec(1, self.horizon, self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing)

    @property
    def learns(self) -> bool:
        return self.strategy in ("ipmo", "two-stage")

    @property
    def timing(self) -> Frequency:
        paper = FREQUENCIES[self.frequency]
        return paper._replace(
            training_windows=self.training_windows or paper.training_windows,
            refit_every=self.refit_every or paper.refit_every,
        )

    def spec(self, n_assets: int) -> ProblemSpec:
        """The problem solved at each decision. `mv` is the classical one: one period and no penalty."""
        if not self.learns:
            return ProblemSpec(n_assets, 1, self.risk_aversion, 0.0, "quadratic")
        return ProblemSpec(
            n_assets, self.horizon, self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing
        )


def paper_grid(frequency: str) -> dict[str, tuple[float, ...]]:
    """The hyperparameters that the paper searches."""
    return {
        "learning_rate": (0.001, 0.002, 0.005, 0.01),
        "turnover_penalty": (0.0001, 0.0005, 0.001, 0.005, 0.01),
        "horizon": (1, 5, 10, 20, 50) if frequency == "daily" else (1, 2, 3, 4, 5, 10, 20),
        "l2": (0.0, 0.0001, 0.001),
    }
