"""What a file's arrays mean, in the names of qpsolvers, OSQP, PIQP, ProxSuite, qpOASES and MATLAB's quadprog."""

import re
from typing import Any, cast

import numpy as np
from scipy import sparse

from ..standard import Matrix
from .arrays import Opaque
from .stored import Ranges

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
        self.values, self.names = {}, {}
        for name in filter(_MEANINGS.__contains__, stored):
            if (meaning := _MEANINGS[name]) in self.names:
                raise ValueError(f"it has both {self.names[meaning]} and {name}, which are names of the same part")
            if isinstance(stored[name], Opaque):
                raise ValueError(f"{name} is a pickled object, which is never loaded; save an array or a sparse matrix")
            self.values[meaning], self.names[meaning] = stored[name], name

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.values

    def _check(self, meaning: str, values: np.ndarray, infinite: bool = False) -> None:
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.names[meaning]} must hold real numbers, not {values.dtype}")
        if np.isnan(values).any() or (not infinite and np.isinf(values).any()):
            raise ValueError(f"{self.names[meaning]} has NaN{'' if infinite else ' or Inf'}")

    def length(self, meaning: str) -> int:
        shape = self.values[meaning].shape
        return int(np.prod(shape)) if len(shape) < 2 else shape[-2] if shape[-1] == 1 else shape[-1]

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


def _groups(arrays: _Arrays) -> list[tuple[str, str, str]]:
    """The matrix, the lower limit and the upper limit of each kind of constraint."""
    ranged = "C" if "C" in arrays else "A"
    if ranged == "A" and "b" in arrays and ("l" in arrays or "u" in arrays):
        raise ValueError("it has both b and l or u, so A could be equalities or ranges")
    is_matlab = arrays.names["q"] == "f" or "Aeq" in arrays  # where A and b are inequalities
    if is_matlab and "b" in arrays and "G" in arrays:
        raise ValueError(
            f"it has both A and {arrays.names['G']}, so A could be equalities or inequalities; name it Aeq"
        )
    groups = [("G", "h_l", "h"), ("Aeq", "beq", "beq"), ("", "lb", "ub")]
    groups[1:1] = [("A", "" if is_matlab else "b", "b")] if "b" in arrays or ranged == "C" else []
    groups[-1:-1] = [(ranged, "l", "u")] if "b" not in arrays or ranged == "C" else []
    return groups


def _require_nothing_lost(stored: dict[str, Any], sizes: set[int]) -> list[str]:
    """The names of the other arrays. One whose shape would let it be a part of the problem is refused."""
    others = [name for name in stored if name not in _MEANINGS and not _NO_PART.fullmatch(name)]
    for name in others:
        if isinstance(value := stored[name], Opaque) or value.dtype.kind not in "biuf":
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
    if missing := [name for name in ("P", "q") if name not in arrays]:
        names = f"{missing[0]}, {_SYNONYMS[missing[0]].replace(' ', ', ')}"
        raise ValueError(f"it has no array named {names}; its arrays are {', '.join(stored) or 'none'}")
    n = 1 if arrays.values["P"].shape[-1:] == (1,) else arrays.length("q")
    P, q = arrays.matrices("P", n), arrays.vectors("q", n)
    blocks: list[list[list[Any]]] = [[[sparse.csr_matrix((0, n))], [np.empty(0)], [np.empty(0)]]]
    heights = {n, *(value.shape[-2] for value in arrays.values.values() if value.ndim > 1 and value.shape[-1] == n)}
    left_out = _require_nothing_lost(stored, heights)
    for matrix, low, high in _groups(arrays):
        if limits := [side for side in (low, high) if side in arrays]:
            if matrix and matrix not in arrays:
                raise ValueError(f"it has {arrays.names[limits[0]]} but no {matrix}")
            rows: list[Matrix] = arrays.matrices(matrix, n) if matrix else [sparse.eye(n, format="csr")]
            height, sides = rows[0].shape[0], ((low, -np.inf), (high, np.inf))
            blocks.append(
                [
                    rows,
                    *(
                        arrays.vectors(side, height, True) if side in arrays else [np.full(height, absent)]
                        for side, absent in sides
                    ),
                ]
            )
        elif matrix in arrays:
            raise ValueError(f"it has {arrays.names[matrix]} but no {'b, l or u' if matrix == 'A' else high}")
    counts = {len(part) for part in (P, q, *(part for block in blocks for part in block))}
    if len(counts - {1}) > 1:
        raise ValueError(f"its arrays have batches of different sizes: {sorted(counts - {1})}")
    members = []
    for b in range(max(counts)):
        stacked, lower, upper = zip(*([part[b % len(part)] for part in block] for block in blocks), strict=True)
        members.append(
            Ranges(
                P[b % len(P)],
                q[b % len(q)],
                sparse.vstack(stacked, "csr"),
                np.concatenate(lower),
                np.concatenate(upper),
            )
        )
    return members, left_out
