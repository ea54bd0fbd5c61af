"""From a stream of bytes to blocks of cells: separators, and pyarrow for the regular chunks."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import pyarrow as pa
from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

from .blocks import Block, require_columns, tidy
from .dates import looks_like_date
from .options import Notes, settle_with

_SAMPLE_BYTES = 2**24  # from which the encoding is told
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_FIRST_CHARACTERS = 2**17  # the first piece is short, since titles send it the slow way
_CHUNK_CHARACTERS = 2**22
_LONGEST_LINE = 2**24
_FEWEST_LINES = 250


def _encoding_of(stream: IO[bytes], notes: Notes) -> str:
    import chardet

    sample = stream.read(_SAMPLE_BYTES)
    stream.seek(0)
    found = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, include_encodings=_ENCODINGS, compat_names=False)
    if found["encoding"] == "cp1252":
        notes.warn(f"not UTF-8, so read as Windows-1252; if names look wrong, {settle_with('encoding', 'NAME')}")
    return "utf-8" if found["encoding"] in ("ascii", None) else found["encoding"]


def _pieces(stream: IO[bytes], encoding: str | None, notes: Notes, on_read: Callable[[], None]) -> Iterator[str]:
    errors = "strict" if encoding else "backslashreplace"
    try:
        with io.TextIOWrapper(stream, encoding or _encoding_of(stream, notes), errors) as text:
            piece = text.read(_FIRST_CHARACTERS)
            while piece:
                on_read()
                yield piece.rstrip("\0")
                piece = text.read(_CHUNK_CHARACTERS)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding}: {settle_with('encoding', 'NAME')}") from error


def _whole_lines(pieces: Iterator[str]) -> Iterator[str]:
    """Stretches that end at a line's end outside quotes."""
    rest = ""
    held = []
    for piece in pieces:
        if "\0" in piece:
            raise ValueError("it holds NUL bytes, so it is not a text, Excel or Parquet file")
        text = rest + piece
        end = text.rfind("\n") + 1
        if text.count('"', 0, end) % 2 and len(text) < 2 * _CHUNK_CHARACTERS:
            end = 0
        rest = text[end:]
        if len(rest) > _LONGEST_LINE:
            raise ValueError(f"a line is longer than the limit of {_LONGEST_LINE // 2**20} MB")
        if end > 0:
            held.append(text[:end])
        # Each chunk costs time for every column, so one of long lines is made longer.
        if held and (sum(part.count("\n") for part in held) >= _FEWEST_LINES or len(held) > 32):
            yield "".join(held)
            held = []
    if rest.strip():
        held.append(rest.rstrip("\n") + "\n")
    if held:
        yield "".join(held)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """One row a line. A cell that spans lines is followed by empty rows, so that line numbers stay true."""
    ended = ((line.strip() if separator == " " else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    for row in reader:
        rows += [row] + [[]] * (reader.line_num - len(rows) - 1)
    return rows


def _separator(text: str) -> str:
    sample = [line[:2000] for line in text.split("\n", 5000)[:5000] if line.strip()][:300]

    def dated_rows(separator: str) -> int:
        rows = (row[:12] + row[-1:] for row in _split(sample, separator) if row[1:])
        return sum(any(looks_like_date(tidy(cell)) for cell in row) for row in rows)

    counts = {separator: dated_rows(separator) for separator in "\t;|, "}
    # A space also splits "2024-01-02 16:00,1.5", so it is the last resort.
    separator = max("\t;|,", key=counts.__getitem__)
    return " " if counts[separator] < counts[" "] / 2 else separator


def _blocks(text: str, separator: str, first_line: int) -> Iterator[Block]:
    """pyarrow reads a chunk whose lines all have the same cells; Python reads any other."""
    for found in re.finditer(r"(?m)^[^\n]{50000,}", text):
        require_columns(found[0].count(separator) + 1, first_line + text.count("\n", 0, found.start()))
    if separator != " " and f'{separator} "' not in text and text[0] != "\n":
        types = {f"f{i}": pa.string() for i in range(text.count(separator, 0, text.index("\n")) + 1)}
        reading = ReadOptions(autogenerate_column_names=True, use_threads=False, block_size=4 * len(text) + 64)
        parsing = ParseOptions(delimiter=separator, ignore_empty_lines=False)
        with suppress(pa.ArrowInvalid):
            table = read_csv(pa.py_buffer(text.encode()), reading, parsing, ConvertOptions(column_types=types))
            if len(table) == text.count("\n") and text.count('"') % 2 == 0:
                yield Block.of_columns([column.combine_chunks() for column in table.columns], first_line)
                return
    rows = _split(text.split("\n")[:-1], separator)
    usual = sorted(map(len, rows))[len(rows) // 2]
    for _, run in itertools.groupby(rows, lambda row: len(row) > 1000 + 10 * usual):  # lest one long row pad the rest
        block = Block.of_rows(list(run), first_line)
        yield block
        first_line += block.height


def read_text(
    stream: IO[bytes], encoding: str | None, notes: Notes, on_read: Callable[[], None]
) -> tuple[Iterator[Block], str]:
    """The blocks, and the separator."""
    chunks = _whole_lines(_pieces(stream, encoding, notes, on_read))
    head = []
    while sum(text.count("\n") for text in head) < 30:
        text = next(chunks, None)
        if not text:
            break
        head.append(text)
    separator = _separator("".join(head))

    def blocks() -> Iterator[Block]:
        line = 1
        for text in itertools.chain(head, chunks):
            yield from _blocks(text, separator, line)
            line += text.count("\n")

    return blocks(), separator
