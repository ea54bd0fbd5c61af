"""What the system's shift hides. That is harmless if it is a null space, and not if it is curvature under the shift.

Refinement cannot remove either from a solution. So a random vector that is refined towards zero keeps just those.
The vector lies on the outputs, since auxiliary variables are often not unique, and at a cone's cusp are nearly so.
"""

import numpy as np

from ...runtime.simd import Lanes, above, bits, kernel, magnitude, maximum, where
from ..records import INFINITE, Group
from . import system
from .lanes import get, load, put, splat
from .rows import copy_lanes, fill_rows, largest_row

_NOTHING = 1e-10  # is left of the random vector
# Rounding at a cusp leaves directions that are nearly null, but that move the outputs by no more than the equations.
_SLIGHT = 1e-7
_MOST_GAIN = 1e3
_MOST_REFINEMENTS = 16
_STEADY = 0.05  # the share of a null vector that one more refinement may change
_SEPARATELY = 30.0  # times the rounding: what a null vector's variables alone may leave
_FILTERS = 2


@kernel
def _start_probe(group: Group, sources: np.ndarray) -> None:
    on_outputs = group.move[: len(group.point)]
    fill_rows(on_outputs, 0.0)
    for node in sources:
        put(on_outputs, node, group.probe[node])
    system.set_right(group, 1.0, on_outputs)
    for node in range(len(group.move)):
        is_kept = above(INFINITE, magnitude(get(group.diagonal, node)))
        put(group.move, node, where(is_kept, get(group.right, node), 0.0))
    fill_rows(group.right, 0.0)


@kernel
def _refine_away(group: Group, rounding: float) -> tuple[Lanes, Lanes]:
    """Leaves in `move` what is hidden of it. Returns the size of that, and of the last correction."""
    going = load(group.active, 0)
    left = change = size = splat(np.inf)
    for _ in range(_MOST_REFINEMENTS):
        earlier_left = left
        earlier_change = change
        left = system.find_residual(group)
        change = where(going, system.correct(group, going), change)
        size = where(going, largest_row(group.move), size)
        going *= above(size, _NOTHING)
        going *= maximum(above(left, rounding * size), above(change, _STEADY * size))
        going *= maximum(system.has_shrunk(earlier_left, left), system.has_shrunk(earlier_change, change))
        if not bits(going):
            break
    return size, change


@kernel
def _on_outputs(group: Group, sources: np.ndarray) -> Lanes:
    size = splat(0.0)
    for node in sources:
        size = maximum(magnitude(get(group.move, node)), size)
    return size


@kernel
def examine(group: Group, sources: np.ndarray, rounding: float) -> tuple[Lanes, Lanes]:
    """Of a factorised system. Returns 1 where its shift hides nothing, and 1 where it hides only a null space."""
    _start_probe(group, sources)
    size, change = _refine_away(group, rounding)
    is_regular = load(group.active, 0) * above(_NOTHING, size)
    is_hidden = load(group.active, 0) - is_regular
    if not bits(is_hidden):
        return is_regular, is_hidden
    left = system.find_residual(group)
    is_slight = is_hidden * above(_SLIGHT, size) * above(_MOST_GAIN * left, _on_outputs(group, sources))
    is_regular += is_slight
    is_singular = (is_hidden - is_slight) * above(_STEADY * size, change) * above(rounding * size, left)
    # Curvature that comes through rows is the square of what the rows leave, and shows far sooner there.
    for node in range(len(group.move)):
        if group.elimination.signs[node] < 0:
            put(group.move, node, 0.0)
    return is_regular, is_singular * above(_SEPARATELY * rounding * size, system.find_residual(group))


@kernel
def remove_drift(group: Group, mask: Lanes) -> None:
    """Takes the null space out of `move`, and overwrites `right`. What cannot be met drifts along it, by 1 / shift."""
    fill_rows(group.right, 0.0)
    for _ in range(_FILTERS):
        system.find_residual(group)
        copy_lanes(mask, group.right, group.move)
        for node in range(len(group.move)):
            put(group.correction, node, 0.0 - get(group.correction, node))
        system.correct(group, mask)
