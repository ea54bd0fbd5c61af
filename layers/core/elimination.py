"""The symbolic factorisation, which every member of a structure shares."""

import numpy as np

from ..runtime.records import Packed
from .entries import Entries, indices, starts_of
from .memory import require_memory
from .ordering import minimum_degree
from .records import Elimination, EliminationTree
from .targets import EIGHT_LANES, Target

# Rough costs in nanoseconds. Only their ratios matter.
_SPARSE_PRODUCT = 0.7  # for a whole group
_DENSE_PRODUCT = 0.1  # for each member
_DENSE_ENTRY = 2.5  # likewise; to copy, and to use in the solves
_BYTES_OF_INDICES = 12  # for an entry of the sparse factor
_BYTES_FOR_A_DENSE_ENTRY = 16  # it is stored in a square
_LOW_LEVELS = 8
_NOTHING = np.zeros(0, np.uint32)


def _tail(heights: np.ndarray, target: Target) -> int:
    """The step from which a dense factor saves the most, for a group that is half full."""
    if target.is_device:  # only the sparse part is interleaved
        return len(heights)
    members = max(target.lanes / 2, 1)
    of_products = (_SPARSE_PRODUCT - members * _DENSE_PRODUCT) * heights**2.0 / 2
    savings = of_products - members * _DENSE_ENTRY * np.arange(len(heights), 0, -1)
    return len(heights) - int(starts_of(savings[::-1]).argmax())


def _walk(tree: EliminationTree) -> None:
    packed = Packed(tree)
    EIGHT_LANES.load("tree").ctypes(packed.address)


def _by_step(entries: Entries, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later step of each entry."""
    steps = np.argsort(order)
    firsts = steps[entries.firsts]
    seconds = steps[entries.seconds]
    return np.minimum(firsts, seconds), np.maximum(firsts, seconds)


def _counted(entries: Entries, order: np.ndarray) -> EliminationTree:
    """The elimination tree, and the heights of L's columns."""
    nodes = len(order)
    earlier, later = _by_step(entries, order)
    parents, marks, heights = np.empty((3, nodes), np.int64)
    tree = EliminationTree(
        starts=indices(starts_of(np.bincount(later, minlength=nodes))),
        neighbours=indices(earlier[np.argsort(later, kind="stable")]),
        parents=parents,
        marks=marks,
        heights=heights,
        tail=-1,
        column_starts=_NOTHING,
        column_steps=_NOTHING,
        row_starts=np.zeros(nodes + 1, np.uint32),
        row_places=_NOTHING,
        row_steps=_NOTHING,
    )
    _walk(tree)
    return tree


def _leaves_first(order: np.ndarray, tree: EliminationTree) -> np.ndarray:
    """An order with the same fill. The tree's lowest levels come first, each in the problem's own order.

    They are most of the nodes. Like ones then follow each other, so branches are predicted and memory is read in turn.
    """
    levels = np.zeros(len(order), np.int64)
    for level in range(_LOW_LEVELS):
        levels[tree.parents[(levels == level) & (tree.parents >= 0)]] = level + 1
    places = np.where(levels < _LOW_LEVELS, order, np.arange(len(order)))
    return order[np.lexsort((places, levels))]


def _listed(counted: EliminationTree, target: Target) -> EliminationTree:
    """Chooses the tail, and lists the columns before it."""
    tail = _tail(counted.heights, target)
    starts = starts_of(counted.heights[:tail])
    require_memory((8 * target.lanes + _BYTES_OF_INDICES) * int(starts[-1]))
    column_steps, row_places, row_steps = np.empty((3, starts[-1]), np.uint32)
    tree = counted._replace(
        tail=tail, column_starts=indices(starts), column_steps=column_steps, row_places=row_places, row_steps=row_steps
    )
    _walk(tree)
    return tree


def _all_dense(nodes: int) -> EliminationTree:
    none = np.zeros(0, np.int64)
    row_starts = np.zeros(nodes + 1, np.uint32)
    return EliminationTree(
        _NOTHING, _NOTHING, none, none, none, 0, row_starts[:1], _NOTHING, row_starts, _NOTHING, _NOTHING
    )


def analyse(entries: Entries, is_dense: bool, target: Target) -> Elimination:
    """A system that `is_dense` keeps its order, and is all tail."""
    nodes = len(entries.signs)
    if is_dense:
        order = np.arange(nodes)
        tree = _all_dense(nodes)
    else:
        order, fill = minimum_degree(entries.firsts, entries.seconds, nodes)
        require_memory(_BYTES_FOR_A_DENSE_ENTRY * fill)
        order = _leaves_first(order, _counted(entries, order))
        tree = _listed(_counted(entries, order), target)
    earlier, later = _by_step(entries, order)
    by_step = np.argsort(earlier, kind="stable")
    order = indices(order)
    return Elimination(
        order=order,
        tail=tree.tail,
        signs=entries.signs,
        entry_starts=indices(starts_of(np.bincount(earlier, minlength=nodes))),
        entries=indices(entries.places[by_step]),
        entry_nodes=order[later[by_step]],
        column_starts=tree.column_starts,
        column_nodes=order[tree.column_steps],
        row_starts=tree.row_starts,
        row_places=tree.row_places,
        row_steps=tree.row_steps,
    )
