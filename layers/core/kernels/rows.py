"""Small kernels on arrays of SIMD vectors, and on plain vectors."""

from pathlib import Path

import numpy as np

from ...runtime.cache import digest_of
from ...runtime.record_types import reader_of
from ...runtime.simd import Lanes, inlined, kernel, magnitude, maximum, where
from ..records import Group
from .lanes import get, put, splat

_FOLDER = Path(__file__).parent
SOURCES = digest_of(*_FOLDER.rglob("*.py"), _FOLDER.with_name("records.py"), _FOLDER.with_name("targets.py"))
group_at = reader_of(Group)


@inlined
def diagonal_row(i: int) -> int:
    """Of entry (i, i), among the rows of a semidefinite cone."""
    return i * (i + 3) // 2


@kernel
def fill_rows(rows: np.ndarray, value: float) -> None:
    for i in range(len(rows)):
        put(rows, i, value)


@kernel
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        put(target, i, get(source, i))


@kernel
def copy_lanes(mask: Lanes, source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        put(target, i, where(mask, get(source, i), get(target, i)))


@kernel
def add_rows(mask: Lanes, factor: Lanes, source: np.ndarray, target: np.ndarray) -> None:
    """Adds a multiple, in the mask's lanes."""
    for i in range(len(target)):
        put(target, i, where(mask, get(target, i) + factor * get(source, i), get(target, i)))


@kernel
def dot_rows(left: np.ndarray, right: np.ndarray) -> Lanes:
    total = splat(0.0)
    for i in range(len(left)):
        total += get(left, i) * get(right, i)
    return total


@kernel
def largest_row(rows: np.ndarray) -> Lanes:
    """Each member's largest magnitude, or NaN if it has a number that is not finite."""
    found = splat(0.0)
    poison = splat(0.0)
    for i in range(len(rows)):
        found = maximum(magnitude(get(rows, i)), found)
        poison += 0.0 * get(rows, i)
    return found + poison


@kernel
def fill(vector: np.ndarray, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def write_lane(vector: np.ndarray, rows: np.ndarray, lane: int) -> None:
    for i in range(len(vector)):
        rows[i, lane] = vector[i]


@kernel
def read_lane(rows: np.ndarray, lane: int, vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = rows[i, lane]
