"""The one linear system of an interior-point step, a Newton step and the adjoint:

    P u + C'w = top,      C u - H w = bottom.

The cones write H. They rotate their rows, or add nodes, so that it is diagonal.
"""

import numpy as np

from ...runtime.simd import Lanes, above, bits, inlined, kernel, magnitude, maximum, where
from ..records import FACTORISE, INFINITE, SUBSTITUTE, SYSTEM_RESIDUAL, Group
from . import ldl
from .cones import every
from .cones.contract import ROTATE_BACK, ROTATE_ENTRIES, ROTATE_RIGHT
from .lanes import call_address, get, load, put, splat, store
from .rows import add_rows, copy_rows, fill_rows, largest_row

EXACT = 1e-14  # a relative residual that refinement cannot improve
_MOST_REFINEMENTS = 30
_PROGRESS = 0.7  # a refinement must shrink the residual or the correction to this share, or it is the last


@kernel
def delegate(group: Group, operation: int) -> bool:
    """Has the pivoted solver do it, if the group has one."""
    if not group.pivoted[0]:
        return False
    call_address(group.pivoted[0], operation, 0, 0)
    return True


@kernel
def factorise(group: Group, shift: float) -> None:
    """Once the cones have written H."""
    layout = group.layout
    copy_rows(group.P_diagonal, group.diagonal)
    fill_rows(group.diagonal[layout.n : layout.n + layout.equalities], 0.0)
    every.act(group, ROTATE_ENTRIES, splat(0.0))
    store(group.argument, 0, shift)
    store(group.factor_shift, 0, 0.0)
    if not delegate(group, FACTORISE):
        ldl.factorise(group, splat(shift))


@kernel
def factorise_face(group: Group, shift: float) -> None:
    """As `factorise`, after a projection. A QP keeps its factor for as long as the same rows bind."""
    layout = group.layout
    active = load(group.active, 0)
    has_changed = magnitude(load(group.factor_shift, 0) - shift) + len(group.cones.exponents)
    for i in range(layout.equalities, layout.linear):
        has_changed += magnitude(get(group.diagonal, layout.n + i) - get(group.factor_face, i))
        put(group.factor_face, i, get(group.diagonal, layout.n + i))
    if bits(has_changed * active) or group.pivoted[0]:
        factorise(group, shift)
    store(group.factor_shift, 0, active * shift)


@kernel
def are_definite(group: Group, shift: float) -> Lanes:
    """1 where P is positive definite, once it is shifted by this share of its largest curvature."""
    copy_rows(group.P_diagonal, group.diagonal)
    for node in range(group.layout.n, len(group.diagonal)):
        put(group.diagonal, node, group.elimination.signs[node] * INFINITE)
    store(group.factor_shift, 0, 0.0)
    fill_rows(group.values[len(group.layout.lower_columns) :], 0.0)
    return above(ldl.factorise(group, shift * largest_row(group.P_diagonal)), 0.0)


@inlined
def _subtract_product(group: Group, is_plain: bool) -> None:
    """With no cone, the entries are the data's. Those lie by rows, so a row that is taken out is passed over whole."""
    plan = group.elimination
    starts = group.layout.lower_starts if is_plain else plan.entry_starts
    others = group.layout.lower_columns if is_plain else plan.entry_nodes
    correction = group.correction
    move = group.move
    active = load(group.active, 0)
    for step in range(len(plan.order)):
        node = np.uint32(step) if is_plain else plan.order[step]
        kept = above(INFINITE, magnitude(get(group.diagonal, node)))
        own = where(kept, get(move, node), 0.0)
        total = get(correction, node) - get(group.diagonal, node) * own
        if bits(kept * active):
            for k in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
                value = get(group.values, k if is_plain else plan.entries[k])
                other = others[k]
                total -= value * get(move, other)
                put(correction, other, get(correction, other) - value * own)
        put(correction, node, where(kept, total, 0.0))


@kernel
def find_residual(group: Group) -> Lanes:
    """Leaves it in `correction`, and returns its size. A node that is taken out has none."""
    if not delegate(group, SYSTEM_RESIDUAL):
        copy_rows(group.right, group.correction)
        _subtract_product(group, len(group.cones.exponents) == 0)
    return largest_row(group.correction)


@kernel
def correct(group: Group, going: Lanes) -> Lanes:
    """Solves for the residual in `correction`, and adds that to `move`. Returns its size.

    A member that has finished stops changing, whatever its neighbours do.
    """
    active = load(group.active, 0)
    store(group.active, 0, going)
    if not delegate(group, SUBSTITUTE):
        ldl.substitute(group, group.correction)
    store(group.active, 0, active)
    add_rows(going, splat(1.0), group.correction, group.move)
    return largest_row(group.correction)


@kernel
def has_shrunk(earlier: Lanes, now: Lanes) -> Lanes:
    return above(_PROGRESS * earlier, now)


@kernel
def refine(group: Group, enough: Lanes) -> tuple[Lanes, Lanes]:
    """Refines the shift out of `move`. Returns the relative residual, and the size of the last correction."""
    first = largest_row(group.right)
    left = find_residual(group)
    change = splat(np.inf)
    going = load(group.active, 0) * above(left, enough * first)
    for _ in range(_MOST_REFINEMENTS):
        if not bits(going):
            break
        earlier_left = left
        earlier_change = change
        change = where(going, correct(group, going), change)
        left = find_residual(group)
        going *= above(left, enough * first)
        going *= maximum(has_shrunk(earlier_left, left), has_shrunk(earlier_change, change))
    return left / where(first, first, 1.0), change


@kernel
def set_right(group: Group, factor: float, given: np.ndarray) -> None:
    """From a multiple of (top, bottom)."""
    for k in range(len(given)):
        put(group.right, k, factor * get(given, k))
    fill_rows(group.right[len(given) :], 0.0)
    every.act(group, ROTATE_RIGHT, splat(0.0))


@kernel
def substitute(group: Group) -> None:
    """Sets `move`, with the shift left in."""
    if group.pivoted[0]:
        copy_rows(group.right, group.correction)
        delegate(group, SUBSTITUTE)
        copy_rows(group.correction, group.move)
    else:
        copy_rows(group.right, group.move)
        ldl.substitute(group, group.move)


@kernel
def read_move(group: Group) -> None:
    """Makes `move` (u, w), with a zero for each row that is taken out."""
    for node in range(group.layout.n, len(group.move)):
        put(group.move, node, where(get(group.diagonal, node) + INFINITE, get(group.move, node), 0.0))
    every.act(group, ROTATE_BACK, splat(0.0))
