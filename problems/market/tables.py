"""Finds the dated tables in a sheet, among titles, notes and empty rows."""

from collections import Counter
from dataclasses import dataclass, field

from . import headings
from .dates import as_text, looks_like_date
from .numbers import looks_like_number
from .options import Notes
from .sheets import Cell, Sheet


@dataclass
class Table:
    preamble: list[list[str]]  # the non-empty rows above the data: titles, then headings
    date_column: int
    separator: str | None
    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def _date_column(rows: list[list[Cell]]) -> tuple[int, bool]:
    """The column of dates, and whether they are bare numbers."""
    sample = [row for row in rows[:5000] if any(cell != "" for cell in row)][:300]
    named = {i for row in sample for i, cell in enumerate(row) if headings.normal(cell) in headings.DATES}
    for numbers in (False, True):
        counts = Counter(i for row in sample for i, cell in enumerate(row) if looks_like_date(cell, numbers))
        candidates = [i for i, count in counts.items() if i in named or not numbers]
        # A volume or a title may pass for a date here and there; a date column is full of them.
        candidates = [i for i in candidates if counts[i] >= (0.1 if i in named else 0.3) * len(sample)]
        if candidates:
            return min(candidates, key=lambda i: (i not in named, -counts[i], i)), numbers
    return -1, False


def find_tables(sheet: Sheet, notes: Notes) -> list[Table]:
    column, numbers = _date_column(sheet.rows)
    tables: list[Table] = []
    pending: list[tuple[int, list[str]]] = []  # rows without a date since the last one with
    for line, row in enumerate(sheet.rows if column >= 0 else [], 1):
        if len(row) > max(column, 1) and looks_like_date(row[column], numbers):
            if not tables or _starts_table(pending, tables[-1]):
                tables.append(Table([row for _, row in pending], column, sheet.separator))
            else:
                _skip(pending, notes, line)
            pending = []
            tables[-1].rows.append(row)
            tables[-1].lines.append(line)
        elif any(cell != "" for cell in row):
            texts = [as_text(cell) for cell in row]
            _refuse_broken_row(line, texts, column)
            pending.append((line, texts))
    if tables:
        _skip(pending, notes, None)
    return [table for table in tables if any(_has_value(row, column) for row in table.rows)]


def _has_value(row: list[Cell] | list[str], date_column: int) -> bool:
    return any(i != date_column and looks_like_number(cell) for i, cell in enumerate(row))


def _refuse_broken_row(line: int, row: list[str], column: int) -> None:
    date = row[column] if column < len(row) else ""
    if sum(map(str.isdigit, date)) >= max(4, len(date) / 2) and _has_value(row, column):
        raise ValueError(f"line {line}: {date!r} is not a date")


def _starts_table(pending: list[tuple[int, list[str]]], current: Table) -> bool:
    """Whether the rows hold headings that are more than a repeat of the current ones."""
    rows = [row for _, row in pending]
    if all(row in current.preamble for row in rows) or any(_has_value(row, current.date_column) for row in rows[-1:]):
        return False
    return sum(cell != "" for cell in rows[-1]) > 1 or rows[-1] in current.preamble or rows[-1][0] == ""


def _skip(pending: list[tuple[int, list[str]]], notes: Notes, next_line: int | None) -> None:
    for line, row in pending:
        if any(map(looks_like_number, row)) or any(map(looks_like_date, row)):
            if next_line is not None and any(map(looks_like_number, row)):
                raise ValueError(f"line {line} has values but no date: {', '.join(row[:4])}")
            notes.warnings.append(f"line {line} is not a dated row of values and was left out: {', '.join(row[:3])}")
