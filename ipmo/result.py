"""What a backtest produced, and its stored form."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..problems.storage import read_arrays, write_arrays
from .config import BacktestConfig

_FORMAT = "layerbench-backtest"
LEDGER_COLUMNS = ["gross_return", "turnover", "squared_error", "unpriced_weight"]


@dataclass(frozen=True)
class BacktestResult:
    """`weights` is indexed by the close at which they were decided, `ledger` by the end of the period held.

    The ledger has the gross return; the L1 turnover against drifted holdings; the forecast's mean squared
    error (NaN where there is none, or the horizon passes the end); and the weight in assets with a missing
    return, which counts as zero.
    """

    config: BacktestConfig
    weights: pd.DataFrame
    ledger: pd.DataFrame

    def returns(self, cost_bps: float = 0.0) -> pd.Series:
        """Period returns after a one-way cost on turnover."""
        return self.ledger.loc[:, "gross_return"] - cost_bps / 1e4 * self.ledger.loc[:, "turnover"]

    def save(self, path: Path, **header: Any) -> None:
        arrays = {
            "weights": self.weights.to_numpy(),
            "decided": self.weights.index.to_numpy(),
            "ledger": self.ledger.to_numpy(),
            "ended": self.ledger.index.to_numpy(),
        }
        described = {"config": asdict(self.config), "assets": [str(name) for name in self.weights.columns]}
        write_arrays(path, _FORMAT, described | header, arrays)

    @classmethod
    def load(cls, path: Path) -> "BacktestResult":
        return cls.load_with_header(path)[0]

    @classmethod
    def load_with_header(cls, path: Path) -> tuple["BacktestResult", dict[str, Any]]:
        """The result, and what `save` stored beside it."""
        header, arrays = read_arrays(path, _FORMAT)
        return cls.from_arrays(BacktestConfig(**header["config"]), header["assets"], **arrays), header

    @classmethod
    def from_arrays(
        cls,
        config: BacktestConfig,
        assets: list[Any],
        weights: np.ndarray,
        decided: np.ndarray,
        ledger: np.ndarray,
        ended: np.ndarray,
    ) -> "BacktestResult":
        return cls(
            config,
            pd.DataFrame(weights, pd.DatetimeIndex(decided, name="date"), pd.Index(assets)),
            pd.DataFrame(ledger, pd.DatetimeIndex(ended, name="date"), pd.Index(LEDGER_COLUMNS)),
        )
