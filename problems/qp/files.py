"""Reads a QP from a MATLAB or NumPy file, without running any code that the file holds.

Either holds P and q, and then one of two sets of constraints:

- `A`, `l`, `u` for l <= Ax <= u, as in the Maros and Meszaros set;
- any of `G`, `h` for Gx <= h; `A`, `b` for Ax = b; and `lb`, `ub` for bounds, as qpsolvers saves them.
"""

import pickletools
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io, sparse

from ..standard import Matrix
from .stored import StoredQP, from_ranges

SUFFIXES = (".mat", ".npz")
MAX_BYTES = 2**30
_NAMES = ("P", "q", "G", "h", "A", "b", "l", "u", "lb", "ub")


def _pickles_none(data: bytes) -> bool:
    """Whether an object array's only element is None, told by listing the opcodes and running none."""
    names = [op.name for op, _, _ in pickletools.genops(data) if "PUT" not in op.name and op.name != "MEMOIZE"]
    return names[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def _read_array(name: str, file: IO[bytes]) -> np.ndarray | None:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        if shape == () and _pickles_none(file.read()):
            return None
        raise ValueError(f"{name} is a pickled object, which is never loaded; save a dense array, or use a .mat file")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _read_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES // 2**20:,} MB")
        return {
            name: _read_array(name, archive.open(f"{name}.npy"))
            for name in _NAMES
            if f"{name}.npy" in archive.namelist()
        }


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        return io.loadmat(path, variable_names=_NAMES)
    except NotImplementedError:
        raise ValueError("it is a MATLAB 7.3 file; save it with -v7") from None


def _numbers(name: str, values: np.ndarray, infinite: bool = False) -> None:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    if np.isnan(values).any() or (not infinite and np.isinf(values).any()):
        raise ValueError(f"{name} has NaN{'' if infinite else ' or Inf'}")


def _vector(name: str, value: Any, length: int | None, infinite: bool = False) -> np.ndarray:
    values = value.toarray() if sparse.issparse(value) else np.asarray(value)
    _numbers(name, values, infinite)
    if values.size != max(values.shape, default=1) or values.size != (length or values.size):
        raise ValueError(f"{name} must be a vector{f' of {length}' if length else ''}, got shape {values.shape}")
    return values.astype(float).ravel()


def _matrix(name: str, value: Any, width: int) -> Matrix:
    if sparse.issparse(value):
        value = value.tocsc()
        value.check_format(full_check=True)  # a damaged index would be followed out of the array
    else:
        value = np.atleast_2d(value)
    _numbers(name, value.data if sparse.issparse(value) else value)
    if value.ndim != 2 or value.shape[1] != width or (name == "P" and value.shape[0] != width):
        raise ValueError(f"{name} has shape {value.shape}, but q has {width} entries")
    return sparse.csr_matrix(value, dtype=float)


def _constraints(arrays: dict[str, Any], n: int) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """All of them as lower <= rows @ x <= upper."""
    if "b" in arrays and {"l", "u"} & set(arrays):
        raise ValueError("it has both b and l or u, so A could be equalities or ranges")
    blocks = [(sparse.csr_matrix((0, n)), np.empty(0), np.empty(0))]
    groups = [("G", "", "h"), ("A", "b", "b") if "b" in arrays else ("A", "l", "u"), ("", "lb", "ub")]
    for name, low, high in groups:
        if limits := [side for side in (low, high) if side in arrays]:
            if name and name not in arrays:
                raise ValueError(f"it has {limits[0]} but no {name}")
            rows = _matrix(name, arrays[name], n) if name else sparse.csr_matrix(sparse.eye(n))
            height = rows.get_shape()[0]
            lower, upper = (
                _vector(side, arrays[side], height, infinite=True) if side in arrays else np.full(height, absent)
                for side, absent in ((low, -np.inf), (high, np.inf))
            )
            blocks.append((rows, lower, upper))
        elif name in arrays:
            raise ValueError(f"it has {name} but no {'h' if name == 'G' else 'b, l or u'}")
    rows, lower, upper = zip(*blocks, strict=True)
    return sparse.csr_matrix(sparse.vstack(rows)), np.concatenate(lower), np.concatenate(upper)


def read_qp(path: Path) -> StoredQP:
    """Raises a ValueError that says what is wrong with the file."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"a QP must be in a {' or '.join(SUFFIXES)} file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**20:,} MB")
    try:
        stored = (_read_mat if path.suffix.lower() == ".mat" else _read_npz)(path)
    except Exception as error:  # the two readers raise a dozen types on damaged bytes
        raise ValueError(f"it cannot be read as a {path.suffix} file: {error}") from error
    arrays = {name: value for name in _NAMES if (value := stored.get(name)) is not None and 0 not in value.shape}
    if missing := [name for name in ("P", "q") if name not in arrays]:
        raise ValueError(f"it has no array named {missing[0]}")
    q = _vector("q", arrays["q"], None)
    return from_ranges(_matrix("P", arrays["P"], len(q)), q, *_constraints(arrays, len(q)))


def list_qp_files(path: Path) -> list[Path]:
    """The file itself, or a folder's QP files."""
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in SUFFIXES and file.name[0] != "."]
    if not files:
        raise ValueError(f"{path} holds no {' or '.join(SUFFIXES)} file")
    return files
