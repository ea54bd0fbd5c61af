"""The memory of one thread's `Group`, and the refusal of a problem that needs too much."""

import math
from typing import NamedTuple

import numpy as np

from ..interface.errors import LayerUnavailableError
from ..interface.memory import allowed_bytes
from ..runtime import LANES
from .records import BLOCK, CHUNK, PANEL, REPORT_COLUMNS, Cones, Elimination, Group, Layout, MemberData, Tail

_DAQP_SLOTS = 32
_VECTOR_BYTES = 8 * LANES
_PER_LANE = ("grain", "factor_shift", "pending", "active", "argument")


def require_memory(needed: float) -> None:
    if needed > allowed_bytes():
        raise LayerUnavailableError(
            f"kkt needs at least {needed / 1e9:.1f} GB for this problem's KKT system and its factor, "
            f"and half of the memory that this process may use is {allowed_bytes() / 1e9:.1f} GB"
        )


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start a cache line."""
    block = np.zeros(math.prod(shape) + LANES)
    first = -block.ctypes.data % _VECTOR_BYTES // 8
    return block[first : first + math.prod(shape)].reshape(shape)


def _dense_entries(nodes: int) -> int:
    """Of one member's dense factor, with its padding."""
    return (nodes + BLOCK) * (math.ceil(nodes / CHUNK) * CHUNK + LANES)


def _tail(members: int, nodes: int) -> Tail:
    return Tail(
        factors=_aligned(members, _dense_entries(nodes)),
        nodes=np.zeros((members, nodes), np.int64),
        counts=np.zeros(members, np.int64),
        inverse_pivots=np.zeros((members, nodes)),
        vector=_aligned(nodes + LANES),
        weights=np.zeros(BLOCK * PANEL),
        earlier=np.zeros(PANEL, np.int64),
    )


class Blueprint(NamedTuple):
    """What all the groups of a structure share."""

    layout: Layout
    cones: Cones
    elimination: Elimination
    scratch_rows: int
    uses_daqp: bool
    seeks_active_set: bool
    lanes: int

    @property
    def tail_nodes(self) -> int:
        return len(self.elimination.order) - self.elimination.tail

    @property
    def _dual_nodes(self) -> int:
        return self.layout.m - self.layout.equalities if self.seeks_active_set else 0

    def rows(self) -> dict[str, int]:
        """For each array of a group that has one number of every member in a row."""
        n = self.layout.n
        m = self.layout.m
        by_node = ("diagonal", "pivots", "inverse_pivots", "right", "move", "correction", "column")
        return {
            "values": int(self.cones.entries[-1]),
            "factor": len(self.elimination.column_nodes),
            "scaling": int(self.cones.scaling[-1]),
            "shapes": len(self.cones.exponents),
            "centres": len(self.layout.barrier),
            "scratch": self.scratch_rows,
            "report": REPORT_COLUMNS,
            **dict.fromkeys(by_node, len(self.elimination.order)),
            **dict.fromkeys(("P_diagonal", "beside"), n),
            **dict.fromkeys(("slack", "slack_move", "offset", "y", "best_y"), m),
            **dict.fromkeys(("floors", "indicator", "rates", "factor_face"), m),
            **dict.fromkeys(("constants", "residual", "point", "iterate", "sizes", "best"), n + m),
        }

    def bytes_for(self, members: int) -> int:
        """Nearly all that a group of this many takes."""
        dense = members * _dense_entries(self.tail_nodes) + _dense_entries(self._dual_nodes)
        return 8 * (self.lanes * sum(self.rows().values()) + dense)

    def _member(self) -> MemberData:
        n = self.layout.n
        m = self.layout.m
        return MemberData(
            P=np.empty(len(self.layout.P_columns)),
            q=np.empty(n),
            C=np.empty(len(self.layout.C_columns)),
            d=np.empty(m),
            vector=np.empty(n + m),
            other_vector=np.empty(n + m),
            report=np.empty(REPORT_COLUMNS),
            factors=np.empty(n + m + 1),
            C_logarithms=np.empty(len(self.layout.C_columns)),
            daqp_numbers=np.empty(n * (n + m) + n + 2 * m if self.uses_daqp else 0),
            daqp_structures=np.empty(_DAQP_SLOTS, np.int64),
            daqp_senses=np.empty(m, np.int32),
        )

    def group(self, members: int) -> Group:
        """With room for this many."""
        counts = self.rows()
        block = _aligned(sum(counts.values()), self.lanes)
        arrays = dict(zip(counts, np.split(block, np.cumsum(list(counts.values()))[:-1]), strict=True))
        arrays |= dict(zip(_PER_LANE, _aligned(len(_PER_LANE), self.lanes), strict=True))
        shared = (self.layout, self.cones, self.elimination)
        own = (_tail(members, self.tail_nodes), _tail(int(self.seeks_active_set), self._dual_nodes), self._member())
        probe = np.random.default_rng(0).standard_normal(len(self.elimination.order))
        return Group(*shared, *own, pivoted=np.zeros(1, np.int64), probe=probe, **arrays)
