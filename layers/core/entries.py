"""The entries of a structure's KKT system: those of the data, and those that its cones add or rotate."""

from typing import Any, NamedTuple

import numpy as np

from ...problems.cones import KINDS, SECOND_ORDER, SEMIDEFINITE, Cone
from ...problems.standard import ArrayProgram, Program, Structure
from .records import Cones, Layout
from .targets import Target, module_of

_THREE_ROW_SCALING = 10  # a rotation, and one number of the barrier
_START_IF_NONSYMMETRIC = 5.0  # such a cone's path is short only from a start that is larger than the solution
_SAME = 1e-12


class Entries(NamedTuple):
    """Those off the diagonal that the system has once its cones are rotated."""

    places: np.ndarray  # in `Group.values`
    firsts: np.ndarray  # the two nodes of each
    seconds: np.ndarray
    signs: np.ndarray  # of each node's pivot


def indices(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.uint32)


def starts_of(counts: np.ndarray | list[int]) -> np.ndarray:
    return np.append(0, np.cumsum(counts)).astype(np.int64)


def _degree(cone: Cone) -> int:
    if cone.kind == SECOND_ORDER:
        return 1
    return cone.order if cone.kind == SEMIDEFINITE else cone.rows


def _scaling_rows(cone: Cone) -> int:
    if cone.kind == SECOND_ORDER:
        return cone.rows
    return cone.order * (2 * cone.order + 1) if cone.kind == SEMIDEFINITE else _THREE_ROW_SCALING


def scratch_rows(structure: Structure) -> int:
    sizes = [cone.order**2 if cone.kind == SEMIDEFINITE else cone.rows for cone in set(structure.blocks)]
    return 3 * max(sizes, default=0)


def _partners(structure: Structure) -> np.ndarray:
    C = structure.constraints
    partners = np.arange(C.shape[0])
    first = structure.A.shape[0] + structure.linear_rows
    for cone in structure.blocks:
        if cone.kind == SECOND_ORDER and cone.rows > 2:
            start, middle, stop = C.row_starts[first : first + 3]
            if np.array_equal(C.columns[start:middle], C.columns[middle:stop]):
                partners[first : first + 2] = first + 1, first
        first += cone.rows
    return partners


def _free_rows(cone: Cone, is_product: bool) -> int:
    if cone.kind == SECOND_ORDER:
        return 2 if is_product else 0
    return 0 if cone.kind == SEMIDEFINITE else cone.rows


def layout_of(structure: Structure, barrier: np.ndarray) -> Layout:
    P = structure.P
    C = structure.constraints
    m, n = C.shape
    is_lower = P.columns < P.rows
    counts = np.append(np.bincount(P.rows[is_lower], minlength=n), np.diff(C.row_starts))
    return Layout(
        n=n,
        m=m,
        equalities=structure.A.shape[0],
        linear=structure.A.shape[0] + structure.linear_rows,
        degree=structure.linear_rows + sum(map(_degree, structure.blocks)),
        P_starts=indices(P.row_starts),
        P_columns=indices(P.columns),
        C_starts=indices(C.row_starts),
        C_columns=indices(C.columns),
        lower_starts=indices(starts_of(counts)),
        lower_columns=indices(np.append(P.columns[is_lower], C.columns)),
        partners=_partners(structure),
        barrier=barrier,
    )


class MatrixVariable(NamedTuple):
    """A semidefinite cone each of whose rows holds one variable of its own."""

    cone: int
    variables: np.ndarray
    in_G: slice  # its entries
    in_P: np.ndarray  # the variables' diagonal entries: all of them, or none

    def is_uniform(self, program: ArrayProgram | Program) -> bool:
        """Whether every member weighs the matrix's entries alike, so that a rotation leaves P and G as they are."""
        weights: Any = program.G[:, self.in_G]
        if not (weights < 0).all():
            return False
        if not len(self.in_P):
            return True
        curvatures = program.P[:, self.in_P] / weights**2
        return bool((abs(curvatures - curvatures[:, :1]) <= _SAME * curvatures[:, :1]).all())


def matrix_variables(structure: Structure) -> list[MatrixVariable]:
    """Those that are in no other rotated cone, and in fewer other rows than they have entries."""
    if SEMIDEFINITE not in structure.kinds:
        return []
    P = structure.P
    G = structure.G
    rows = structure.linear_rows + starts_of([cone.rows for cone in structure.blocks])
    first_rotated = rows[sum(cone.kind == SECOND_ORDER for cone in structure.blocks)]
    times_rotated = np.bincount(G.columns[G.rows >= first_rotated], minlength=structure.variables)
    found = []
    for index, cone in enumerate(structure.blocks):
        starts = G.row_starts[rows[index] : rows[index + 1] + 1]
        if cone.kind != SEMIDEFINITE or (np.diff(starts) != 1).any():
            continue
        in_G = slice(starts[0], starts[-1])
        variables = G.columns[in_G]
        curved_entries = np.diff(P.row_starts)[variables]
        in_P = P.row_starts[variables][curved_entries > 0]
        is_diagonal = len(in_P) == 0 or ((curved_entries == 1).all() and (P.columns[in_P] == variables).all())
        holding = np.unique(structure.constraints.rows[np.isin(structure.constraints.columns, variables)])
        if is_diagonal and (times_rotated[variables] == 1).all() and len(holding) < 2 * cone.rows:
            found.append(MatrixVariable(index, variables, in_G, in_P))
    return found


def _kinds(structure: Structure, target: Target) -> np.ndarray:
    """Compiles the kernels of each kind that is present, or loads them."""
    table = []
    first = 0
    for kind in KINDS:
        if kind in structure.kinds:
            count = sum(cone.kind == kind for cone in structure.blocks)
            table.append((target.load(module_of(kind)).address, first, first + count))
            first += count
    return np.array(table, np.int64).reshape(-1, 3)


def runs(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... up to each count in turn."""
    starts = starts_of(counts)
    return np.arange(starts[-1]) - np.repeat(starts[:-1], counts)


class Bundles:
    """Sorts the data entries of each rotated cone by the node at their other end."""

    def __init__(self, structure: Structure, layout: Layout, matrices: list[MatrixVariable]) -> None:
        self._structure = structure
        self._layout = layout
        nodes = layout.n + layout.m
        self._heights = np.array([cone.rows for cone in structure.blocks], np.int64)
        self._second_orders = sum(cone.kind == SECOND_ORDER for cone in structure.blocks)
        self._rows = layout.linear + starts_of(self._heights)
        self._are_variables = np.zeros(len(self._heights), np.int64)
        self._turned = layout.n + np.arange(layout.m)  # for each row of a cone, the node whose entries are rotated
        for matrix in matrices:
            self._are_variables[matrix.cone] = 1
            self._turned[self._rows[matrix.cone] : self._rows[matrix.cone + 1]] = matrix.variables

        rotated_rows = np.arange(self._rows[self._second_orders], layout.m)
        row_of = np.full(nodes, -1)
        row_of[layout.n + rotated_rows] = rotated_rows
        row_of[self._turned[rotated_rows]] = rotated_rows
        self._firsts = np.repeat(np.arange(nodes), np.diff(layout.lower_starts.astype(np.int64)))
        self._seconds = layout.lower_columns.astype(np.int64)
        first_rows = row_of[self._firsts]
        second_rows = row_of[self._seconds]
        self._is_rotated = (first_rows >= 0) != (second_rows >= 0)

        rotated = np.flatnonzero(self._is_rotated)
        rows = np.maximum(first_rows[rotated], second_rows[rotated])
        others = np.where(first_rows[rotated] >= 0, self._seconds[rotated], self._firsts[rotated])
        cones = np.searchsorted(self._rows, rows, side="right") - 1
        keys = cones * nodes + others
        by_bundle = np.argsort(keys, kind="stable")
        bundles, self._sizes = np.unique(keys, return_counts=True)
        self._cones, self._others = np.divmod(bundles, nodes)
        self._entries = rotated[by_bundle]
        self._entry_rows = (rows - self._rows[cones])[by_bundle]
        self._counts = np.bincount(self._cones, minlength=len(self._heights))
        self._added = self._counts * self._heights
        self._added[: self._second_orders] = 2 * self._heights[: self._second_orders]

    @property
    def values(self) -> int:
        """The rows of `Group.values`."""
        return len(self._seconds) + int(self._added.sum())

    def cones(self, target: Target) -> Cones:
        blocks = self._structure.blocks
        firsts = self._rows[:-1]
        are_products = self._layout.partners[firsts] != firsts
        return Cones(
            kinds=_kinds(self._structure, target),
            start_size=1.0 if self._structure.kinds <= {SECOND_ORDER, SEMIDEFINITE} else _START_IF_NONSYMMETRIC,
            rows=self._rows,
            exponents=np.array([cone.exponent for cone in blocks], np.float64),
            degrees=np.array([_degree(cone) for cone in blocks], np.int64),
            free_rows=np.array(list(map(_free_rows, blocks, are_products)), np.int64),
            are_variables=self._are_variables,
            scaling=starts_of([_scaling_rows(cone) for cone in blocks]),
            entries=len(self._seconds) + starts_of(self._added),
            bundles=starts_of(self._counts),
            bundle_starts=indices(starts_of(self._sizes)),
            bundle_entries=indices(self._entries),
            bundle_rows=indices(self._entry_rows),
        )

    def entries(self) -> Entries:
        n = self._layout.n
        m = self._layout.m
        kept = np.flatnonzero(~self._is_rotated)
        owners = np.repeat(np.arange(self._second_orders), self._heights[: self._second_orders])
        extra_nodes = n + m + 2 * owners[:, None] + np.arange(2)
        heights = self._heights[self._cones]
        rotated_nodes = self._turned[np.repeat(self._rows[self._cones], heights) + runs(heights)]
        second_order_nodes = n + self._rows[0] + np.arange(len(owners))
        return Entries(
            places=np.append(kept, np.arange(len(self._seconds), self.values)),
            firsts=np.concatenate([self._firsts[kept], extra_nodes.ravel(), rotated_nodes]),
            seconds=np.concatenate([self._seconds[kept], second_order_nodes.repeat(2), self._others.repeat(heights)]),
            signs=np.concatenate([np.ones(n), -np.ones(m), np.tile([-1.0, 1.0], self._second_orders)]),
        )
