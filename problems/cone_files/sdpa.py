"""SDPA's sparse format: minimise c'x subject to x_1 F_1 + ... + x_n F_n - F_0 being positive semidefinite."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from ..cones import Cone
from ..limits import require_size
from .program import ConeProgram, affine_rows, require_within, triangle_rows

_NUMBERS_IN_AN_ENTRY = 5
_MOST_SHOWN = 60  # characters of a line
# SCIP-SDP writes these sections as comments. Either changes the problem.
_EXTENSIONS = {"INTEGER": "integer variables", "RANK1": "matrices of rank one"}


def _numbers(line: str) -> list[float]:
    """Punctuation counts as space. What follows an equals sign, or a word that is no number, is a remark."""
    found = []
    for word in re.sub(r"[,(){}]", " ", line.partition("=")[0]).split():
        try:
            found.append(float(word.lower().replace("d", "e")))  # Fortran writes 1D+00
        except ValueError:
            break
    return found


def _refuse_extensions(lines: list[str]) -> None:
    for line, following in itertools.pairwise(lines):
        needs = _EXTENSIONS.get(line.strip("* ").upper())
        if needs and line.startswith("*") and re.fullmatch(r"\*\s*\d+", following):
            raise ValueError(f"its section {line} asks for {needs}, and such a problem has no gradient")


def _read_count(lines: Iterator[str]) -> int:
    """The format ignores the rest of the line."""
    numbers = _numbers(next(lines, ""))
    if not numbers or numbers[0] < 1 or not numbers[0].is_integer():
        raise ValueError("it must start with a line for the number of variables, and one for the number of blocks")
    return int(numbers[0])


def _read_vector(lines: Iterator[str], count: int, what: str) -> np.ndarray:
    """It may take several lines."""
    found = []
    for line in lines:
        numbers = _numbers(line)
        found += numbers
        if len(found) == count:
            return np.array(found)
        if len(found) > count or (not numbers and line.strip("(){} ")):
            break
    raise ValueError(f"it must list {count:,} {what}, and {len(found):,} were read, so it may be garbled or cut short")


def _read_entries(lines: Iterator[str]) -> np.ndarray:
    found = []
    for line in lines:
        numbers = _numbers(line)
        if line.strip("(){} ") and (not numbers or len(numbers) % _NUMBERS_IN_AN_ENTRY):
            raise ValueError(f"the entry {line[:_MOST_SHOWN]!r} is not five numbers, so it may be garbled or cut short")
        found += numbers
    return np.array(found)


def read_sdpa(text: list[str]) -> ConeProgram:
    written = [line.strip() for line in text if line.strip()]
    _refuse_extensions(written)
    lines = (line for line in written if not line.startswith(('"', "*")))
    n = _read_count(lines)
    sizes = _read_vector(lines, _read_count(lines), "sizes of blocks")
    costs = _read_vector(lines, n, "costs")
    entries = _read_entries(lines)
    orders = np.abs(sizes)
    is_diagonal = sizes < 0
    heights = np.where(is_diagonal, orders, orders * (orders + 1) / 2)
    require_size(n, heights.sum(), len(entries) // _NUMBERS_IN_AN_ENTRY)
    starts = np.append(0, np.cumsum(heights)).astype(np.int64)

    matrices, blocks, i, j, values = entries.reshape(-1, _NUMBERS_IN_AN_ENTRY).T
    matrices = require_within("a matrix", matrices, n + 1)
    blocks = require_within("a block", blocks - 1, len(sizes))
    i = require_within("a row", i - 1, orders[blocks])
    j = require_within("a column", j - 1, orders[blocks])
    if (is_diagonal[blocks] & (i != j)).any():
        raise ValueError("a diagonal block has an entry off its diagonal")
    rows, factors = triangle_rows(i, j)
    rows = starts[blocks] + np.where(is_diagonal[blocks], i, rows)
    is_constant = matrices == 0
    signed = np.where(is_constant, -values, values)
    slacks = affine_rows(signed * factors, rows, np.where(is_constant, n, matrices - 1), (starts[-1], n + 1))

    program = ConeProgram(np.append(costs, 0.0))
    for block, order in enumerate(orders):
        own = slacks[starts[block] : starts[block + 1]]
        if is_diagonal[block] or order == 1:
            program.nonnegatives.append(own)
        else:
            program.cones.append((Cone.semidefinite(int(order)), own))
    return program
