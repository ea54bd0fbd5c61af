"""From a file to rows of cells: compression, encodings, separators, Excel and Parquet."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .dates import looks_like_date
from .options import Notes, ReadOptions, settle_with

MAX_FILE_BYTES = 512 * 2**20
MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 10**8

Cell = str | float
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PADDING = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"


@dataclass(frozen=True)
class Sheet:
    rows: list[list[Cell]]  # row i is line i + 1; a float is a number that the file stored as one
    separator: str | None = None


def _require_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20:,} MB")


def require_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"it makes a table of {count:,} cells, over the limit of {MAX_CELLS:,}")


def _decompress(opener: Any, data: bytes) -> bytes:
    size = 0
    with opener(io.BytesIO(data)) as stream:  # measured first, so that an oversized file is never held
        while chunk := stream.read(2**24):
            size += len(chunk)
            _require_unpacked(size)
    with opener(io.BytesIO(data)) as stream:
        return stream.read()


def _decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"it is not valid {encoding}: {settle_with('encoding', 'NAME')}") from error
    notes.warnings.append(f"not UTF-8, so read as Windows-1252; if names look wrong, {settle_with('encoding', 'NAME')}")
    # Only the bytes that are not UTF-8, so that one stray letter does not garble the rest.
    escaped = data.decode("utf-8", errors="surrogateescape")
    return escaped.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})


def _tidy(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip(_PADDING)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _split(lines: list[str], separator: str) -> list[list[Cell]]:
    lines = [line.strip() for line in lines] if separator == " " else lines
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    return [[_tidy(cell) for cell in row] for row in reader]


def _read_text(text: str) -> Sheet:
    if "\0" in text.rstrip("\0"):
        raise ValueError("it holds NUL bytes, so it is not a text, Excel or Parquet file")
    lines = re.split(r"\r*\n|\r", text.rstrip("\0"))
    sample = [line for line in lines[:5000] if line.strip()][:300]

    def dated_rows(separator: str) -> int:
        return sum(len(row) > 1 and any(map(looks_like_date, row[:12] + row[-1:])) for row in _split(sample, separator))

    counts = {separator: dated_rows(separator) for separator in "\t;|, "}
    # A space also splits "2024-01-02 16:00,1.5", so it is the last resort.
    separator = max("\t;|,", key=counts.__getitem__)
    separator = " " if counts[separator] < counts[" "] / 2 else separator
    require_cells(text.count(separator) if separator != " " else len(lines))
    return Sheet(_split(lines, separator), separator)


def _as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        return _tidy(value)
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def _read_excel(data: bytes) -> list[Sheet]:
    import openpyxl

    sheets = []
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        getattr(sheet, "reset_dimensions", lambda: None)()  # the size that a file declares can be wrong
        rows, cells = [], 0
        for row in sheet.iter_rows(values_only=True):
            require_cells(cells := cells + len(row) + 1)
            rows.append([_as_cell(value) for value in row])
        sheets.append(Sheet(rows))
    return sheets


def frame_to_sheet(frame: pd.DataFrame) -> Sheet:
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    header: list[list[Cell]] = [[str(name) for name in level] for level in levels]
    return Sheet(header + [[_as_cell(value) for value in row] for row in frame.to_numpy(object).tolist()])


def _read_parquet(data: bytes) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    require_cells(file.metadata.num_rows * file.metadata.num_columns)
    _require_unpacked(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
    return frame_to_sheet(file.read().to_pandas())


def _read_bytes(data: bytes, options: ReadOptions, notes: Notes) -> list[Sheet]:
    for magic, opener in _STREAMS.items():
        if data.startswith(magic):
            data = _decompress(opener, data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_unpacked(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if "xl/workbook.xml" in names:
                return _read_excel(data)
            if len(names) != 1:
                raise ValueError(f"the archive holds {len(names)} files; unpack it and give the folder")
            data = archive.read(names[0])
    if data.startswith(b"PAR1"):
        return [_read_parquet(data)]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a password-protected workbook; save it as .xlsx or CSV")
    return [_read_text(_decode(data, options.encoding, notes))]


def read_sheets(path: Path, options: ReadOptions, notes: Notes) -> list[Sheet]:
    """The file's sheets. Its kind is told from its content, not its name."""
    if not path.is_file():
        raise ValueError("it is not a regular file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
    data = path.read_bytes()
    try:
        return _read_bytes(data, options, notes)
    except (
        OSError,
        EOFError,
        KeyError,
        SyntaxError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        csv.Error,
    ) as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error
