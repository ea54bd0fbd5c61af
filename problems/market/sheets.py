"""From a file to sheets: compression, Excel and Parquet. A file's kind is told from its content, not its name."""

import io
import itertools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ..packed import unpacked
from .blocks import Block, require_cells, require_columns, tidy
from .options import Notes
from .text import read_text

MAX_FILE_BYTES = 16 * 2**30
MAX_UNPACKED_BYTES = 32 * 2**30
_MOST_HELD = 2**31  # of a workbook, whose strings are held whole
OnRead = Callable[[], None]


class Sheet(NamedTuple):
    blocks: Iterator[Block]
    separator: str | None = None


if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def _require_unpacked(size: int, limit: float = math.inf) -> None:
    limit = min(limit, MAX_UNPACKED_BYTES)
    if size > limit:
        raise ValueError(f"it unpacks to more than the limit of {limit // 2**20:,} MB")


def _excel_blocks(sheet: "Worksheet") -> Iterator[Block]:
    getattr(sheet, "reset_dimensions", lambda: None)()  # the size that a file declares can be wrong
    rows = sheet.iter_rows(values_only=True)
    line = 1
    while True:
        some = [[tidy(value) for value in row] for row in itertools.islice(rows, 5000)]
        if not some:
            return
        yield Block.of_rows(some, line)
        line += len(some)


def _parquet_blocks(stream: IO[bytes], on_read: OnRead) -> Iterator[Block]:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    line = 0
    require_columns(file.metadata.num_columns, 1)
    require_cells(file.metadata.num_rows * file.metadata.num_columns)
    _require_unpacked(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
    for batch in file.iter_batches(max(2**21 // max(file.metadata.num_columns, 1), 256)):
        frame = pa.Table.from_batches([batch], file.schema_arrow).to_pandas()  # for its index and levels of headings
        frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
        if not line:
            levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
            yield Block.of_rows([list(map(str, level)) for level in levels], 1)
            line = 1 + frame.columns.nlevels
        arrays: Any = (pa.array(values) for _, values in frame.items())
        arrays = (array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array for array in arrays)
        arrays = (array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array for array in arrays)
        yield Block.of_columns(list(arrays), line)
        line += len(frame)
        on_read()


def _magic(stream: IO[bytes]) -> bytes:
    start = stream.read(8)
    stream.seek(0)
    return start


def _sheets(stack: ExitStack, stream: IO[bytes], encoding: str | None, notes: Notes, on_read: OnRead) -> list[Sheet]:
    if _magic(stream).startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in names:
            import openpyxl

            _require_unpacked(sum(member.file_size for member in archive.infolist()), _MOST_HELD)
            stream.seek(0)
            book = openpyxl.load_workbook(io.BytesIO(stream.read()), read_only=True, data_only=True)
            return [Sheet(_excel_blocks(sheet)) for sheet in book.worksheets]
        if len(names) != 1:
            raise ValueError(f"the archive holds {len(names)} files; unpack it and give the folder")
        stream = stack.enter_context(archive.open(names[0]))
    if _magic(stream).startswith(b"PAR1"):
        return [Sheet(_parquet_blocks(stream, on_read))]
    if _magic(stream).startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a password-protected workbook; save it as .xlsx or CSV")

    def on_text_read() -> None:
        _require_unpacked(stream.tell())
        on_read()

    return [Sheet(*read_text(stream, encoding, notes, on_text_read))]


@contextmanager
def open_sheets(
    path: Path, encoding: str | None, notes: Notes, progress: Callable[[int], None]
) -> Iterator[list[Sheet]]:
    """The file is read as its blocks are asked for. `progress` gets the bytes of it that have been."""
    if not path.is_file():
        raise ValueError("it is not a regular file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20:,} MB")
    with unpacked(path) as (file, stream), ExitStack() as stack:
        yield _sheets(stack, stream, encoding, notes, lambda: progress(file.tell()))
