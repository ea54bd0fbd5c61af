"""The face: which weights are free to move. The others rest on a bound."""

from typing import Any

import numpy as np

from ..job import KINKED, LANES
from ..kkt.products import add_risk
from ..runtime.simd import (
    above,
    bits,
    clip,
    kernel,
    largest,
    load,
    lowest,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    total,
    unit,
    where,
)
from ..workspace import HUGE, Work, member_total
from .model import ON_BOUND, update_base


@kernel
def _free_the_marginal(work: Work, k: int, lane: int) -> int:
    """In a stage with no free asset: the cheapest to buy if it is short of its budget, else the dearest to sell."""
    z, short, best, chosen, stride = work.weights, work.budget, -np.inf, lane, LANES if work.abreast else 1
    for i in range(lane, work.n, stride):
        short -= min(max(z[k, i], work.lower[i]), work.upper[i])
    for i in range(lane, work.n, stride):
        can_sell = z[k, i] > work.lower[i]
        merit = work.gradient[k, i] if can_sell else -work.gradient[k, i]
        merit = merit if can_sell != (short > ON_BOUND) else 1e-100 * merit - 1e100
        if work.lower[i] < work.upper[i] and not merit <= best:
            best, chosen = merit, i
    work.free[k, chosen] = 1.0
    return chosen


@kernel
def choose_anchors(work: Work) -> None:
    """Count each stage's free assets, and choose one to keep its budget: far from its bounds, and not stiff."""
    z, free, lower, upper, c, merits = work.weights, work.free, work.lower, work.upper, work.curvature, work.line
    kinked, diagonal = work.cost == KINKED, work.diagonal
    for k in range(1, work.horizon + 1):
        count, best = splat(0.0), splat(-HUGE)
        for j in range(0, work.n, LANES):
            merit = minimum(minimum(load(z, (k, j)) - load(lower, j), load(upper, j) - load(z, (k, j))), 1e100)
            if kinked:  # the next stage would multiply the rounding in an anchor's row by its tie's stiffness, squared
                stiffness = load(c, (k, j)) + 1e3 * load(c, (k + 1, j)) + load(diagonal, (k, j))
                merit = minimum(merit, 1.0) * work.scale - stiffness
            merit = where(load(free, (k, j)), maximum(merit, -1e200), -HUGE)
            store(merits, j, merit)
            count, best = count + load(free, (k, j)), maximum(best, merit)
        top, size = largest(best), int(total(count))
        for j in range(0, work.n, LANES):
            found = bits(1.0 - above(top, load(merits, j)))
            if found:
                work.anchor[k] = j + lowest(found)
                break
        if size == 0:
            work.anchor[k] = _free_the_marginal(work, k, 0)
        work.size[k] = max(size, 1)


@kernel
def snap(work: Work) -> None:
    """Put the weights off the face on their bounds, let each anchor restore its budget, and update `base`."""
    z, free, lower, upper, moves, moved = work.weights, work.free, work.lower, work.upper, work.step, splat(0.0)
    for k in range(1, work.horizon + 1):
        invested = splat(0.0)
        for j in range(0, work.n, LANES):
            now = load(z, (k, j))
            kept = where(load(free, (k, j)), now, clip(now, load(lower, j), load(upper, j)))
            store(z, (k, j), kept)
            store(moves, (k, j), kept - now)
            invested, moved = invested + kept, maximum(moved, magnitude(kept - now))
        j = work.anchor[k] & -LANES
        correction = unit(work.anchor[k] - j) * (work.budget - total(invested))
        store(z, (k, j), load(z, (k, j)) + correction)
        correction = where(magnitude(correction) - 1e-15, correction, 0.0)  # rounding alone does not move `base`
        store(moves, (k, j), load(moves, (k, j)) + correction)
        moved = maximum(moved, magnitude(correction))
    if largest(moved) > 0.0:
        add_risk(work, moves, work.base)


@kernel
def snap_abreast(work: Work) -> None:
    """As `snap`, but a member's free assets restore its budget in equal shares, so that it needs no anchor."""
    z, free, lower, upper = work.weights, work.free, work.lower, work.upper
    for k in range(1, work.horizon + 1):
        count, short = splat(0.0), splat(work.budget)
        for j in range(0, work.n, LANES):
            count += load(free, (k, j))
        stuck = bits(1.0 - count)
        while stuck:
            _free_the_marginal(work, k, lowest(stuck))
            stuck &= stuck - 1
        for j in range(0, work.n, LANES):
            now = load(z, (k, j))
            kept = where(load(free, (k, j)), now, clip(now, load(lower, j), load(upper, j)))
            store(z, (k, j), kept)
            short -= kept
        share = short / maximum(count, 1.0)
        for j in range(0, work.n, LANES):
            store(z, (k, j), load(z, (k, j)) + load(free, (k, j)) * share)
    update_base(work)


@kernel
def adopt_weights(work: Work) -> None:
    """Clip the weights to their bounds, and free those strictly between."""
    z, lower, upper = work.weights, work.lower, work.upper
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            weight = clip(load(z, (k, j)), load(lower, j), load(upper, j))
            store(z, (k, j), weight)
            store(work.free, (k, j), above(weight, load(lower, j)) * above(load(upper, j), weight))


@kernel
def count_outside(work: Work) -> Any:
    z, lower, upper, count = work.weights, work.lower, work.upper, splat(0.0)
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            count += above(maximum(load(lower, j) - load(z, (k, j)), load(z, (k, j)) - load(upper, j)), ON_BOUND)
    return member_total(work, count)
