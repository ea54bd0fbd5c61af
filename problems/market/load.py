"""Reads market data, and applies the policy on gaps and bad values."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .layouts import Values, read_values
from .meaning import MISSING_CODES, days_apart, infer_kind, infer_units
from .options import DataWarning, Notes, ReadOptions, settle_with, some_of
from .sheets import read_sheets, require_cells
from .tables import find_tables

_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".bz2",
    ".xz",
    ".zip",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".pq",
)


@dataclass(frozen=True)
class MarketData:
    returns: pd.DataFrame
    notes: Notes


def _stem(path: Path) -> str:
    while path.suffix.lower() in _SUFFIXES:
        path = path.with_suffix("")
    return path.name


def _read_file(path: Path, options: ReadOptions, notes: Notes) -> Values:
    tables = [table for sheet in read_sheets(path, options, notes) for table in find_tables(sheet, notes)]
    if not tables:
        raise ValueError("found no table with a column of dates and a column of numbers")
    number = 1 if options.table is None else options.table
    if not 1 <= number <= len(tables):
        raise ValueError(f"there is no table {number}; it holds {len(tables)}")
    table = tables[number - 1]
    if len(tables) > 1 and options.table is None:
        title = f" ({table.preamble[-2][0]})" if len(table.preamble) > 1 else ""
        notes.warnings.append(
            f"read the first of {len(tables)} tables{title}; for another, {settle_with('table', 'N')}"
        )
    return read_values(table, _stem(path), options, notes)


def _blank(frame: pd.DataFrame, bad: pd.DataFrame, what: str, notes: Notes) -> pd.DataFrame:
    rows, columns = np.nonzero(bad.to_numpy())
    if len(rows):
        first = f"{frame.columns[columns[0]]} on {frame.index[rows[0]]:%Y-%m-%d}"
        notes.warnings.append(f"{what} treated as missing: {len(rows)}, the first for {first}")
    return frame.mask(bad)


def _interpret(values: Values, options: ReadOptions, notes: Notes) -> tuple[pd.DataFrame, bool]:
    """Positive prices or simple returns, and whether they are prices."""
    frame = _blank(values.frame, values.frame.isin([*MISSING_CODES, np.inf, -np.inf]), "missing-value codes", notes)
    kind = options.values or ("returns" if options.units else infer_kind(values, frame))
    if kind == "prices":
        notes.facts.append("values: prices")
        return _blank(frame, frame <= 0, "non-positive prices", notes), True
    units = options.units or infer_units(values, frame)
    notes.facts.append(f"values: {kind}, {'in percent' if units == 'percent' else 'as fractions'}")
    frame = frame / 100 if units == "percent" else frame
    frame = frame.map(np.expm1) if kind == "log-returns" else frame
    return _blank(frame, frame < -1, "returns below -100%", notes), False


def _files(path: Path, notes: Notes) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [path]
    entries = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith((".", "~$"))]
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES and entry.is_file()]
    if not files:
        raise ValueError(f"{path}: the folder holds no data file ({', '.join(_SUFFIXES)})")
    if others := [entry.name for entry in entries if entry not in files]:
        notes.warnings.append(f"not data files, so left out: {some_of(others)}")
    return files


def _read_all(path: Path, options: ReadOptions, notes: Notes) -> tuple[pd.DataFrame, bool]:
    """Every file's values on the union of their dates, and whether they are prices."""
    frames, kinds = [], {}
    for file in _files(path, notes):
        earlier = len(notes.warnings)
        try:
            frame, are_prices = _interpret(_read_file(file, options, notes), options, notes)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        if path.is_dir():
            notes.warnings[earlier:] = [f"{file.name}: {warning}" for warning in notes.warnings[earlier:]]
        frames.append(frame)
        kinds[are_prices] = file.name
    if len(kinds) > 1:
        raise ValueError(f"{path}: {kinds[True]} holds prices but {kinds[False]} holds returns")
    require_cells(max(map(len, frames)) * sum(frame.shape[1] for frame in frames))
    joined = pd.concat(frames, axis=1, sort=True)
    if joined.columns.has_duplicates:
        raise ValueError(f"{path}: more than one file holds {joined.columns[joined.columns.duplicated()][0]}")
    notes.facts = list(dict.fromkeys(notes.facts))
    return joined, True in kinds


def _report_coverage(frame: pd.DataFrame, notes: Notes) -> None:
    known = frame.notna()
    started, continues = known.cummax(), known.iloc[::-1].cummax().iloc[::-1]
    for what, missing in (
        ("listed late", ~started & continues),
        ("ending early", started & ~continues),
        ("with gaps", started & continues & ~known),
        ("without any value", ~started & ~continues),
    ):
        counts = missing.to_numpy().sum(axis=0)
        names = [f"{name} ({count})" for name, count in zip(frame.columns, counts, strict=True) if count]
        if names:
            notes.warnings.append(f"assets {what}, left missing (dates): {some_of(names)}")


def _report_oddities(returns: pd.DataFrame, notes: Notes) -> None:
    spacing, dates = days_apart(returns), returns.index
    if spacing > 4:
        notes.warnings.append(f"dates are typically {spacing:.0f} days apart, but each row is used as one day")
    for at in np.flatnonzero(np.diff(dates.to_numpy()) / np.timedelta64(1, "D") > max(10, 3 * spacing))[:3]:
        notes.warnings.append(f"no rows between {dates[at]:%Y-%m-%d} and {dates[at + 1]:%Y-%m-%d}")
    rows, columns = np.nonzero(((returns > 2) | (returns < -2 / 3)).to_numpy())
    if len(rows):
        first = f"{returns.columns[columns[0]]} on {dates[rows[0]]:%Y-%m-%d}"
        notes.warnings.append(f"moves by a factor over 3, kept as they are: {len(rows)}, the first for {first}")


def read_market(path: str | os.PathLike[str], options: ReadOptions) -> MarketData:
    notes = Notes()
    frame, are_prices = _read_all(Path(path).expanduser(), options, notes)
    closed = frame.isna().to_numpy().all(axis=1)
    if closed.any():
        days = [f"{date:%Y-%m-%d}" for date in frame.loc[closed].index]
        notes.warnings.append(f"dates with no value for any asset were left out: {some_of(days)}")
        frame = frame.loc[~closed]
    _report_coverage(frame, notes)
    returns = (frame / frame.shift(1) - 1).iloc[1:] if are_prices else frame
    if not returns.notna().to_numpy().any():
        raise ValueError(f"{path}: it yields no return; prices are needed on two consecutive dates")
    _report_oddities(returns, notes)
    return MarketData(returns, notes)


def _warn(path: str | os.PathLike[str], notes: Notes) -> None:
    for warning in notes.warnings:
        warnings.warn(f"{Path(path).name}: {warning}", DataWarning, stacklevel=3)


def load_returns(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Simple returns, dates x assets, from a file or a folder of prices or returns.

    Missing values stay NaN, and everything left out or left missing raises a DataWarning. The options are
    `values`, `units`, `date_order`, `decimal`, `duplicates`, `column`, `table` and `encoding`; a file that
    needs one raises a ValueError that names it.
    """
    data = read_market(path, ReadOptions(**options))
    _warn(path, data.notes)
    return data.returns


def load_market_caps(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Market capitalisations, dates x assets, from a file in any layout that `load_returns` reads."""
    notes = Notes()
    frame, _ = _read_all(Path(path).expanduser(), ReadOptions(**{**options, "values": "prices"}), notes)
    _warn(path, notes)
    return frame
