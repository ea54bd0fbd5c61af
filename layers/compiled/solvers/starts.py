"""Where a solve begins: a guess at the face, and the interior-point method's working set."""

from ..job import KINKED, LANES, SMOOTH
from ..runtime.simd import above, clip, kernel, largest, load, magnitude, maximum, minimum, splat, store, total, where
from ..workspace import HUGE, Work
from . import interior_point

_OWN_RISK = 0.6  # the share of a variance that does not move with the other assets, roughly
_LONG_HORIZON, _DEAR_BESIDE_RISK = 100, 0.4  # where the two methods take about as long, on real prices


@kernel
def guess_face(work: Work, curvature: float) -> None:
    """Solve each stage alone, with a diagonal risk, by bisecting its price. `curvature` is per unit of penalty."""
    z, scores, lower, upper, centre, gives = work.weights, work.forecast, work.lower, work.upper, work.centre, work.line
    lows, highs = work.scratch[1], work.pull[1]
    for j in range(0, work.n, LANES):
        store(lows, j, maximum(load(lower, j), load(centre, j) - 2.0))
        store(highs, j, minimum(load(upper, j), load(centre, j) + 2.0))
    for k in range(1, work.horizon + 1):
        s, cheap, dear = min(k, len(work.variance)) - 1, splat(-HUGE), splat(-HUGE)
        for j in range(0, work.n, LANES):
            stiffness = load(work.variance, (s, j)) * _OWN_RISK + load(work.penalty, j) * curvature + 1e-6 * work.scale
            movable = load(highs, j) - load(lows, j)
            store(gives, j, 1.0 / stiffness)
            cheap = maximum(cheap, where(movable, stiffness * load(highs, j) - load(scores, (k, j)), -HUGE))
            dear = maximum(dear, where(movable, load(scores, (k, j)) - stiffness * load(lows, j), -HUGE))
        low, high = -largest(cheap), largest(dear)
        for _ in range(6 if work.n <= LANES else 10):
            price, invested = 0.5 * (low + high), splat(0.0)
            for j in range(0, work.n, LANES):
                invested += clip((load(scores, (k, j)) - price) * load(gives, j), load(lows, j), load(highs, j))
            low, high = (price, high) if total(invested) > work.budget else (low, price)
        for j in range(0, work.n, LANES):
            most, least = (load(scores, (k, j)) - low) * load(gives, j), (load(scores, (k, j)) - high) * load(gives, j)
            free = above(most, load(lower, j)) * above(load(upper, j), least) * above(load(upper, j), load(lower, j))
            bound = where(least - load(lower, j), load(upper, j), load(lower, j))
            store(z, (k, j), where(free, clip(least, load(lows, j), load(highs, j)), bound))
            store(work.free, (k, j), free)


@kernel
def sticky_share(work: Work) -> float:
    """The share of the assets that are held, and whose forecasts never add up to the penalty on trading them."""
    held, totals, peaks = work.weights[0], work.scratch[1], work.pull[1]
    count, scores = splat(0.0), work.forecast
    for j in range(0, work.n, LANES):
        store(totals, j, 0.0)
        store(peaks, j, 0.0)
    for k in range(work.horizon, 0, -1):
        mean = splat(0.0)
        for j in range(0, work.n, LANES):
            mean += load(scores, (k, j))
        level = total(mean) / work.n
        for j in range(0, work.n, LANES):
            store(totals, j, load(totals, j) + load(scores, (k, j)) - level)
            store(peaks, j, maximum(load(peaks, j), magnitude(load(totals, j))))
    for j in range(0, work.n, LANES):
        inside = above(load(held, j), load(work.lower, j)) * above(load(work.upper, j), load(held, j))
        count += inside * above(load(work.penalty, j), load(peaks, j))
    return total(count) / work.n


@kernel
def would_creep(work: Work) -> bool:
    """Whether the interior-point method should be quicker than the active-set one.

    Where neither forecasts nor risk soon repay a trade, the portfolio drifts over many stages, and each active-set
    step moves the end of a drift by about one of them.
    """
    if work.cost != SMOOTH or work.horizon < _LONG_HORIZON or work.n <= 2 * LANES:
        return False
    excess = splat(0.0)
    for j in range(0, work.n, LANES):
        excess += load(work.penalty, j) - load(work.variance, (0, j)) * _DEAR_BESIDE_RISK
    return total(excess) > 0.0 and sticky_share(work) > 0.5


@kernel
def keep_holdings(work: Work) -> None:
    z = work.weights
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            store(z, (k, j), load(z, (0, j)))


@kernel
def choose_held(work: Work) -> None:
    """Make the working set the assets that are above their floor at some stage."""
    for j in range(0, work.n, LANES):
        held = splat(0.0)
        for k in range(1, work.horizon + 1):
            held = maximum(
                held, maximum(load(work.free, (k, j)), above(load(work.weights, (k, j)), load(work.lower, j)))
            )
        store(work.chosen, j, held * above(load(work.upper, j), load(work.lower, j)))


@kernel
def centre_working_set(work: Work) -> None:
    """Put in `line` a portfolio strictly inside the working set's bounds, with the other assets on their floors.

    If there is none with room to spare, every asset joins the working set.
    """
    spare, room, count = work.budget, 0.0, 0.0
    for i in range(work.n):
        spare -= work.lower[i]
    for i in range(work.n):
        room, count = room + work.chosen[i] * min(work.upper[i] - work.lower[i], 2.0 * spare), count + work.chosen[i]
    partial = spare < 1e100 and room > 1.2 * spare and count < 0.8 * work.n
    for i in range(len(work.line)):
        if partial:
            work.line[i] = (
                work.lower[i] + work.chosen[i] * min(work.upper[i] - work.lower[i], 2.0 * spare) * spare / room
            )
        else:
            work.line[i], work.chosen[i] = work.centre[i], work.lower[i] < work.upper[i]


@kernel
def choose_attractive(work: Work) -> bool:
    """Add to the working set every other asset that would gain by leaving its floor. True if there was one."""
    found, z = splat(0.0), work.weights
    for j in range(0, work.n, LANES):
        p, need, gain = load(work.penalty, j), splat(0.0), splat(0.0)
        for k in range(work.horizon, 0, -1):
            price = interior_point.price(work, k)
            if work.cost != KINKED:
                gain = maximum(gain, price - load(work.gradient, (k, j)))
                continue
            need = maximum(need, 0.0 - p) + price - load(work.base, (k, j))  # as in `ties.price_resting`
            gain = maximum(gain, need - where(load(z, (k - 1, j)) - load(z, (k, j)), 0.0 - p, p))
        joining = above(gain, 0.0) * (1.0 - load(work.chosen, j)) * above(load(work.upper, j), load(work.lower, j))
        store(work.chosen, j, load(work.chosen, j) + joining)
        found += joining
    return total(found) > 0.0
