"""Which constraints seem to bind, from how their slacks and multipliers shrink along the path. No unit enters that."""

from ...runtime.simd import Lanes, kernel, log, maximum, where
from ..records import Group
from . import floors
from .lanes import get, put
from .rows import largest_row

_BINDING_RATE = 0.6  # at a cusp, a row's slack and multiplier both vanish, and its rate is a half or less


@kernel
def indicate_by_step(group: Group, going: Lanes, slack_weight: float) -> None:
    """A row seems to bind if the step shrinks its slack faster than its multiplier (Tapia's indicator)."""
    n = group.layout.n
    for i in range(group.layout.equalities, group.layout.linear):
        of_multiplier = get(group.move, n + i) * get(group.slack, i)
        of_slack = get(group.slack_move, i) * get(group.point, n + i)
        indicator = of_multiplier - slack_weight * of_slack
        put(group.indicator, i, where(going * floors.is_open(group, i), indicator, get(group.indicator, i)))


@kernel
def _log_ratio(group: Group, first: int, stop: int) -> Lanes:
    """Of some rows' slack to their multiplier."""
    n = group.layout.n
    return log(largest_row(group.slack[first:stop]) / largest_row(group.point[n + first : n + stop]))


@kernel
def start_rates(group: Group) -> None:
    for i in range(group.layout.equalities, group.layout.linear):
        put(group.rates, i, _log_ratio(group, i, i + 1))
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        put(group.rates, first, _log_ratio(group, first, group.cones.rows[cone + 1]))


@kernel
def finish_rates(group: Group, gap_ratio: Lanes) -> None:
    """A rate is 1 where the slack has shrunk as the gap has, and -1 where the multiplier has.

    A whole leg of the path tells that more surely than its last step.
    """
    fall = maximum(log(gap_ratio), 1.0)
    for i in range(group.layout.equalities, group.layout.linear):
        rate = (get(group.rates, i) - _log_ratio(group, i, i + 1)) / fall
        put(group.indicator, i, where(floors.is_open(group, i), rate - _BINDING_RATE, get(group.indicator, i)))
    for cone in range(len(group.cones.exponents)):
        first = group.cones.rows[cone]
        change = get(group.rates, first) - _log_ratio(group, first, group.cones.rows[cone + 1])
        put(group.rates, first, change / fall)
