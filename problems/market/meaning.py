"""Whether values are prices or returns, in percent or as fractions. A doubtful case is refused."""

import re

import numpy as np
import pandas as pd

from .layouts import Values
from .options import settle_with

MISSING_CODES = (-99.99, -999.0, -9999.0, -99.0, -88.0, -77.0, -66.0)  # Fama and French's, and CRSP's


def days_apart(frame: pd.DataFrame) -> float:
    return float(np.median(np.diff(frame.index.to_numpy()) / np.timedelta64(1, "D"))) if len(frame) > 1 else 1.0


def _column_kind(values: np.ndarray) -> str | None:
    """Prices move little beside their level; returns move by their own size, and some are negative."""
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < 2:
        return None
    level = float(np.median(values))
    if np.median(np.abs(np.diff(values) / values[1:])) > 0.4:
        return "returns" if (values < 0).any() else None
    if level < 0.02:  # a riskless rate is as smooth as a price
        return None
    if abs(level - 1) < 0.05:  # 1 + return is too, but forgets yesterday's level
        return "prices" if len(values) >= 20 and np.var(np.diff(values)) < np.var(values) else None
    return "prices"


def infer_kind(values: Values, frame: pd.DataFrame) -> str:
    """`frame` holds the values without missing-value codes."""
    kinds = {str(name): _column_kind(frame[name].to_numpy(float)) for name in frame.columns}
    seen = {kind: name for name, kind in kinds.items() if kind}
    if values.kind and not (values.kind == "prices" and set(seen) == {"returns"} and len(frame) >= 20):
        return values.kind
    if len(seen) == 2:
        raise ValueError(
            f"{seen['prices']} looks like prices and {seen['returns']} like returns: {settle_with('values')}"
        )
    if (values.percent or "returns" in seen) and not values.kind:
        if re.search(r"\blog[ _-]?ret", values.title, re.I):
            raise ValueError(f"the headings mention log returns: {settle_with('values', 'returns', 'log-returns')}")
        return "returns"
    if "prices" in seen:
        return "prices"
    raise ValueError(f"the values could be prices or returns: {settle_with('values')}")


def infer_units(values: Values, frame: pd.DataFrame) -> str:
    if values.percent:
        return "percent"
    numbers = frame.to_numpy(float)
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    if typical < min(0.03 * days_apart(frame) ** 0.5, 0.1):
        return "fraction"
    if typical > 0.25 or (numbers < -1).any():
        return "percent"
    raise ValueError(f"returns of typical size {typical:.2g} could be percent or fractions: {settle_with('units')}")
