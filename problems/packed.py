"""Opens a file that may be compressed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The file, and its content. A failure to read that becomes a ValueError."""
    from xopen import xopen

    # xopen would trust a name, and a browser may unpack a file and keep its `.gz`.
    with open(os.open(path, os.O_RDONLY), "rb") as file, xopen(file, "rb", threads=0) as content:
        try:
            yield file, content
        except (ValueError, MemoryError, Warning):
            raise
        except Exception as error:  # each format's library has its own types
            raise ValueError(f"it is damaged or cut short ({error})") from error
