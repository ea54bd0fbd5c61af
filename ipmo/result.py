"""What a backtest produced, and its stored form."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..problems.storage import Format, read_arrays, write_arrays
from .config import BacktestConfig
from .first_release import check_gain_mark, gain_mark

_FORMAT = Format("layerbench-backtest")
LEDGER_COLUMNS = ["gross_return", "turnover", "squared_error", "unpriced_weight"]


@dataclass(frozen=True)
class BacktestResult:
    """What `run_backtest` gives. `save` and `load` keep it in a file.

    Args:
        config: Its settings.
        weights: Indexed by the close at which they were decided.
        ledger: Indexed by the end of the period held. It has the gross return; the L1 turnover against drifted
            holdings; the forecast's mean squared error, or NaN where there is none; and the weight in assets whose
            returns have ended, which earns nothing.
        periods_per_year: By which it is annualised.
        gain_collapsed: Whether the first release trained some of it with an L2 penalty, which spoilt its forecasts.

    Example:
        >>> result = run_backtest(synthetic_returns(2, 400), BacktestConfig("ew"))
        >>> bool((result.returns(cost_bps=10) <= result.returns()).all())
        True
    """

    config: BacktestConfig
    weights: pd.DataFrame
    ledger: pd.DataFrame
    periods_per_year: float | None = None
    gain_collapsed: bool = False

    @property
    def year(self) -> float:
        """The periods in a year. A result that stores none was annualised by 252, or 52, and still is."""
        return self.periods_per_year or self.config.periods_per_year or self.config.timing.periods_per_year

    def returns(self, cost_bps: float = 0.0) -> pd.Series:
        """Period returns after a one-way cost on turnover."""
        return self.ledger.loc[:, "gross_return"] - cost_bps / 1e4 * self.ledger.loc[:, "turnover"]

    def ruin(self, cost_bps: float = 0.0) -> pd.Timestamp | None:
        """The end of the period in which all wealth was lost, if there is one."""
        return next(iter(self.ledger.loc[self.returns(cost_bps) <= -1].index), None)

    def save(self, path: Path, **header: Any) -> None:
        arrays = {
            "weights": self.weights.to_numpy(),
            "decided": self.weights.index.to_numpy(),
            "ledger": self.ledger.to_numpy(),
            "ended": self.ledger.index.to_numpy(),
        }
        described = {"config": self.config.settings, "assets": [str(name) for name in self.weights.columns]}
        described |= {"periods_per_year": self.year} | gain_mark(self.gain_collapsed)
        write_arrays(path, _FORMAT, described | header, arrays)

    @classmethod
    def load(cls, path: Path) -> "BacktestResult":
        return cls.load_with_header(path)[0]

    @classmethod
    def load_with_header(cls, path: Path) -> tuple["BacktestResult", dict[str, Any]]:
        """The result, and what `save` stored beside it."""
        header, arrays = read_arrays(path, _FORMAT)
        config = BacktestConfig(**header["config"])
        year = header.get("periods_per_year")
        result = cls.from_arrays(config, header["assets"], **arrays, periods_per_year=year)
        return replace(result, gain_collapsed=check_gain_mark(path, header, config)), header

    @classmethod
    def from_arrays(
        cls,
        config: BacktestConfig,
        assets: list[Any],
        weights: np.ndarray,
        decided: np.ndarray,
        ledger: np.ndarray,
        ended: np.ndarray,
        periods_per_year: float | None = None,
    ) -> "BacktestResult":
        return cls(
            config,
            pd.DataFrame(weights, pd.DatetimeIndex(decided, name="date"), pd.Index(assets)),
            pd.DataFrame(ledger, pd.DatetimeIndex(ended, name="date"), pd.Index(LEDGER_COLUMNS)),
            periods_per_year,
        )
