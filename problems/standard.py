"""Standard form: minimise x'Px / 2 + q'x subject to Ax = b and h - Gx in a product of cones.

In a QP that says Gx <= h. A batch shares one sparsity structure, and each matrix is the vector of its values on
that structure. The core uses this module without PyTorch, so each function on tensors imports that for itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from .cones import SECOND_ORDER, Cone, require_valid
from .validation import require_count

if TYPE_CHECKING:
    from torch import Tensor

PARTS: tuple[str, ...] = ("P", "q", "G", "h", "A", "b")
OF_THE_OBJECTIVE = frozenset("Pq")
Matrix = Any  # a SciPy sparse matrix
_DENSE_SHARE = 0.6  # of P's entries


def _on_device(array: np.ndarray, like: Tensor) -> Tensor:
    import torch

    return torch.from_numpy(array).to(like.device)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a matrix has entries. `Pattern.of` makes one from a matrix.

    Args:
        rows, columns: Of each entry, in order of row and then column.
        shape: Of the matrix.

    Example:
        >>> pattern, values = Pattern.of(np.array([[0, 2], [3, 0]]))
        >>> pattern.columns.tolist(), values.tolist()
        ([1, 0], [2.0, 3.0])
    """

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix) -> tuple[Pattern, np.ndarray]:
        """The pattern of a dense or sparse matrix's non-zeros, and its values."""
        rows: Matrix = sparse.csr_matrix(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls(rows.tocoo().row.astype(np.int64), rows.indices.astype(np.int64), rows.shape), rows.data

    @classmethod
    def covering(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple[Pattern, np.ndarray]:
        """The pattern of these positions, which may repeat, and the place of each in it."""
        keys, places = np.unique(rows * shape[1] + columns, return_inverse=True)
        return cls(keys // shape[1], keys % shape[1], shape), places

    @classmethod
    def full(cls, height: int, width: int) -> Pattern:
        rows, columns = np.divmod(np.arange(height * width), max(width, 1))
        return cls(rows, columns, (height, width))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_full(self) -> bool:
        return len(self) == self.shape[0] * self.shape[1]

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def by_column(self) -> np.ndarray:
        """The entries in order of column. In a symmetric pattern, that is each entry's mirror image."""
        return np.argsort(self.columns, kind="stable")

    @cached_property
    def _column_index(self) -> tuple[np.ndarray, np.ndarray]:
        starts = np.searchsorted(self.columns[self.by_column], np.arange(self.shape[1] + 1))
        return self.rows[self.by_column].astype(np.int32), starts.astype(np.int32)

    def csr(self, values: np.ndarray) -> Matrix:
        return sparse.csr_matrix((values, self.columns, self.row_starts), shape=self.shape)

    def csc(self, values: np.ndarray) -> Matrix:
        return sparse.csc_matrix((values[self.by_column], *self._column_index), shape=self.shape)

    def above(self, other: Pattern) -> Pattern:
        """The two stacked. Its values are this one's, then the other's."""
        rows = np.append(self.rows, other.rows + self.shape[0])
        columns = np.append(self.columns, other.columns)
        return Pattern(rows, columns, (self.shape[0] + other.shape[0], self.shape[1]))

    def keep_rows(self, kept: np.ndarray) -> tuple[Pattern, np.ndarray]:
        """The pattern of the rows in a mask, and which entries those hold."""
        entries = np.flatnonzero(kept[self.rows])
        rows = (np.cumsum(kept) - 1)[self.rows[entries]]
        return Pattern(rows, self.columns[entries], (int(kept.sum()), self.shape[1])), entries

    def positions(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _on_device(self.rows, like), _on_device(self.columns, like)

    def dense(self, values: Tensor) -> Tensor:
        """(B, rows, columns) from (B, entries)."""
        if self.is_full:
            return values.reshape(len(values), *self.shape).contiguous()
        rows, columns = self.positions(values)
        flat = values.new_zeros(len(values), self.shape[0] * self.shape[1])
        return flat.index_copy(1, rows * self.shape[1] + columns, values).view(len(values), *self.shape)

    def coo(self, values: Tensor) -> Tensor:
        """As `dense`, but a sparse COO tensor."""
        import torch

        members = torch.arange(len(values), device=values.device).repeat_interleave(len(self))
        indices = torch.stack([members, *(part.repeat(len(values)) for part in self.positions(values))])
        shape = (len(values), *self.shape)
        return torch.sparse_coo_tensor(indices, values.flatten(), shape, is_coalesced=True, check_invariants=False)

    def symmetric_part(self, values: Tensor) -> Tensor:
        """Of each member's matrix. The pattern must be symmetric."""
        if self.is_full:
            square = values.unflatten(1, self.shape)
            return ((square + square.mT) * 0.5).flatten(1)
        return (values + values.index_select(1, _on_device(self.by_column, values))) * 0.5

    def times(self, values: Tensor, vectors: Tensor) -> Tensor:
        """Each member's matrix times its vector."""
        rows, columns = self.positions(values)
        return values.new_zeros(len(values), self.shape[0]).index_add(1, rows, values * vectors[:, columns])


def _require_sound(name: str, pattern: Pattern, variables: int) -> None:
    """Compiled solvers trust a pattern, so one that is out of range or out of order must stop here."""
    if not isinstance(pattern, Pattern):
        raise ValueError(f"{name} must be a Pattern, got {type(pattern).__name__}")
    height, width = pattern.shape
    if width != variables:
        raise ValueError(f"{name} has {width} columns, and there are {variables} variables")
    for indices, count in ((pattern.rows, height), (pattern.columns, width)):
        if indices.shape != (len(pattern),) or (len(pattern) and indices.dtype.kind not in "iu"):
            raise ValueError(f"the pattern of {name} needs a whole number for each entry's row, and for its column")
        if (indices < 0).any() or (indices >= count).any():
            raise ValueError(f"the pattern of {name} has an entry outside its shape, {pattern.shape}")
    positions = pattern.rows.astype(np.int64) * width + pattern.columns
    if (np.diff(positions) <= 0).any():
        raise ValueError(f"the pattern of {name} must list its entries once each, by row and then by column")


def _is_symmetric(pattern: Pattern) -> bool:
    return pattern.is_full or np.array_equal(pattern.rows[pattern.by_column], pattern.columns)


@dataclass(frozen=True, eq=False)
class Structure:
    """What every instance of standard form shares.

    Args:
        P, G, A: Their patterns. P's is symmetric.
        varying: The parts that depend on the inputs. The others are the same in every instance.
        nonnegative: How many of G's first rows always say -x_i <= 0.
        cones: How many `blocks` there are. A QP has none. Given alone, it means second-order cones of three rows.
        staged: Whether the variables come in stages, each tied only to its neighbours.
        blocks: The cones of G's last rows.

    Raises:
        ValueError: A pattern is out of order or out of range, or the sizes disagree.

    Example:
        >>> Structure(Pattern.full(2, 2), Pattern.full(1, 2), Pattern.full(0, 2)).entries
        {'P': 4, 'q': 2, 'G': 2, 'h': 1, 'A': 0, 'b': 0}
    """

    P: Pattern
    G: Pattern
    A: Pattern
    varying: tuple[str, ...] = PARTS
    nonnegative: int = 0
    cones: int = 0
    staged: bool = False
    blocks: tuple[Cone, ...] = ()

    def __post_init__(self) -> None:
        blocks = tuple(self.blocks) or (Cone(SECOND_ORDER),) * self.cones
        require_valid(list(dict.fromkeys(blocks)))
        vars(self).update(blocks=blocks, cones=len(blocks))
        if self.linear_rows < 0:
            raise ValueError(f"the cones need {self.G.shape[0] - self.linear_rows} rows, and G has {self.G.shape[0]}")
        for name in ("P", "G", "A"):
            _require_sound(name, getattr(self, name), self.variables)
        if not _is_symmetric(self.P):
            raise ValueError("the pattern of P must be symmetric, with the entries of both triangles")
        require_count("nonnegative", self.nonnegative, least=0, most=self.linear_rows)

    @cached_property
    def entries(self) -> dict[str, int]:
        """The number of values that an instance has in each part."""
        counts = (len(self.P), self.variables, len(self.G), self.G.shape[0], len(self.A), self.A.shape[0])
        return dict(zip(PARTS, counts, strict=True))

    @cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(cone.kind for cone in self.blocks)

    @property
    def variables(self) -> int:
        return self.P.shape[0]

    @cached_property
    def linear_rows(self) -> int:
        return self.G.shape[0] - sum(cone.rows for cone in self.blocks)

    @property
    def is_dense(self) -> bool:
        """Whether dense linear algebra suits it better than sparse."""
        return len(self.P) > _DENSE_SHARE * self.variables**2

    @cached_property
    def constraints(self) -> Pattern:
        """A above G, as conic solvers take them."""
        return self.A.above(self.G)

    @cached_property
    def _upper(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        entries = np.flatnonzero(self.P.columns <= self.P.rows)  # the lower rows are the upper columns
        starts = np.searchsorted(self.P.rows[entries], np.arange(self.variables + 1))
        return entries, self.P.columns[entries].astype(np.int32), starts.astype(np.int32)

    def upper_triangle(self, values: np.ndarray) -> Matrix:
        """Of P, in compressed columns."""
        entries, *index = self._upper
        return sparse.csc_matrix((values[entries], *index), shape=self.P.shape)


class Instance(NamedTuple):
    """One member of a `Program`, as arrays."""

    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray


class ArrayProgram(NamedTuple):
    """A `Program` as arrays."""

    structure: Structure
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.P, self.q, self.G, self.h, self.A, self.b

    def take(self, members: np.ndarray) -> ArrayProgram:
        """A part that the members share is not copied."""
        taken = (
            part[members] if part.strides[0] else np.broadcast_to(part[0], (len(members), part.shape[1]))
            for part in self.parts
        )
        return ArrayProgram(self.structure, *taken)

    def instances(self) -> list[Instance]:
        """Each member's arrays, contiguous as the solvers' C interfaces need."""
        return [Instance(*map(np.ascontiguousarray, member)) for member in zip(*self.parts, strict=True)]


class Program(NamedTuple):
    """A batch in standard form, as float64 tensors.

    Args:
        structure: What its members share.
        P, q, G, h, A, b: Each is (B, entries). A matrix is the vector of its values on its pattern, and P is symmetric.

    Example:
        >>> Projection(2).program(torch.zeros(1, 2)).objective(torch.ones(1, 2))
        tensor([1.])
    """

    structure: Structure
    P: Tensor
    q: Tensor
    G: Tensor
    h: Tensor
    A: Tensor
    b: Tensor

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return self.P, self.q, self.G, self.h, self.A, self.b

    def arrays(self) -> ArrayProgram:
        return ArrayProgram(self.structure, *(part.numpy(force=True) for part in self.parts))

    def instances(self) -> list[Instance]:
        return self.arrays().instances()

    def objective(self, x: Tensor) -> Tensor:
        return ((self.structure.P.times(self.P, x) / 2 + self.q) * x).sum(1)

    def violation(self, x: Tensor) -> Tensor:
        """Each member's worst breach of a linear constraint, over the size of that row's terms or 1."""
        import torch

        constraints = self.structure.constraints
        equalities = self.b.shape[1]
        x = x.detach()
        values = torch.cat([self.A, self.G], 1).detach()
        limits = torch.cat([self.b, self.h], 1).detach()
        sizes = constraints.times(values.abs(), x.abs()).clamp(min=1)
        excess = (constraints.times(values, x) - limits) / sizes
        above = excess[:, : equalities + self.structure.linear_rows]
        below = -excess[:, :equalities]
        return torch.cat([above, below, x[:, :1] * 0], 1).amax(1)


def repeated(values: np.ndarray, like: Tensor) -> Tensor:
    """A constant part, for each member of the batch `like`."""
    return _on_device(values, like).to(like.dtype).expand(len(like), -1)


class Outputs(NamedTuple):
    """Each output is a multiple of an entry of (x, y), where y holds the multipliers of A's rows and then G's."""

    sources: np.ndarray
    factors: np.ndarray
    groups: np.ndarray  # outputs of one group share a unit, as the entries of one variable do
    exponentiated: np.ndarray  # whether the output is the exponential of that multiple
