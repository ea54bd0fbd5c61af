"""Finds the pattern of L. Each of its rows is a set of paths up the elimination tree."""

from collections.abc import Callable

import numpy as np

from ...runtime.cache import cached_cfunc
from ...runtime.record_types import reader_of
from ...runtime.simd import kernel
from ..records import EliminationTree
from .rows import SOURCES

_tree_at = reader_of(EliminationTree)


@kernel
def _walk(tree: EliminationTree) -> None:
    is_listing = tree.tail >= 0
    listed = 0
    for step in range(len(tree.parents)):
        tree.parents[step] = -1
        tree.marks[step] = step
        tree.heights[step] = 0
        for k in range(tree.starts[step], tree.starts[step + 1]):
            column = np.int64(tree.neighbours[k])
            while tree.marks[column] != step and not 0 <= tree.tail <= column:
                if is_listing:
                    place = tree.column_starts[column] + tree.heights[column]
                    tree.column_steps[place] = step
                    tree.row_places[listed] = place
                    tree.row_steps[listed] = column
                    listed += 1
                if tree.parents[column] < 0:
                    tree.parents[column] = step
                tree.marks[column] = step
                tree.heights[column] += 1
                column = tree.parents[column]
        tree.row_starts[step + 1] = listed


def _entry_point(sources: int) -> Callable[[int], None]:
    def walk(address: int) -> None:
        if sources:
            _walk(_tree_at(address))

    return walk


run_job = cached_cfunc(_entry_point(SOURCES))
