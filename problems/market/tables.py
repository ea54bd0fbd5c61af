"""Finds the dated tables in a sheet, among titles, notes and empty rows."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import headings
from .blocks import Block, distinct
from .dates import looks_like_date
from .numbers import looks_like_number
from .options import Notes
from .sheets import Sheet

Pending = list[tuple[int, list[str]]]  # the rows without a date since the last one with, and their lines


@dataclass(frozen=True, eq=False)
class Table:
    preamble: list[list[str]]  # the non-empty rows above the data: titles, then headings
    date_column: int
    separator: str | None


def _date_column(sample: list[list[str]]) -> tuple[int, bool]:
    """The column of dates, and whether they are bare numbers."""
    sample = [row if len(row) <= 200 else [*row[:199], *[""] * (len(row) - 200), row[-1]] for row in sample]
    named = {i for row in sample for i, cell in enumerate(row) if cell and headings.normal(cell) in headings.DATES}
    for numbers in (False, True):
        counts = Counter(i for row in sample for i, cell in enumerate(row) if looks_like_date(cell, numbers))
        candidates = [i for i, count in counts.items() if i in named or not numbers]
        # A volume or a title may pass for a date here and there; a date column is full of them.
        candidates = [i for i in candidates if counts[i] >= (0.1 if i in named else 0.3) * len(sample)]
        if candidates:
            return min(candidates, key=lambda i: (i not in named, -counts[i], i)), numbers
    return -1, False


def _has_value(row: list[str], date_column: int) -> bool:
    return any(i != date_column and looks_like_number(cell) for i, cell in enumerate(row))


def _refuse_broken_row(line: int, row: list[str], column: int) -> None:
    date = row[column] if column < len(row) else ""
    if sum(map(str.isdigit, date)) >= max(4, len(date) / 2) and _has_value(row, column):
        raise ValueError(f"line {line}: {date!r} is not a date")


def _starts_table(pending: Pending, current: Table) -> bool:
    """Whether the rows hold headings that are more than a repeat of the current ones."""
    rows = [row for _, row in pending]
    if all(row in current.preamble for row in rows) or any(_has_value(row, current.date_column) for row in rows[-1:]):
        return False
    return sum(cell != "" for cell in rows[-1]) > 1 or rows[-1] in current.preamble or rows[-1][0] == ""


def _skip(pending: Pending, notes: Notes, is_footer: bool) -> None:
    for line, row in pending:
        if any(map(looks_like_number, row)) or any(map(looks_like_date, row)):
            if not is_footer and any(map(looks_like_number, row)):
                raise ValueError(f"line {line} has values but no date: {', '.join(row[:4])}")
            notes.warn(f"line {line} is not a dated row of values and was left out: {', '.join(row[:3])}")


def _stretches(block: Block, column: int, numbers: bool) -> Iterator[Block | tuple[int, list[str]]]:
    """In order: the runs of dated rows, and each other row that is not empty, with its line."""
    cells, codes = distinct(block.column(column))
    is_dated = np.array([looks_like_date(cell, numbers) for cell in cells], bool)[codes] & (
        block.widths > max(column, 1)
    )
    dated, others = np.flatnonzero(is_dated), np.flatnonzero(~is_dated)
    others, start = others[block.take(others).filled()], 0
    for at, row in zip(others, block.take(others).rows(), strict=True):
        if (end := int(np.searchsorted(dated, at))) > start:
            yield block.take(dated[start:end])
        yield int(block.lines[at]), row
        start = end
    if start < len(dated):
        yield block.take(dated[start:])


def scan(sheet: Sheet, notes: Notes) -> Iterator[tuple[Table, Block]]:
    """Each run of dated rows, with the table that it belongs to."""
    head, sample = [], []
    while len(sample) < 30 and len(head) < 4 and (block := next(sheet.blocks, None)) is not None:
        head.append(block)
        block = block.head(5000 if len(block.columns) < 200 else 40)
        sample += block.take(np.flatnonzero(block.filled())[:300]).rows()
    (column, numbers), table, pending = _date_column(sample), None, []
    for block in itertools.chain(head, sheet.blocks) if column >= 0 else ():
        for stretch in _stretches(block, column, numbers):
            if not isinstance(stretch, Block):
                _refuse_broken_row(*stretch, column)
                pending.append(stretch)
                continue
            if table is None or _starts_table(pending, table):
                if stretch.height == 1 and not _has_value(stretch.rows()[0], column):
                    continue  # a date in a title
                table = Table([row for _, row in pending], column, sheet.separator)
            else:
                _skip(pending, notes, is_footer=False)
            pending = []
            yield table, stretch
    if table is not None:
        _skip(pending, notes, is_footer=True)
