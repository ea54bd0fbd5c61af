"""Reads market data, and applies the policy on gaps and bad values."""

import itertools
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .blocks import require_cells
from .body import Values, read_values, writable
from .magnitudes import days_apart
from .meaning import MISSING_CODES, infer_kind, infer_units, without_derived
from .options import DataWarning, Notes, ReadOptions, is_among, settle_with, some_of
from .sheets import open_sheets
from .tables import NO_TABLE, tables_of

PathLike = str | os.PathLike[str]
Progress = Callable[[int, int], None]  # bytes read, and their total
_SUFFIXES = ".csv .tsv .txt .gz .bz2 .xz .zip .xlsx .xlsm .xls .parquet .pq".split()


class MarketData(NamedTuple):
    returns: pd.DataFrame
    notes: Notes


def _stem(path: Path) -> str:
    while path.suffix.lower() in _SUFFIXES:
        path = path.with_suffix("")
    return path.name


def _joined(frames: list[pd.DataFrame], twice: str) -> pd.DataFrame:
    """On the union of their dates. `twice` is what to say before a name that is in two of them."""
    require_cells(max(map(len, frames)) * sum(frame.shape[1] for frame in frames))
    joined = pd.concat(frames, axis=1, sort=True).copy() if len(frames) > 1 else frames[0]
    if joined.columns.has_duplicates:
        raise ValueError(f"{twice} {joined.columns[joined.columns.duplicated()][0]!r}")
    return joined


def _read_file(path: Path, options: ReadOptions, notes: Notes, progress: Callable[[int], None]) -> Values:
    """The table that the options ask for."""
    number = 1 if options.table is None else options.table
    count = 0
    parts = []
    title = ""
    with open_sheets(path, options.encoding, notes, progress) as sheets:
        for count, found in enumerate((one for sheet in sheets for one in tables_of(sheet, _stem(path), notes)), 1):
            if count == number:
                own = replace(options, exclude=None) if len(found) > 1 else options  # or a part might be left empty
                parts = [read_values(*part, own, notes) for part in found]
                title = f" ({found[0][0].preamble[-2][0]})" if len(found[0][0].preamble) > 1 else ""
    if not parts:
        raise ValueError(f"there is no table {number}; it holds {count}" if count else NO_TABLE)
    if count > 1 and options.table is None:
        notes.warn(f"read the first of {count} tables{title}; for another, {settle_with('table', 'N')}")
    if len(parts) > 1:
        notes.facts.append(f"dates: {len(parts)} columns, each for the values beside it")
    frames, kinds, in_percent, titles = zip(*parts, strict=True)
    frame = _joined(list(frames), "more than one column is named")
    return Values(frame, kinds[0] if len(set(kinds)) == 1 else None, frozenset().union(*in_percent), " ".join(titles))


def _first(frame: pd.DataFrame, where: np.ndarray) -> str:
    """How many cells there are, and which comes first."""
    row, column = divmod(int(where.argmax()), where.shape[1])
    return f"{np.count_nonzero(where)}, the first for {frame.columns[column]} on {frame.index[row]:%Y-%m-%d}"


def _blank(frame: pd.DataFrame, bad: np.ndarray, what: str, notes: Notes) -> None:
    if bad.any():
        notes.warn(f"{what} treated as missing: {_first(frame, bad)}")
        writable(frame)[bad] = np.nan


def _interpret(values: Values, options: ReadOptions, notes: Notes) -> tuple[pd.DataFrame, bool]:
    """Positive prices or simple returns, and whether they are prices."""
    frame = values.frame
    matrix = values.frame.to_numpy()
    coded = np.isinf(matrix)
    coded[matrix < -50] |= np.isin(matrix[matrix < -50], MISSING_CODES)
    _blank(frame, coded, "missing-value codes", notes)
    if not (options.values or options.units or values.kind):
        frame = without_derived(frame, notes)
    kind = options.values or ("returns" if options.units else infer_kind(values, frame))
    matrix = writable(frame)
    if kind == "prices":
        notes.facts.append("values: prices")
        _blank(frame, matrix <= 0, "non-positive prices", notes)
        return frame, True
    units = options.units or infer_units(values, frame, kind)
    notes.facts.append(f"values: {kind}, {'in percent' if units == 'percent' else 'as fractions'}")
    if units == "percent":
        matrix /= 100
    if kind == "log-returns":
        np.expm1(matrix, out=matrix)
    _blank(frame, matrix < -1, "returns below -100%", notes)
    return frame, False


def _files(path: Path, notes: Notes) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [path]
    entries = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith((".", "~$"))]
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES and entry.is_file()]
    if not files:
        raise ValueError(f"{path}: the folder holds no data file ({', '.join(_SUFFIXES)})")
    others = [entry.name for entry in entries if entry not in files]
    if others:
        notes.warnings.append(f"not data files, so left out: {some_of(others)}")
    return files


def _read_all(path: PathLike, options: ReadOptions, notes: Notes, progress: Progress) -> tuple[pd.DataFrame, bool]:
    """Every file's values on the union of their dates, and whether they are prices."""
    path = Path(path).expanduser()
    frames = []
    kinds = {}
    files = _files(path, notes)
    excluded = options.exclude or ""
    ends = [0, *itertools.accumulate(file.stat().st_size for file in files)]
    unseen = set(filter(None, excluded.split(",")))
    for file, start in zip(files, ends, strict=False):
        earlier = len(notes.warnings)
        try:
            values = _read_file(file, options, notes, lambda done, start=start: progress(start + done, ends[-1]))
            dropped = [name for name in values.frame.columns if is_among(name, excluded)]
            if dropped:
                values = values._replace(frame=values.frame.drop(columns=dropped).copy())
            unseen = {name for name in unseen if not is_among(name, ",".join(dropped)) and name not in values.title}
            if values.frame.shape[1]:
                frame, are_prices = _interpret(values, options, notes)
                frames.append(frame)
                kinds[are_prices] = file.name
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        if path.is_dir():
            notes.warnings[earlier:] = [f"{file.name}: {warning}" for warning in notes.warnings[earlier:]]
    if unseen or not frames:
        fault = f"there is no {min(unseen)!r} to exclude" if unseen else "every asset is excluded"
        raise ValueError(f"{path}: {fault}")
    if len(kinds) > 1:
        raise ValueError(f"{path}: {kinds[True]} holds prices but {kinds[False]} holds returns")
    notes.facts = list(dict.fromkeys(notes.facts))
    return _joined(frames, f"{path}: more than one file holds"), True in kinds


def _report_coverage(frame: pd.DataFrame, notes: Notes) -> None:
    known = ~np.isnan(frame.to_numpy())
    counts = known.sum(axis=0)
    late = known.argmax(axis=0)
    early = known[::-1].argmax(axis=0)
    gaps = np.where(counts > 0, len(frame) - counts - late - early, 0)
    for what, missing in (
        ("listed late", late),
        ("ending early", early),
        ("with gaps, taken as days when they could not be traded", gaps),
        ("without any value", np.where(counts == 0, len(frame), 0)),
    ):
        names = [f"{frame.columns[i]} ({missing[i]})" for i in np.flatnonzero(missing)]
        if names:
            notes.warn(f"assets {what} (dates): {some_of(names)}")


def _report_oddities(returns: pd.DataFrame, notes: Notes) -> None:
    spacing = days_apart(returns.index)
    dates = returns.index
    if spacing > 4:
        notes.warn(f"dates are typically {spacing:.0f} days apart; each row is one period, and a window holds 120")
    for at in np.flatnonzero(np.diff(dates.to_numpy()) / np.timedelta64(1, "D") > max(10, 3 * spacing))[:3]:
        notes.warn(f"no rows between {dates[at]:%Y-%m-%d} and {dates[at + 1]:%Y-%m-%d}")
    large = (returns.to_numpy() > 2) | (returns.to_numpy() < -2 / 3)
    if large.any():
        notes.warn(f"moves by a factor over 3, kept as they are: {_first(returns, large)}")


def _as_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Each price over the last one known, in place. A gap's whole move falls on the day that ends it."""
    matrix = writable(prices)
    latest = np.full(prices.shape[1], np.nan)
    for row in matrix:
        earlier = latest
        latest = np.where(np.isnan(row), earlier, row)
        row[:] = row / earlier - 1
    return prices.iloc[1:]


def read_market(path: PathLike, options: ReadOptions, progress: Progress = lambda done, total: None) -> MarketData:
    notes = Notes()
    frame, are_prices = _read_all(path, options, notes, progress)
    closed = np.isnan(frame.to_numpy()).all(axis=1)
    if closed.all():
        raise ValueError(f"{path}: every value is missing ({'; '.join(notes.facts[:1])})")
    if closed.any():
        holidays = [f"{date:%Y-%m-%d}" for date in frame.loc[closed].index]
        notes.warn(f"dates with no value for any asset were left out: {some_of(holidays)}")
        frame = frame.loc[~closed]
    _report_coverage(frame, notes)
    returns = _as_returns(frame) if are_prices else frame
    if np.isnan(returns.to_numpy()).all():
        raise ValueError(f"{path}: it yields no return; an asset needs prices on two dates")
    _report_oddities(returns, notes)
    return MarketData(returns, notes)


def raise_warnings(path: PathLike, notes: Notes) -> None:
    for warning in notes.warnings:
        warnings.warn(f"{Path(path).name}: {warning}", DataWarning, stacklevel=3)


def load_returns(path: PathLike, **options: Any) -> pd.DataFrame:
    """Reads simple returns from prices or returns. Everything left out or left missing raises a DataWarning.

    Args:
        path: A file, or a folder of them.
        options: Each settles what is otherwise inferred: `values`, `units`, `date_order`, `decimal`, `duplicates`,
            `column`, `table`, `encoding`, `identifier`, `exclude`, `layout` and `timezone`.

    Returns:
        A table of dates by assets. A day without a value is NaN, and the next return covers the whole gap.

    Raises:
        ValueError: The file is bad, or is ambiguous. The message names the line, or the option that settles it.

    Example:
        >>> _ = Path("prices.csv").write_text("date,AAA\\n2024-01-15,100\\n2024-01-16,125\\n")
        >>> load_returns("prices.csv", values="prices")["AAA"].tolist()
        [0.25]
    """
    data = read_market(path, ReadOptions(**options))
    raise_warnings(path, data.notes)
    return data.returns


def load_market_caps(path: PathLike, **options: Any) -> pd.DataFrame:
    """Reads market capitalisations, from a file in any layout that `load_returns` reads.

    Args:
        path, options: As for `load_returns`.

    Returns:
        A table of dates by assets.

    Raises:
        ValueError: As for `load_returns`.

    Example:
        >>> _ = Path("caps.csv").write_text("date,AAA\\n2024-01-15,5e9\\n2024-01-16,6e9\\n")
        >>> load_market_caps("caps.csv")["AAA"].tolist()
        [5000000000.0, 6000000000.0]
    """
    options["values"] = "prices"
    notes = Notes()
    frame, _ = _read_all(path, ReadOptions(**options), notes, lambda *_: None)
    raise_warnings(path, notes)
    return frame
