"""What a file's arrays mean, in the names of qpsolvers, OSQP, PIQP, ProxSuite, qpOASES and MATLAB's quadprog."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from ..standard import Matrix
from .arrays import Opaque
from .stored import Ranges

Part = TypeVar("Part")
_SYNONYMS = {
    "P": "Q H", "q": "c g f p", "G": "Aineq A_ineq Ain A_in A_ub", "h": "h_u bineq b_ineq bin b_in b_ub",
    "Aeq": "A_eq", "beq": "b_eq", "l": "lbA", "u": "ubA", "lb": "x_l x_lb l_box", "ub": "x_u x_ub u_box",
    "A": "", "b": "", "C": "", "h_l": "",
}  # fmt: skip
_MEANINGS = {name: meaning for meaning, others in _SYNONYMS.items() for name in (meaning, *others.split())}
_NO_PART = re.compile(r"r|m|n|c0|const(ant)?|offset")  # sizes, and the objective's constant
_A_POINT = re.compile(r"(?i)([xyz]|sol(ution)?|lam(bda)?|duals?|primal)[_0]?(opt|star|sol|ref|true|init|start|box)?")


class _Arrays:
    """Each part comes as a list, with one entry or one for each member of the batch."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self.values = {}
        self.names = {}
        for name in filter(_MEANINGS.__contains__, stored):
            meaning = _MEANINGS[name]
            if meaning in self.names:
                raise ValueError(f"it has both {self.names[meaning]} and {name}, which are names of the same part")
            if isinstance(stored[name], Opaque):
                raise ValueError(f"{name} is a pickled object, which is never loaded; save an array or a sparse matrix")
            self.values[meaning] = stored[name]
            self.names[meaning] = name

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.values

    def _check(self, meaning: str, values: np.ndarray, infinite: bool = False) -> None:
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.names[meaning]} must hold real numbers, not {values.dtype}")
        if np.isnan(values).any() or (not infinite and np.isinf(values).any()):
            raise ValueError(f"{self.names[meaning]} has NaN{'' if infinite else ' or Inf'}")

    def length(self, meaning: str) -> int:
        shape = self.values[meaning].shape
        if len(shape) < 2:
            return int(np.prod(shape))
        return shape[-2] if shape[-1] == 1 else shape[-1]

    def vectors(self, meaning: str, length: int, infinite: bool = False) -> list[np.ndarray]:
        value = self.values[meaning]
        values = value.toarray() if sparse.issparse(value) else np.asarray(value)
        self._check(meaning, values, infinite)
        if meaning in ("lb", "ub") and values.size == 1:
            values = np.full(length, values.item())
        values = np.atleast_1d(values[..., 0] if values.shape[-2:] == (length, 1) else values)
        if values.shape[-1] != length or values.ndim > 2:
            raise ValueError(
                f"{self.names[meaning]} must be a vector of {length}, or a batch of them, got shape {value.shape}"
            )
        return list(values.astype(float).reshape(-1, length))

    def limits(self, meaning: str, length: int, absent: float) -> list[np.ndarray]:
        return self.vectors(meaning, length, infinite=True) if meaning in self else [np.full(length, absent)]

    def matrices(self, meaning: str, width: int) -> list[Matrix]:
        value: Any = self.values[meaning]
        if sparse.issparse(value):
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)  # a damaged index would be followed out of the array
            value = value.tocsr()
        else:
            value = cast(Any, np.atleast_2d(value))
        self._check(meaning, value.data if sparse.issparse(value) else value)
        if value.ndim > 3 or value.shape[-1] != width or (meaning == "P" and value.shape[-2] != width):
            raise ValueError(
                f"{self.names[meaning]} has shape {value.shape}, but {self.names['q']} has {width} entries"
            )
        return [sparse.csr_matrix(member, dtype=float) for member in (value if value.ndim == 3 else [value])]


class _Group(NamedTuple):
    """The meanings of the arrays that make one kind of constraint. An empty one is absent, or the identity matrix."""

    matrix: str
    lower: str
    upper: str


class _Constraints(NamedTuple):
    """Some constraints. Each list has one entry, or one for each member of the batch."""

    rows: list[Matrix]
    lower: list[np.ndarray]
    upper: list[np.ndarray]


def _groups(arrays: _Arrays) -> list[_Group]:
    ranged = "C" if "C" in arrays else "A"
    if ranged == "A" and "b" in arrays and ("l" in arrays or "u" in arrays):
        raise ValueError("it has both b and l or u, so A could be equalities or ranges")
    is_matlab = arrays.names["q"] == "f" or "Aeq" in arrays  # where A and b are inequalities
    if is_matlab and "b" in arrays and "G" in arrays:
        raise ValueError(
            f"it has both A and {arrays.names['G']}, so A could be equalities or inequalities; name it Aeq"
        )
    groups = [_Group("G", "h_l", "h")]
    if "b" in arrays or ranged == "C":
        groups.append(_Group("A", "" if is_matlab else "b", "b"))
    groups.append(_Group("Aeq", "beq", "beq"))
    if "b" not in arrays or ranged == "C":
        groups.append(_Group(ranged, "l", "u"))
    groups.append(_Group("", "lb", "ub"))
    return groups


def _blocks(arrays: _Arrays, n: int) -> Iterator[_Constraints]:
    yield _Constraints([sparse.csr_matrix((0, n))], [np.empty(0)], [np.empty(0)])  # so that there is something to stack
    for matrix, lower, upper in _groups(arrays):
        given = [side for side in (lower, upper) if side in arrays]
        if not given:
            if matrix in arrays:
                raise ValueError(f"it has {arrays.names[matrix]} but no {'b, l or u' if matrix == 'A' else upper}")
            continue
        if matrix and matrix not in arrays:
            raise ValueError(f"it has {arrays.names[given[0]]} but no {matrix}")
        rows: list[Matrix] = arrays.matrices(matrix, n) if matrix else [sparse.eye(n, format="csr")]
        height = rows[0].shape[0]
        yield _Constraints(rows, arrays.limits(lower, height, -np.inf), arrays.limits(upper, height, np.inf))


def _of_member(values: Sequence[Part], member: int) -> Part:
    return values[member % len(values)]


def _require_nothing_lost(stored: dict[str, Any], sizes: set[int]) -> list[str]:
    """The names of the other arrays. One whose shape would let it be a part of the problem is refused."""
    others = [name for name in stored if name not in _MEANINGS and not _NO_PART.fullmatch(name)]
    for name in others:
        value = stored[name]
        if isinstance(value, Opaque) or value.dtype.kind not in "biuf":
            continue
        if set(value.shape[-2:]) & (sizes - {1}) and not _A_POINT.fullmatch(name) and name[0] != "_":
            raise ValueError(
                f"it has an array {name}, of shape {value.shape}, which could be a part of the problem; "
                f"give it one of the names {', '.join(_SYNONYMS)}, or call it _{name} if it is none"
            )
    return others


def interpret(stored: dict[str, Any]) -> tuple[list[Ranges], list[str]]:
    """The QP of each member of the batch, and the names of the arrays that were left out."""
    stored = {
        name: value for name, value in stored.items() if value is not None and 0 not in getattr(value, "shape", ())
    }
    arrays = _Arrays(stored)
    missing = [name for name in ("P", "q") if name not in arrays]
    if missing:
        names = f"{missing[0]}, {_SYNONYMS[missing[0]].replace(' ', ', ')}"
        raise ValueError(f"it has no array named {names}; its arrays are {', '.join(stored) or 'none'}")
    n = 1 if arrays.values["P"].shape[-1:] == (1,) else arrays.length("q")
    P = arrays.matrices("P", n)
    q = arrays.vectors("q", n)
    heights = {n, *(value.shape[-2] for value in arrays.values.values() if value.ndim > 1 and value.shape[-1] == n)}
    left_out = _require_nothing_lost(stored, heights)
    blocks = list(_blocks(arrays, n))
    counts = {len(part) for part in (P, q, *itertools.chain(*blocks))}
    if len(counts - {1}) > 1:
        raise ValueError(f"its arrays have batches of different sizes: {sorted(counts - {1})}")
    members = []
    for b in range(max(counts)):
        rows = sparse.vstack([_of_member(block.rows, b) for block in blocks], "csr")
        lower = np.concatenate([_of_member(block.lower, b) for block in blocks])
        upper = np.concatenate([_of_member(block.upper, b) for block in blocks])
        members.append(Ranges(_of_member(P, b), _of_member(q, b), rows, lower, upper))
    return members, left_out
