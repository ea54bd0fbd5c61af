"""A table's layout: wide, long, one asset's fields, or fields by asset."""

import itertools
import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from . import headings
from .dates import DateReader
from .fields import AS_WIDE, NO_VALUES, value_column
from .headings import FIELDS, NAME_LIKE, Names, normal
from .numbers import infer_decimal, parse_number
from .options import Notes, ReadOptions, ask, is_among, settle_with, some_of
from .sample import Sample


class TableLayout(NamedTuple):
    columns: Names  # value column -> asset
    description: str
    field: str | None = None
    identifier: int | None = None  # the column that names each row's asset
    clock: int | None = None  # the column with each row's time of day
    width: int = 0
    blank: tuple[int, ...] = ()  # the columns without a heading, which must stay empty
    title: str = ""  # the text above the values, apart from the headings


def _heading_rows(sample: Sample) -> tuple[list[str] | None, list[str] | None]:
    """The headings, and the assets' row if the headings are fields repeated for each asset."""
    at = sample.table.date_column
    rows = [row for row in sample.table.preamble if any(cell for i, cell in enumerate(row) if i != at)][-3:]
    used = [i for i in range(sample.width) if i != at and sample.is_used(i)] if len(rows) > 1 else []
    for upper, lower in itertools.pairwise(_fill_merged(row, used) for row in rows if used):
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
    is_plain = len(set(fields)) == 1 or any(normal(name) in FIELDS - NAME_LIKE for name in fields)
    return mostly_fields(fields) and (labelled or (grid and is_plain and not long and not mostly_fields(assets)))


def _fill_merged(row: list[str], used: list[int]) -> list[str]:
    """Repeat each heading over the blanks that a merged cell leaves after it."""
    filled = row + [""] * (used[-1] + 1 - len(row))
    for left, right in itertools.pairwise(used):
        filled[right] = filled[right] or filled[left]
    return filled


def _named(names: Names, wanted: str, option: str) -> int:
    """The column that an option names: by its heading, exactly or loosely, or by its number from 1."""
    for matches in (
        [i for i, name in names.items() if name == wanted],
        [i for i, name in names.items() if name.casefold() == wanted.strip().casefold()],
        [i for i, name in names.items() if normal(name) == normal(wanted) != ""],
        [i for i in names if str(i + 1) == wanted.strip()],
    ):
        if len(matches) > 1:
            numbers = {i: str(i + 1) for i in matches}
            raise ask(f"several columns are called {wanted!r}, so give the number of one", option, numbers)
        if matches:
            return matches[0]
    raise ask(f"there is no column {wanted!r}", option, names)


def _all_named(names: Names, wanted: str, option: str) -> list[int]:
    return [_named(names, one, option) for one in ([wanted] if wanted in names.values() else wanted.split(","))]


def _by_asset(fields: Names, assets: Names, wanted: str | None, notes: Notes) -> TableLayout:
    field = headings.best_value_field([normal(name) for name in fields.values()], wanted)
    if field is None:
        raise ask(f"there is no column {wanted!r}" if wanted else NO_VALUES, "column", fields)
    columns = {i: assets[i] for i, name in fields.items() if normal(name) == field}
    using = fields[next(iter(columns))]
    lacking = sorted({assets[i] for i in fields} - set(columns.values()))
    if lacking:
        notes.warn(f"left out, having no {using!r}: {some_of(lacking)}")
    return TableLayout(columns, f"fields for each asset; using {using!r}", field)


def _joined_headings(numeric: Names) -> tuple[Names, Names] | None:
    """Each column's field and asset, if all are like "AAPL.Close" and every asset has the field that would be read."""
    split = {i: headings.split_field_and_asset(name) for i, name in numeric.items()}
    parts = {i: part for i, part in split.items() if part}
    fields, assets = ({i: part[side] for i, part in parts.items()} for side in (0, 1))
    kinds = set(fields.values())
    best = headings.best_value_field(list(fields.values()), None)
    is_whole = best is None or {assets[i] for i in parts if fields[i] == best} == set(assets.values())
    is_plain = kinds - NAME_LIKE or (len(kinds) == 1 and best)  # unlike "Large Cap" beside "Large Value"
    return (fields, assets) if len(parts) == len(numeric) and is_whole and is_plain else None


def _identifier(sample: Sample, names: Names) -> int | None:
    """The column that names each row's asset, if the table is long."""
    date = sample.table.date_column
    repeated = sample.count(date) <= 0.75 * sample.height
    for known in headings.IDENTIFIERS:
        for i, name in names.items():
            if normal(name) == known and (sample.is_text(i) or repeated or known in ("permno", "gvkey")):
                return i
    labels = [i for i in names if repeated and sample.cells(i) and (sample.is_text(i) or sample.is_whole(i))]
    # It tells apart the rows of one date, and unlike a volume, each of its values recurs.
    recurring = (i for i in labels if sample.count(i) <= 0.55 * sample.height)
    fitting = [i for i in recurring if sample.count(date, i) > 0.9 * sample.height]
    if any(sample.count(fitting[0], i) > min(sample.count(fitting[0]), sample.count(i)) for i in fitting[1:]):
        raise ask("several columns could name the assets", "identifier", {i: names[i] for i in fitting})
    return min(fitting, key=sample.count, default=next((i for i in labels if sample.is_text(i)), None))


def _first_values(sample: Sample, columns: list[int], identifier: int | None, options: ReadOptions) -> np.ndarray:
    """Some rows of the first asset, oldest first. Reading a column, if it comes to that, names any bad cell."""
    rows = sample.first_rows(max(20, min(200, 20_000 // len(columns))), identifier)
    decimal = options.decimal
    values = np.full((len(rows), len(columns)), math.nan)
    reader = DateReader(options)
    with suppress(ValueError):
        decimal = decimal or infer_decimal((row[i] for row in rows for i in columns), sample.table.separator)
    for (at, row), (place, i) in itertools.product(enumerate(rows), enumerate(columns)):
        with suppress(ValueError):
            values[at, place] = parse_number(row[i], decimal or ".")
    with suppress(ValueError):
        days = reader.codes([row[sample.table.date_column] for row in rows], *2 * [np.arange(len(rows))])
        values = values[np.argsort(reader.finish(Notes())[0][days], kind="stable")]
    return values


def _one_column(
    sample: Sample, names: Names, numeric: Names, column: int, identifier: int | None, stem: str, is_chosen: bool
) -> TableLayout:
    has_fields = any(normal(name) in FIELDS for name in numeric.values())
    is_field = has_fields or identifier is not None or not is_chosen or not sample.table.preamble
    shape = "one asset" if identifier is None else f"long, with assets named by {names[identifier]!r}"
    description = f"{shape}; using {names[column]!r}"
    unused = [name for i, name in names.items() if i not in (column, identifier)]
    if some_of(unused, 12):
        description += f", and not {some_of(unused, 12)}"
    return TableLayout({column: stem if is_field else names[column]}, description, normal(names[column]), identifier)


def _arrange(sample: Sample, names: Names, stem: str, options: ReadOptions, notes: Notes) -> TableLayout:
    wide = options.layout == "wide"
    wanted = options.column
    if options.identifier:
        identifier = _named(names, options.identifier, "identifier")
    else:
        identifier = None if wide else _identifier(sample, names)
    textual = {i: name for i, name in names.items() if sample.is_text(i)}
    numeric = {i: name for i, name in names.items() if i not in textual and i != identifier}
    if not numeric:
        raise ValueError("it has no column of values")
    if identifier is None and not wide and wanted not in numeric.values():
        joined = _joined_headings(numeric)
        if joined is not None:
            return _by_asset(*joined, wanted, notes)
    chosen = _all_named(numeric, wanted, "column") if wanted else []
    if not (wanted or wide):
        values = _first_values(sample, list(numeric), identifier, options)
        found = value_column(values, numeric, identifier is not None, sample.always_agree, notes)
        chosen = [] if found is None else [found]
    if len(chosen) == 1:
        return _one_column(sample, names, numeric, chosen[0], identifier, stem, is_chosen=bool(wanted))
    if identifier is not None:
        raise ask("a long table has one column of values", "column", numeric)
    numeric = {i: numeric[i] for i in chosen} or numeric
    if textual:
        notes.warn(f"columns of text were left out: {some_of(list(textual.values()))}")
    if "" in numeric.values():
        raise ValueError("a column of numbers has no heading")
    odd = [name for name in numeric.values() if normal(name) in ("volume", "total", "sum", "average")]
    if odd and not (wide or wanted):
        raise ValueError(
            f"{odd[0]!r} may be no asset: {settle_with('exclude', ','.join(odd))}; if it is one, {AS_WIDE}"
        )
    if not sample.table.preamble:
        notes.warn("there are no headings, so each column is taken as an asset")
    return TableLayout(numeric, "wide, one column an asset")


def find_layout(sample: Sample, stem: str, options: ReadOptions, notes: Notes) -> TableLayout:
    """`stem` names the asset of a table that does not."""
    (header, asset_row) = _heading_rows(sample)
    date = sample.table.date_column
    if header is None:
        sample.table.preamble.clear()
        header = [f"{stem}_{i}" if sample.width > 2 else stem for i in range(sample.width)]
    lacking = [name for name in header[sample.width :] if name]
    if lacking:
        notes.warn(f"headings with no cells under them were left out: {some_of(lacking)}")
    header = header[: sample.width]
    names = {i: name for i, name in enumerate(header) if i != date and (name or sample.cells(i))}
    blank = tuple(i for i in range(len(header)) if i != date and i not in names)
    clock = next((i for i in list(names)[:3] if sample.is_clock(i)), None)
    names.pop(clock, None)  # pyright: ignore[reportArgumentType, reportCallIssue]
    if asset_row:
        layout = _by_asset(names, dict(enumerate(asset_row)), options.column, notes)
    else:
        # An excluded name that is no heading may be an asset's, which is left out later.
        counters = [i for i, name in names.items() if _counts_rows(sample, i, name, options.identifier)]
        kept = {i: name for i, name in names.items() if i not in counters and not is_among(name, options.exclude)}
        layout = _arrange(sample, kept, stem, options, notes)
    twice = [name for name, count in Counter(layout.columns.values()).items() if count > 1]
    if twice:
        raise ValueError(f"more than one column is named {twice[0]!r}")
    title = " ".join(cell for row in sample.table.preamble if row[: len(header)] != header for cell in row)
    return layout._replace(clock=clock, width=len(header), blank=blank, title=title)


def _counts_rows(sample: Sample, column: int, name: str, identifier: str | None) -> bool:
    """Whether this is the column of row numbers that pandas and R write."""
    is_plain = normal(name) in ("", "unnamed", "index", "row", "no", "nr") and not name.isdigit()
    if not is_plain or identifier in (name, str(column + 1)) or not all(map(str.isdigit, sample.cells(column))):
        return False
    return not name or not sample.cells(column) or sample.count(column) > 0.55 * sample.height
