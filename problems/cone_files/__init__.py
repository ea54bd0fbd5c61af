"""Cone programs from files in the formats CBF and SDPA."""

import re
from pathlib import Path

from ..qp.text import read_unpacked
from .cbf import read_cbf
from .program import ConeProgram
from .sdpa import read_sdpa

_READERS = {"cbf": read_cbf, "dat-s": read_sdpa}


def cone_suffix(path: Path) -> str | None:
    found = re.search(r"\.(cbf|dat-s)(\.gz)?$", path.name.lower())
    return found and found[1]


def read_cone_program(path: Path) -> ConeProgram:
    """Raises a ValueError that says what is wrong with the file."""
    suffix = cone_suffix(path)
    if suffix is None:
        raise ValueError("a cone program must be in a .cbf or .dat-s file, which may be gzipped")
    try:
        return _READERS[suffix](read_unpacked(path).decode(errors="replace").splitlines())
    except (ValueError, OSError) as error:
        raise ValueError(f"it cannot be read as a .{suffix} file: {error}") from error
