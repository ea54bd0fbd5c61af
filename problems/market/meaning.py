"""Whether values are prices or returns, in percent or as fractions. A doubtful case is refused."""

import re

import numpy as np
import pandas as pd

from .body import Values
from .headings import names_a_rate
from .magnitudes import days_apart, typical_size
from .options import Notes, settle_with, some_of

MISSING_CODES = (-99.99, -999.0, -9999.0, -99.0, -88.0, -77.0, -66.0)  # Fama and French's, and CRSP's


def _column_kind(values: np.ndarray) -> str | None:
    """Prices move little beside their level; returns move by their own size, and some are negative.

    A `rate` is as smooth as a price, but tiny; `jumpy` values are positive, like a volume's.
    """
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < 2:
        return None
    level = float(np.median(values))
    if np.median(np.abs(np.diff(values) / values[1:])) > 0.4:
        return "returns" if (values < 0).any() else "jumpy" if len(values) >= 10 else None
    if level < 0.02:
        return "rate"
    if abs(level - 1) < 0.05:  # 1 + return is smooth too, but forgets yesterday's level
        return "prices" if len(values) >= 20 and np.var(np.diff(values)) < np.var(values) else None
    return "prices"


def _is_derived(returns: np.ndarray, prices: np.ndarray) -> bool:
    """Whether a column is the other's change, simple or log, as a fraction or in percent."""
    with np.errstate(all="ignore"):
        growth = prices[1:] / prices[:-1]
        changes = [np.diff(prices), *(unit * change for change in (growth - 1, np.log(growth)) for unit in (1, 100))]
    return any(typical_size(returns[1:] - change, zeros=True) < 0.05 * typical_size(returns) for change in changes)


def _leave_out(names: list[str]) -> str:
    return settle_with("exclude", ",".join(names) if len(names) <= 20 else "NAME,NAME")


def without_derived(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave out the returns that a small table has worked out from its own prices."""
    columns = {name: frame[name].to_numpy(float) for name in frame.columns} if frame.shape[1] <= 100 else {}
    kinds = {name: _column_kind(column) for name, column in columns.items()}
    prices = [column for name, column in columns.items() if kinds[name] == "prices"]
    if derived := [
        name
        for name, column in columns.items()
        if kinds[name] == "returns" and any(_is_derived(column, one) for one in prices)
    ]:
        notes.facts.append(f"left out, as the changes of a price in the table: {some_of(derived)}")
        return frame.drop(columns=derived).copy()
    return frame


def _refuse_strangers(frame: pd.DataFrame, kinds: dict[str, str | None]) -> None:
    """Among prices, a column that is a rate or a volume."""

    def seldom_moves(name: str) -> bool:
        values = frame[name].dropna().to_numpy()
        return len(values) >= 10 and np.median(values) < 25 and np.mean(np.diff(values) == 0) > 0.9

    odd = [
        name for name, kind in kinds.items() if kind in ("rate", "jumpy") or names_a_rate(name) or seldom_moves(name)
    ]
    if 0 < len(odd) < len(kinds):
        raise ValueError(
            f"{some_of(odd)} among the prices may be a rate or a volume, which has no return: {_leave_out(odd)}; "
            f"or only if it is a price, {settle_with('values', 'prices')}"
        )


def infer_kind(values: Values, frame: pd.DataFrame) -> str:
    """`frame` holds the values without missing-value codes."""
    kinds = {
        str(name): _column_kind(column.to_numpy(float))
        for name, column in frame.iloc[:, : 200 if values.kind else None].items()
    }
    returns, prices = ([name for name, kind in kinds.items() if kind == wanted] for wanted in ("returns", "prices"))
    if values.kind and not (values.kind == "prices" and returns and not prices and len(frame) >= 20):
        return values.kind
    if returns:  # a riskless return is smooth, but no larger than the others
        size = typical_size(frame[returns[:200]].to_numpy())
        prices = [name for name in prices if typical_size(frame[name].to_numpy()) > 2 * size]
    if returns and prices:
        raise ValueError(
            f"{some_of(prices)} look like prices and {some_of(returns)} like returns: for the prices, "
            f"{_leave_out(returns)}; "
            f"for the returns, {_leave_out(prices)}"
        )
    if (values.percent or returns) and not values.kind:
        if re.search(r"\blog[ _-]?ret", values.title, re.I):
            raise ValueError(f"the headings mention log returns: {settle_with('values', 'returns', 'log-returns')}")
        return "returns"
    if prices:
        _refuse_strangers(frame, kinds)
        return "prices"
    raise ValueError(f"the values could be prices or returns: {settle_with('values')}")


def infer_units(values: Values, frame: pd.DataFrame) -> str:
    if values.percent:
        return "percent"
    numbers = frame.to_numpy(float)
    typical = typical_size(numbers)
    if not typical >= min(0.03 * days_apart(frame.index) ** 0.5, 0.1):
        return "fraction"
    if typical > 0.25 or (numbers < -1).any():
        return "percent"
    raise ValueError(f"returns of typical size {typical:.2g} could be percent or fractions: {settle_with('units')}")
