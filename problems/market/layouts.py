"""From a table to dated values for each asset: wide, long, one asset's fields, or fields by asset."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import headings
from .dates import as_text, parse_dates
from .headings import FIELDS, VALUES, normal
from .numbers import infer_decimal, is_missing, looks_like_number, parse_number
from .options import Notes, ReadOptions, settle_with, some_of
from .sheets import require_cells
from .tables import Table

_TICKERS_LIKE_CODES = ("B", "C", "NA", "ND", "NAN", "b", "c")


@dataclass(frozen=True)
class Values:
    frame: pd.DataFrame  # sorted dates x assets
    kind: str | None  # what the headings say the values are
    percent: bool  # whether the cells or headings carry a percent sign
    title: str


@dataclass(frozen=True)
class _Layout:
    columns: dict[int, str]  # value column -> asset
    description: str
    field: str | None = None
    identifier: int | None = None  # the column that names each row's asset


def _heading_rows(table: Table) -> tuple[list[str] | None, list[str] | None]:
    """The headings, and the assets' row if the headings are fields repeated for each asset."""
    at = table.date_column
    rows = [row for row in table.preamble if any(cell for i, cell in enumerate(row) if i != at)][-3:]
    used = sorted({i for row in table.rows for i, cell in enumerate(row) if cell != "" and i != at})
    for upper, lower in itertools.pairwise(_fill_merged(row, used) for row in rows):
        for fields, assets in ((upper, lower), (lower, upper)):
            if _are_fields_by_asset([fields[i] for i in used], [assets[i] for i in used], assets[at:][:1]):
                return fields, assets
    dated = [row for row in rows if at < len(row) and normal(row[at]) in headings.DATES]
    return (dated or rows or [None])[-1], None


def _are_fields_by_asset(fields: list[str], assets: list[str], corner: list[str]) -> bool:
    """As yfinance writes them. A row of units under plain headings must not pass for the assets."""

    def mostly_fields(names: list[str]) -> bool:
        return sum(normal(name) in FIELDS for name in names) > len(names) / 2

    labelled = any(normal(cell) in ("ticker", "tickers", "symbol", "symbols") for cell in corner)
    grid = len(set(assets)) > 1 and len(fields) == len(set(fields)) * len(set(assets))
    long = any(normal(name) in headings.IDENTIFIERS for name in assets)
    return mostly_fields(fields) and (labelled or (grid and not long and not mostly_fields(assets)))


def _fill_merged(row: list[str], used: list[int]) -> list[str]:
    """Repeat each heading over the blanks that a merged cell leaves after it."""
    filled = row + [""] * (used[-1] + 1 - len(row))
    for left, right in itertools.pairwise(used):
        filled[right] = filled[right] or filled[left]
    return filled


def _square(table: Table, width: int, notes: Notes) -> None:
    short = []
    for line, row in zip(table.lines, table.rows, strict=True):
        if any(cell != "" for cell in row[width:]):
            raise ValueError(f"line {line} has {len(row)} cells under {width} headings; is a comma unquoted?")
        if len(row) < width:
            short.append(str(line))
            row.extend([""] * (width - len(row)))
    if short and table.separator:
        notes.warnings.append(f"cells are missing at the end of line {some_of(short)}; was the file cut short?")


def _choose_field(names: dict[int, str], wanted: str | None) -> str:
    field = headings.best_value_field([normal(name) for name in names.values()], wanted)
    if field is None:
        problem = f"there is no column {wanted!r}" if wanted else "no column is known to hold prices or returns"
        raise ValueError(f"{problem}: {settle_with('column', *list(dict.fromkeys(names.values()))[:12])}")
    return field


def _one_column(names: dict[int, str], wanted: str | None) -> int:
    field = _choose_field(names, wanted)
    matches = [i for i, name in names.items() if normal(name) == field]
    matches = [i for i in matches if names[i].lower() == (wanted or "").lower()] or matches
    if len(matches) > 1:
        raise ValueError(
            f"several columns could hold the values: {settle_with('column', *(names[i] for i in matches))}"
        )
    return matches[0]


def _by_asset(fields: dict[int, str], assets: dict[int, str], wanted: str | None) -> _Layout:
    field = _choose_field(fields, wanted)
    columns = {i: assets[i] for i, name in fields.items() if normal(name) == field}
    return _Layout(columns, f"fields for each asset; using {fields[next(iter(columns))]!r}", field)


def _identifier(table: Table, names: dict[int, str], textual: list[int]) -> int | None:
    """The column that names each row's asset, if the table is long."""
    dates = [row[table.date_column] for row in table.rows]
    repeated = len(set(dates)) <= 0.75 * len(dates)
    for known in headings.IDENTIFIERS:
        for i, name in names.items():
            if normal(name) == known and (i in textual or repeated or known in ("permno", "gvkey")):
                return i
    return textual[0] if textual and repeated else None


def _find_layout(table: Table, stem: str, wanted: str | None, notes: Notes) -> _Layout:
    header, asset_row = _heading_rows(table)
    width = len(header) if header else max(map(len, table.rows))
    _square(table, width, notes)
    present = {i: [row[i] for row in table.rows if not is_missing(row[i])] for i in range(width)}
    if header is None:
        header = [f"{stem}_{i}" if width > 2 else stem for i in range(width)]
        notes.warnings.append("there are no headings, so each column is taken as an asset")
    names = {i: name for i, name in enumerate(header) if i != table.date_column and (name or present[i])}
    if asset_row:
        return _by_asset(names, dict(enumerate(asset_row)), wanted)
    names = {i: name for i, name in names.items() if not _counts_rows(name, present[i])}
    textual = [i for i in names if present[i] and not any(map(looks_like_number, present[i][:1000]))]
    identifier = _identifier(table, names, textual)
    numeric = {i: name for i, name in names.items() if i not in textual and i != identifier}
    if not numeric:
        raise ValueError("it has no column of values")
    fields = [normal(name) for name in numeric.values() if normal(name) in FIELDS]
    parts = {i: headings.split_field_and_asset(name) for i, name in numeric.items()}
    # LOW and OPEN are tickers too, so a heading or two that are fields do not make a table of fields.
    if (
        identifier is not None
        or len(fields) >= max(len(numeric) / 2, min(2, len(numeric)), 1)
        or "adjclose" in fields
        or "close" in fields
    ):
        column = next(iter(numeric)) if len(numeric) == 1 and not wanted else _one_column(numeric, wanted)
        shape = "one asset" if identifier is None else f"long, with assets named by {names[identifier]!r}"
        return _Layout({column: stem}, f"{shape}; using {names[column]!r}", normal(names[column]), identifier)
    if split := {i: part for i, part in parts.items() if part and all(parts.values())}:
        return _by_asset({i: part[0] for i, part in split.items()}, {i: part[1] for i, part in split.items()}, wanted)
    if wanted:
        column = _one_column(numeric, wanted)
        return _Layout({column: names[column]}, f"one asset; using {names[column]!r}")
    if textual:
        notes.warnings.append(f"columns of text were left out: {some_of([names[i] for i in textual])}")
    if "" in numeric.values():
        raise ValueError("a column of numbers has no heading")
    if odd := [name for name in numeric.values() if normal(name) in ("volume", "total", "sum", "average")]:
        raise ValueError(f"{odd[0]!r} does not look like an asset: remove it, or {settle_with('column', 'NAME')}")
    return _Layout(numeric, "wide, one column an asset")


def _counts_rows(name: str, cells: list[str | float]) -> bool:
    """Whether this is the column of row numbers that pandas and R write."""
    return (
        normal(name) in ("", "unnamed", "index", "row", "no", "nr")
        and all(as_text(c).isdigit() for c in cells)
        and not name.isdigit()
    )


def _row_assets(table: Table, column: int) -> list[str]:
    """Each row's asset, as first spelled: letter case and a spreadsheet's 10001.0 make no new asset."""
    spellings: dict[str, str] = {}
    names = []
    for line, row in zip(table.lines, table.rows, strict=True):
        name = as_text(row[column])
        if is_missing(name) and name not in _TICKERS_LIKE_CODES:
            raise ValueError(f"line {line} names no asset")
        if re.fullmatch(r"\d+\.0+|\d\.\d+E\+\d\d?", name):
            name = as_text(float(name))
        names.append(spellings.setdefault(name.casefold(), name))
    return names


def _observations(table: Table, layout: _Layout, options: ReadOptions) -> pd.DataFrame:
    """One row for each date and asset: date, asset, value, line and whether it has a percent sign."""
    dates = parse_dates([row[table.date_column] for row in table.rows], table.lines, options.date_order)
    used = (row[i] for row in table.rows for i in layout.columns)
    rest = (cell for row in table.rows for i, cell in enumerate(row) if i != table.date_column)
    decimal = options.decimal or infer_decimal(itertools.chain(used, rest), table.separator)
    parts = []
    for column, asset in layout.columns.items():
        cells, values = [row[column] for row in table.rows], np.empty(len(dates))
        for at, cell in enumerate(cells):
            try:
                values[at] = parse_number(cell, decimal)
            except ValueError as error:
                raise ValueError(f"line {table.lines[at]}, column {column + 1}: {error}") from None
        assets = asset if layout.identifier is None else _row_assets(table, layout.identifier)
        percent = [isinstance(cell, str) and "%" in cell for cell in cells]
        parts.append(
            pd.DataFrame({"date": dates, "asset": assets, "value": values, "line": table.lines, "percent": percent})
        )
    return pd.concat(parts, ignore_index=True)


def _without_duplicates(found: pd.DataFrame, keep: str | None, notes: Notes) -> pd.DataFrame:
    repeated = found.duplicated(["date", "asset"])
    if not repeated.any():
        return found
    conflicts = found.loc[repeated & ~found.duplicated(["date", "asset", "value"])]
    if len(conflicts) and keep is None:
        first = conflicts.iloc[0]
        raise ValueError(
            f"line {first['line']} repeats {first['date']:%Y-%m-%d} with another value for {first['asset']}: "
            f"{settle_with('duplicates')}"
        )
    lines = [str(line) for line in found.loc[repeated, "line"].unique()]
    notes.warnings.append(f"duplicate dates at line {some_of(lines)}: kept the {keep or 'first'} of each")
    return found.drop_duplicates(["date", "asset"], keep="last" if keep == "last" else "first")


def read_values(table: Table, stem: str, options: ReadOptions, notes: Notes) -> Values:
    """`stem` names the asset of a table that does not."""
    layout = _find_layout(table, stem, options.column, notes)
    if twice := [name for name, count in Counter(layout.columns.values()).items() if count > 1]:
        raise ValueError(f"more than one column is named {twice[0]!r}")
    notes.facts.append(f"layout: {layout.description}")
    found = _observations(table, layout, options)
    signed = found.loc[found["value"].fillna(0) != 0, "percent"]
    if signed.any() and not signed.all():
        raise ValueError("some values have a percent sign and some have none; make them alike")
    assets = found["asset"].unique()
    require_cells(len(assets) * len(found["date"].unique()))
    frame = _without_duplicates(found, options.duplicates, notes).pivot(index="date", columns="asset", values="value")
    text = " ".join(cell for row in table.preamble for cell in row)
    percent = bool(signed.any()) or (layout.field is None and bool(re.search(r"\(%\)|\bin (%|percent)", text, re.I)))
    frame = frame.reindex(columns=assets).rename_axis(columns=None).sort_index()
    return Values(frame, VALUES.get(layout.field or ""), percent, text)
