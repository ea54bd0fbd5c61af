"""Reads a table's dated rows into a matrix of dates by assets, one block at a time."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from .blocks import Block, distinct, require_cells
from .dates import DateReader, seconds_of
from .headings import VALUES, says_percent
from .layouts import TableLayout, find_layout
from .numbers import infer_decimal, is_missing, parse_number
from .options import Notes, ReadOptions, settle_with, some_of
from .sample import Sample
from .tables import Table

_TICKERS_LIKE_CODES = ("B", "C", "NA", "ND", "NAN", "b", "c")
_ARROW: Any = compute  # its functions are made at run time


class Values(NamedTuple):
    frame: pd.DataFrame  # sorted dates x assets, over one array that may be changed in place
    kind: str | None  # what the headings say the values are
    in_percent: frozenset[str]  # the assets whose cells, heading or title say so
    title: str


class _Read(NamedTuple):
    """A block, as numbers."""

    stamps: np.ndarray  # each row's place among the distinct date cells
    assets: np.ndarray | None  # in a long table, each row's asset
    values: np.ndarray  # (rows, value columns)
    lines: np.ndarray
    seconds: np.ndarray | None  # from a column of times


class _Reader:
    def __init__(self, sample: Sample, layout: TableLayout, options: ReadOptions) -> None:
        self.table = sample.table
        self.layout = layout
        self.dates = DateReader(options)
        columns = (i for i in (*layout.columns, *range(sample.width)) if i != self.table.date_column)
        cells = itertools.chain.from_iterable(map(sample.cells, columns))
        self.decimal = options.decimal or infer_decimal(cells, self.table.separator)
        self.spellings: dict[str, int] = {}
        self.names: list[str] = [] if layout.identifier is not None else list(layout.columns.values())
        self.signs = np.zeros((2, len(layout.columns)), bool)  # for each column: a value without %, and one with
        self.short: list[str] = []

    def _check_widths(self, block: Block) -> None:
        width = self.layout.width
        for column in range(width, len(block.columns)):
            rows = np.flatnonzero(block.each(column, bool))
            if rows.size:
                line = block.lines[rows[0]]
                count = block.widths[rows[0]]
                raise ValueError(f"line {line} has {count} cells under {width} headings; is a comma unquoted?")
        for column in self.layout.blank:
            lines = block.lines[~block.each(column, is_missing)]
            if lines.size:
                raise ValueError(f"line {lines[0]} has a value in column {column + 1}, which has no heading")
        self.short += map(str, block.lines[block.widths < width] if self.table.separator else ())

    def _numbers(self, block: Block) -> np.ndarray:
        """pyarrow converts the plain numbers, and Python each distinct cell of the rest."""
        columns = list(self.layout.columns)
        arrays = [block.column(i) for i in columns]
        if all(pa.types.is_floating(array.type) or pa.types.is_integer(array.type) for array in arrays):
            return np.stack([array.to_numpy(zero_copy_only=False) for array in arrays], axis=1).astype(float)
        if not all(array.type == pa.string() for array in arrays):
            arrays = [pa.array(cells, pa.string()).take(codes) for cells, codes in map(distinct, arrays)]
        cells = pa.concat_arrays(arrays)
        if self.decimal is None:  # no number so far has had a mark
            marked = cells.filter(_ARROW.match_substring_regex(cells, "[.,]"))
            self.decimal = infer_decimal(distinct(marked)[0], self.table.separator)
        mark = self.decimal or "."
        is_plain = _ARROW.match_substring_regex(cells, rf"^-?\d+(\{mark}\d+)?([eE][+-]?\d+)?$").fill_null(False)
        plain = cells.filter(is_plain)
        values = np.empty(len(cells))
        odd = ~is_plain.to_numpy(zero_copy_only=False)
        values[~odd] = (plain if mark == "." else _ARROW.replace_substring(plain, ",", ".")).cast("double").to_numpy()
        texts, codes = distinct(cells.filter(pa.array(odd)))
        parsed = np.empty(len(texts))
        for code, text in enumerate(texts):
            try:
                parsed[code] = parse_number(text, mark)
            except ValueError as error:
                column, row = divmod(np.flatnonzero(odd)[np.argmax(codes == code)], block.height)
                raise ValueError(f"line {block.lines[row]}, column {columns[column] + 1}: {error}") from None
        values[odd] = parsed[codes]
        signed = np.zeros(len(cells), bool)
        signed[odd] = np.array(["%" in text for text in texts], bool)[codes]
        self.signs |= (np.stack([~signed, signed]) & (np.abs(values) > 0)).reshape(2, len(columns), -1).any(axis=2)
        return values.reshape(len(columns), -1).T

    def _assets(self, block: Block, column: int) -> np.ndarray:
        """Each row's asset, as first spelled: letter case and a spreadsheet's 10001.0 make no new asset."""
        cells, codes = distinct(block.column(column))
        places = np.empty(len(cells), np.int32)
        for code, name in enumerate(cells):
            if is_missing(name) and name not in _TICKERS_LIKE_CODES:
                raise ValueError(f"line {block.lines[np.argmax(codes == code)]} names no asset")
            if "." in name and re.fullmatch(r"\d+\.0+|\d\.\d+E\+\d\d?", name):
                name = f"{float(name):.15g}"
            places[code] = self.spellings.setdefault(name.casefold(), len(self.names))
            self.names += [name] if places[code] == len(self.names) else []
        return places[codes]

    def read(self, block: Block) -> _Read:
        self._check_widths(block)
        layout = self.layout
        stamps = self.dates.codes(*distinct(block.column(self.table.date_column)), block.lines)
        seconds = None if layout.clock is None else block.each(layout.clock, seconds_of, np.int32)
        assets = None if layout.identifier is None else self._assets(block, layout.identifier)
        return _Read(stamps, assets, self._numbers(block), block.lines.astype(np.uint32), seconds)


def _cells(part: _Read, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of a block's values are not missing, and their places in the flat matrix."""
    present = ~np.isnan(part.values)
    places = rows[part.stamps][:, None] * width + (np.arange(width) if part.assets is None else part.assets[:, None])
    return present, places[present]


def _settle_duplicates(
    frame: pd.DataFrame, parts: list[_Read], rows: np.ndarray, seconds: np.ndarray, keep: str | None, notes: Notes
) -> None:
    """Of several values for one date and asset, keep the first or the last: in time, or failing that in the file."""
    matrix = frame.to_numpy()
    width = frame.shape[1]
    found = []
    counts = np.zeros(matrix.size, np.uint32)
    for part in parts:
        np.add.at(counts, _cells(part, rows, width)[1], 1)
    for part in parts:
        present, places = _cells(part, rows, width)
        row = np.nonzero(present)[0]
        repeated = counts[places] > 1
        time = seconds[part.stamps] + (0 if part.seconds is None else part.seconds)
        columns = {"place": places, "value": part.values[present], "line": part.lines[row], "time": time[row]}
        found.append(pd.DataFrame({name: column[repeated] for name, column in columns.items()}))
    twins = pd.concat(found).sort_values("line", kind="stable")
    later = twins.duplicated("place")
    conflicts = twins.loc[later & ~twins.duplicated(["place", "value"])]
    if keep is None and len(conflicts):
        date, asset = divmod(int(conflicts["place"].iloc[0]), width)
        is_intraday = max(twins.groupby("place")["time"].nunique()) > 1
        lead, choices = ("for each day's last value, ", ["last"]) if is_intraday else ("", [])
        raise ValueError(
            f"line {conflicts['line'].iloc[0]} repeats {frame.index[date]:%Y-%m-%d} with another value for "
            f"{frame.columns[asset]}: {lead}{settle_with('duplicates', *choices)}"
        )
    lines = some_of([str(line) for line in twins.loc[later, "line"].unique()])
    notes.warn(f"duplicate dates at line {lines}: kept the {keep or 'first'} of each")
    kept = twins.sort_values(["time", "line"]).drop_duplicates("place", keep="last" if keep == "last" else "first")
    writable(frame).reshape(-1)[kept["place"].to_numpy()] = kept["value"].to_numpy()


def writable(frame: pd.DataFrame) -> np.ndarray:
    """The array under a frame that only the reader holds. A copy at each step would multiply the memory."""
    matrix = frame.to_numpy()
    matrix.flags.writeable = True
    return matrix


def read_values(table: Table, blocks: Iterator[Block], stem: str, options: ReadOptions, notes: Notes) -> Values:
    """`stem` names the asset of a table that does not."""
    sample = Sample(table, blocks)
    title = " ".join(cell for row in table.preamble for cell in row)
    layout = find_layout(sample, stem, options, notes)
    notes.facts.append(f"layout: {layout.description}")
    reader = _Reader(sample, layout, options)
    parts = []
    count = 0
    for block in itertools.chain(sample.blocks, blocks):
        parts.append(reader.read(block))
        count += parts[-1].values.size
        require_cells(count)
    if reader.short:
        notes.warn(f"cells are missing at the end of line {some_of(reader.short)}; was the file cut short?")
    if reader.signs.all(axis=0).any():
        raise ValueError("some values of a column have a percent sign and some have none; make them alike")
    days, seconds = reader.dates.finish(notes)
    dates, rows = np.unique(days, return_inverse=True)
    require_cells(len(dates) * len(reader.names))
    matrix = np.full((len(dates), len(reader.names)), np.nan)
    count = 0
    for part in parts:
        present, places = _cells(part, rows, len(reader.names))
        matrix.reshape(-1)[places] = part.values[present]
        count = count + len(places)
    frame = pd.DataFrame(matrix, pd.DatetimeIndex(dates, name="date").as_unit("ns"), pd.Index(reader.names), copy=False)
    if count > np.count_nonzero(matrix == matrix):
        _settle_duplicates(frame, parts, rows, seconds, options.duplicates, notes)
    titled = layout.field is None and says_percent(layout.title)
    marked = reader.signs[1] | titled | [says_percent(name) for name in layout.columns.values()]
    in_percent = frozenset(itertools.compress(reader.names, itertools.cycle(marked)))
    return Values(frame, VALUES.get(layout.field or ""), in_percent, title)
