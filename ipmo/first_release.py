"""What the first release, 16851fe, did differently, as it shows in stored backtests and runs."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

if TYPE_CHECKING:
    from .config import BacktestConfig

Data = TypeVar("Data")
_FIRST_FIELDS = 19  # of a BacktestConfig
_GAIN_TARGET = "l2_draws_gain_to"  # release 16851fe, whose files lack this, drew it to zero


def gain_mark(collapsed: bool) -> dict[str, int]:
    """What a stored file says of the L2 penalty behind it."""
    return {_GAIN_TARGET: 0 if collapsed else 1}


def check_gain_mark(path: Path, header: dict[str, Any], config: "BacktestConfig") -> bool:
    """Whether the file comes from training whose L2 penalty collapsed RevIN's gain; if so, with a warning."""
    collapsed = config.learns and config.l2 > 0 and not header.get(_GAIN_TARGET)
    if collapsed:
        warnings.warn(
            f"{path.parent} holds results whose L2 penalty drew RevIN's gain to zero, which spoils the forecasts "
            "of rlinear and cnn-lstm; make them again in a new folder",
            stacklevel=1,  # one place, so that a folder of many says it once
        )
    return collapsed


def as_first_released(returns: Data) -> Data:
    """What 16851fe read from the same prices: it lost the move across each gap. Other data is returned as it is."""
    if not isinstance(returns, pd.DataFrame):
        return returns
    follows_a_gap = returns.shift(1, fill_value=0.0).isna()
    was_listed = returns.notna().cummax().shift(1, fill_value=False)
    return cast(Data, returns.mask(follows_a_gap & was_listed))


def stored_config(config: "BacktestConfig") -> dict[str, Any]:
    """The fields that name a backtest's files. Later ones count only where set, so old files keep their names."""
    values = ((at, field, getattr(config, field.name)) for at, field in enumerate(dataclasses.fields(config)))
    return {field.name: value for at, field, value in values if at < _FIRST_FIELDS or value != field.default}
