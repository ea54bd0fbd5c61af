"""A table's layout: wide, long, one asset's fields, or fields by asset."""

import itertools
import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from . import bars, headings
from .dates import DateReader
from .headings import FIELDS, normal
from .numbers import infer_decimal, parse_number
from .options import Notes, ReadOptions, settle_with, some_of
from .sample import Sample

Names = dict[int, str]  # column -> heading


@dataclass(frozen=True)
class Layout:
    columns: Names  # value column -> asset
    description: str
    field: str | None = None
    identifier: int | None = None  # the column that names each row's asset
    clock: int | None = None  # the column with each row's time of day
    width: int = 0
    blank: tuple[int, ...] = ()  # the columns without a heading, which must stay empty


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
    return mostly_fields(fields) and (labelled or (grid and not long and not mostly_fields(assets)))


def _fill_merged(row: list[str], used: list[int]) -> list[str]:
    """Repeat each heading over the blanks that a merged cell leaves after it."""
    filled = row + [""] * (used[-1] + 1 - len(row))
    for left, right in itertools.pairwise(used):
        filled[right] = filled[right] or filled[left]
    return filled


def _ask(problem: str, option: str, names: Names) -> ValueError:
    return ValueError(f"{problem}: {settle_with(option, *list(dict.fromkeys(names.values()))[:12])}")


def _named(names: Names, wanted: str, option: str) -> int:
    """The column that an option names: by its heading, exactly or loosely, or by its number from 1."""
    for matches in (
        [i for i, name in names.items() if name == wanted],
        [i for i, name in names.items() if name.casefold() == wanted.strip().casefold()],
        [i for i, name in names.items() if normal(name) == normal(wanted) != ""],
        [i for i in names if str(i + 1) == wanted.strip()],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise _ask(
                f"several columns are called {wanted!r}, so give the number of one",
                option,
                {i: str(i + 1) for i in matches},
            )
    raise _ask(f"there is no column {wanted!r}", option, names)


def _all_named(names: Names, wanted: str, option: str) -> list[int]:
    return [_named(names, one, option) for one in ([wanted] if wanted in names.values() else wanted.split(","))]


def _by_asset(fields: Names, assets: Names, wanted: str | None) -> Layout:
    if (field := headings.best_value_field([normal(name) for name in fields.values()], wanted)) is None:
        raise _ask(
            f"there is no column {wanted!r}" if wanted else "no column is known to hold prices or returns",
            "column",
            fields,
        )
    columns = {i: assets[i] for i, name in fields.items() if normal(name) == field}
    return Layout(columns, f"fields for each asset; using {fields[next(iter(columns))]!r}", field)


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
    fitting = [
        i for i in labels if sample.count(date, i) > 0.9 * sample.height and sample.count(i) <= 0.55 * sample.height
    ]
    if any(sample.count(fitting[0], i) > min(sample.count(fitting[0]), sample.count(i)) for i in fitting[1:]):
        raise _ask("several columns could name the assets", "identifier", {i: names[i] for i in fitting})
    return min(fitting, key=sample.count, default=next((i for i in labels if sample.is_text(i)), None))


def _numbers(rows: list[list[str]], columns: list[int], separator: str | None, decimal: str | None) -> np.ndarray:
    values = np.full((len(rows), len(columns)), math.nan)
    with suppress(ValueError):
        decimal = decimal or infer_decimal((row[i] for row in rows for i in columns), separator)
    for (at, row), (place, i) in itertools.product(enumerate(rows), enumerate(columns)):
        with suppress(ValueError):  # reading the column, if it comes to that, names the line
            values[at, place] = parse_number(row[i], decimal or ".")
    return values


def _close_of_bar(
    sample: Sample, numeric: Names, identifier: int | None, options: ReadOptions, notes: Notes
) -> int | None:
    """The close, if the columns are one asset's open, high, low and close."""
    rows, columns = sample.first_rows(max(20, min(200, 20_000 // len(numeric))), identifier), list(numeric)
    values = _numbers(rows, columns, sample.table.separator, options.decimal)
    if not (found := bars.find_bars(values)):
        return None
    if len(found) > 1 or len(found[0].inside) != 2 or bars.tracking(values, found[0]) or len(columns) > 16:
        choices = {columns[j]: numeric[columns[j]] for bar in found for j in (*bar.inside, *bars.tracking(values, bar))}
        choices = {i: name for i, name in choices.items() if headings.mentions_close(name)} or choices
        problem = (
            f"{some_of([numeric[columns[j]] for j in sorted(found[0].columns)], 8)} look like one asset's "
            "highs, lows and prices between"
        )
        raise ValueError(
            f"{_ask(problem, 'column', choices)}, or several with commas; if each column is an asset, "
            f"{settle_with('layout', 'wide')}"
        )
    reader = DateReader(options)
    days = reader.codes([row[sample.table.date_column] for row in rows], np.arange(len(rows)), np.zeros(len(rows), int))
    ascending = True
    with suppress(ValueError):
        first, last = reader.finish(Notes())[0][days[[0, -1]]]
        ascending = bool(first <= last)
    close, is_clear = bars.closing(values, found[0], ascending)
    if not is_clear and not headings.mentions_close(numeric[columns[close]]):
        notes.warn(
            f"the columns are one asset's bars, and {numeric[columns[close]]!r} was taken as the close; "
            f"for another, {settle_with('column', 'NAME')}"
        )
    return columns[close]


def _value_column(
    sample: Sample, numeric: Names, identifier: int | None, options: ReadOptions, notes: Notes
) -> int | None:
    """The one column of values in a table of fields, or None if each column is an asset."""
    normals = {i: normal(name) for i, name in numeric.items()}
    fields = [name for name in normals.values() if name in FIELDS]
    best = [i for i, name in normals.items() if name == headings.best_value_field(fields, None)]
    # LOW and OPEN are tickers too, so a heading or two that are fields do not make a table of fields.
    by_headings = (
        identifier is not None
        or len(fields) >= max(len(numeric) / 2, min(2, len(numeric)))
        or bool({"adjclose", "close"} & set(fields))
    )
    if by_headings and (len(numeric) == 1 or len(best) == 1):
        return (best or list(numeric))[0]
    if len(best) > 1 and by_headings:
        raise _ask("several columns could hold the values", "column", {i: numeric[i] for i in best})
    if len(best) == 1 and len(numeric) <= 16:  # a known close among unknown headings, if the numbers agree
        values = _numbers(sample.first_rows(200, identifier), list(numeric), sample.table.separator, options.decimal)
        if any(
            list(numeric).index(best[0]) in bar.inside + bars.tracking(values, bar) for bar in bars.find_bars(values)
        ):
            return best[0]
    if (
        close := _close_of_bar(sample, numeric, identifier, options, notes) if len(numeric) > 2 else None
    ) is None and by_headings:
        raise _ask("no column is known to hold prices or returns", "column", numeric)
    return close


def _arrange(sample: Sample, names: Names, stem: str, options: ReadOptions, notes: Notes) -> Layout:
    wide, wanted = options.layout == "wide", options.column
    identifier = (
        _named(names, options.identifier, "identifier")
        if options.identifier
        else None
        if wide
        else _identifier(sample, names)
    )
    textual = [i for i in names if sample.is_text(i)]
    if not (numeric := {i: name for i, name in names.items() if i not in textual and i != identifier}):
        raise ValueError("it has no column of values")
    parts = {i: headings.split_field_and_asset(name) for i, name in numeric.items() if identifier is None and not wide}
    if (
        parts
        and all(parts.values())
        and not any(normal(name) in FIELDS for name in numeric.values())
        and wanted not in numeric.values()
    ):
        before, after = ({i: part[side] for i, part in parts.items() if part} for side in (0, 1))
        return _by_asset(before, after, wanted)
    chosen = (
        _all_named(numeric, wanted, "column")
        if wanted
        else []
        if wide
        else [_value_column(sample, numeric, identifier, options, notes)]
    )
    if len(chosen) == 1 and (column := chosen[0]) is not None:
        is_field = (
            identifier is not None
            or not wanted
            or any(normal(name) in FIELDS for name in numeric.values())
            or not sample.table.preamble
        )
        shape = "one asset" if identifier is None else f"long, with assets named by {names[identifier]!r}"
        return Layout(
            {column: stem if is_field else names[column]},
            f"{shape}; using {names[column]!r}",
            normal(names[column]),
            identifier,
        )
    if identifier is not None:
        raise _ask("a long table has one column of values", "column", numeric)
    numeric = {i: numeric[i] for i in chosen if i is not None} or numeric
    if textual:
        notes.warn(f"columns of text were left out: {some_of([names[i] for i in textual])}")
    if "" in numeric.values():
        raise ValueError("a column of numbers has no heading")
    if odd := [
        name
        for name in numeric.values()
        if normal(name) in ("volume", "total", "sum", "average") and not (wide or wanted)
    ]:
        raise ValueError(f"{odd[0]!r} does not look like an asset: {settle_with('exclude', ','.join(odd))}")
    if not sample.table.preamble:
        notes.warn("there are no headings, so each column is taken as an asset")
    return Layout(numeric, "wide, one column an asset")


def find_layout(sample: Sample, stem: str, options: ReadOptions, notes: Notes) -> Layout:
    """`stem` names the asset of a table that does not."""
    (header, asset_row), date = _heading_rows(sample), sample.table.date_column
    if header is None:
        sample.table.preamble.clear()
        header = [f"{stem}_{i}" if sample.width > 2 else stem for i in range(sample.width)]
    names = {i: name for i, name in enumerate(header) if i != date and (name or sample.cells(i))}
    blank = tuple(i for i in range(len(header)) if i != date and i not in names)
    clock = next((i for i in list(names)[:3] if sample.is_clock(i)), None)
    names.pop(clock, None)  # pyright: ignore[reportArgumentType, reportCallIssue]
    if asset_row:
        layout = _by_asset(names, dict(enumerate(asset_row)), options.column)
    else:
        names = {
            i: name
            for i, name in names.items()
            if not _counts_rows(sample, i, name) or options.identifier in (name, str(i + 1))
        }
        layout = _arrange(sample, _without(names, options.exclude), stem, options, notes)
    if twice := [name for name, count in Counter(layout.columns.values()).items() if count > 1]:
        raise ValueError(f"more than one column is named {twice[0]!r}")
    return replace(layout, clock=clock, width=len(header), blank=blank)


def _without(names: Names, excluded: str | None) -> Names:
    """Those of the names that are headings. The others may be assets, which are left out later."""
    return {
        i: name for i, name in names.items() if name not in (excluded, *(excluded or "").split(",")) or not excluded
    }


def _counts_rows(sample: Sample, column: int, name: str) -> bool:
    """Whether this is the column of row numbers that pandas and R write."""
    is_plain = normal(name) in ("", "unnamed", "index", "row", "no", "nr") and not name.isdigit()
    return (
        is_plain
        and all(cell.isdigit() for cell in sample.cells(column))
        and (not sample.cells(column) or sample.count(column) > 0.55 * sample.height or not name)
    )
