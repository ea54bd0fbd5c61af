"""A sparse LDL' with static pivots. A shift makes the system quasi-definite, so any order of elimination will do."""

import numpy as np

from ...runtime.simd import Lanes, above, bits, inlined, kernel, magnitude, minimum, where
from ..records import INFINITE, Group
from . import dense
from .lanes import LANES, get, load, put, splat, store
from .rows import fill_rows


@inlined
def _gather_column(group: Group, step: int, shift: Lanes) -> Lanes:
    """Puts a step's column in `group.column`, less what the columns before the tail take from it. Returns its pivot."""
    plan = group.elimination
    factor = group.factor
    column = group.column
    nodes = plan.column_nodes
    node = plan.order[step]
    pivot = get(group.diagonal, node) + plan.signs[node] * shift
    terms = splat(0.0)
    for k in range(np.uint64(plan.entry_starts[step]), np.uint64(plan.entry_starts[step + 1])):
        put(column, plan.entry_nodes[k], get(group.values, plan.entries[k]))
    for k in range(np.uint64(plan.row_starts[step]), np.uint64(plan.row_starts[step + 1])):
        earlier = plan.row_steps[k]
        place = np.uint64(plan.row_places[k])
        weight = get(factor, place) * get(group.pivots, earlier)
        pivot -= weight * get(factor, place)
        terms += magnitude(weight * get(factor, place))
        for below in range(place + np.uint64(1), np.uint64(plan.column_starts[earlier + np.uint32(1)])):
            put(column, nodes[below], get(column, nodes[below]) - weight * get(factor, below))
    return pivot + plan.signs[node] * dense.ROUNDING * terms


@kernel
def _list_tail_nodes(group: Group, lane: int) -> None:
    tail = group.tail
    count = 0
    for node in group.elimination.order[group.elimination.tail :]:
        if abs(group.diagonal[node, lane]) < INFINITE:
            tail.nodes[lane, count] = node
            count += 1
    dense.clear(tail, lane, count)


@kernel
def _write_tail_row(group: Group, lane: int, row: int) -> None:
    tail = group.tail
    own = tail.factors[lane, row * dense.stride_for(tail.counts[lane]) :]
    nodes = tail.nodes[lane]
    for j in range(np.uint64(row), np.uint64(tail.counts[lane])):
        own[j] = group.column[np.uint64(nodes[j]), lane]


@kernel
def _factorise_tail(group: Group, shift: Lanes) -> Lanes:
    plan = group.elimination
    active = load(group.active, 0)
    for lane in range(LANES):
        if group.active[lane]:
            _list_tail_nodes(group, lane)
    rows = group.tail.earlier  # how many each member has so far
    for lane in range(LANES):
        rows[lane] = 0
    for step in range(plan.tail, len(plan.order)):
        node = np.int64(plan.order[step])
        keeping = bits(active * above(INFINITE, magnitude(get(group.diagonal, node))))
        if not keeping:
            continue
        put(group.column, node, _gather_column(group, step, shift))
        for lane in range(LANES):
            if keeping >> lane & 1:
                _write_tail_row(group, lane, rows[lane])
                rows[lane] += 1
        for later in plan.order[step:]:
            put(group.column, later, 0.0)
    store(group.argument, 0, shift)
    for lane in range(LANES):
        if group.active[lane]:
            pivots = group.tail.counts[lane]
            group.argument[lane] = dense.factorise(group.tail, lane, plan.signs, group.argument[lane], pivots)
    return load(group.argument, 0)


@kernel
def factorise(group: Group, shift: Lanes) -> Lanes:
    """Column by column, each from those before it. Returns each member's least pivot, taken with its due sign."""
    plan = group.elimination
    nodes = plan.column_nodes
    least = splat(np.inf)
    fill_rows(group.column, 0.0)
    for step in range(plan.tail):
        sign = float(plan.signs[plan.order[step]])
        pivot = _gather_column(group, step, shift)
        least = minimum(sign * pivot, least)
        pivot = where(sign * pivot - dense.LOST_PIVOT * shift, pivot, sign * dense.STAND_IN * shift)
        inverse = 1.0 / pivot
        put(group.pivots, step, pivot)
        put(group.inverse_pivots, step, inverse)
        for place in range(np.uint64(plan.column_starts[step]), np.uint64(plan.column_starts[step + 1])):
            put(group.factor, place, get(group.column, nodes[place]) * inverse)
            put(group.column, nodes[place], 0.0)
    if plan.tail < len(plan.order):
        least = minimum(_factorise_tail(group, shift), least)
    return least


@kernel
def _substitute_tail(group: Group, vector: np.ndarray, lane: int) -> None:
    tail = group.tail
    for i in range(tail.counts[lane]):
        tail.vector[i] = vector[tail.nodes[lane, i], lane]
    dense.substitute(tail, lane)
    for node in group.elimination.order[group.elimination.tail :]:
        vector[node, lane] = 0.0
    for i in range(tail.counts[lane]):
        vector[tail.nodes[lane, i], lane] = tail.vector[i]


@kernel
def substitute(group: Group, vector: np.ndarray) -> None:
    """Overwrites the vector with the factorised system's solution for it."""
    plan = group.elimination
    factor = group.factor
    nodes = plan.column_nodes
    starts = plan.column_starts
    order = plan.order
    for step in range(plan.tail):
        known = get(vector, order[step])
        for place in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
            put(vector, nodes[place], get(vector, nodes[place]) - known * get(factor, place))
    for lane in range(LANES):
        if plan.tail < len(order) and group.active[lane]:
            _substitute_tail(group, vector, lane)
    for step in range(plan.tail - 1, -1, -1):
        total = get(vector, order[step]) * get(group.inverse_pivots, step)
        for place in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
            total -= get(factor, place) * get(vector, nodes[place])
        put(vector, order[step], total)
