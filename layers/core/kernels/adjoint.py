"""The backward pass: one solve of the Newton system, and the gradients to the six parts from it."""

import numpy as np

from ...runtime.pointers import array_at
from ...runtime.simd import Lanes, above, bits, kernel, magnitude, maximum, merged, where
from ..records import MET, NOT_UNIQUE, RESIDUAL, SHIFT, START, UNMET, Group, Job
from . import null_space, residual, system
from .lanes import get, load, put, splat, store
from .rows import add_rows, copy_lanes, largest_row, read_lane
from .scaling import scale_rows

_NO_SLACK = 1e-12  # of the grain; a row with less is held
_SOLVED = 1e-10  # a relative residual
_NEARLY_SOLVED = 1e-7  # it is enough once the shift is known to hide no curvature
_CONSISTENT = 1e-6  # likewise; more of the cotangent in the null space means that the outputs move along it
_MOST_ERROR = 1e-5  # the last correction, over the solution
_MOST_PROJECTIONS = 3


@kernel
def _mark_tight_rows(group: Group) -> None:
    """Among dependent rows, one that binds may have no multiplier."""
    layout = group.layout
    least = _NO_SLACK * load(group.grain, 0)
    for node in range(layout.n + layout.equalities, layout.n + layout.linear):
        v = get(group.iterate, node)
        put(group.iterate, node, where(above(v, least) + above(0.0, v), v, 0.0 - least))


@kernel
def start(group: Group) -> None:
    """The solution is in `iterate`, and the cotangent in `residual`."""
    store(group.active, 0, load(group.pending, 0))
    put(group.report, START, UNMET)
    _mark_tight_rows(group)
    residual.project(group)


@kernel
def _holds_in_first_units(group: Group) -> Lanes:
    """Units from a point can make some equations so light that the largest residual says nothing of them."""
    is_rescaled = above(1.0, load(group.grain, 0))
    if not bits(is_rescaled):
        return splat(1.0)
    left = size = splat(0.0)
    for node in range(group.layout.n + group.layout.linear):
        change = get(group.sizes, node)
        left = maximum(magnitude(get(group.correction, node)) / change, left)
        size = maximum(magnitude(get(group.right, node)) / change, size)
        size = maximum(magnitude(get(group.move, node)) * change, size)
    return 1.0 - is_rescaled * above(left, _NEARLY_SOLVED * size)


@kernel
def _solve(group: Group, drops_unmet: Lanes, accepted: float) -> tuple[Lanes, Lanes]:
    """Leaves (u, w) in `best`. Returns the relative residual of the whole cotangent, and 1 where (u, w) is accurate."""
    active = load(group.active, 0)
    system.set_right(group, 1.0, group.residual)
    whole = is_accurate = splat(0.0)
    for projection in range(1 + _MOST_PROJECTIONS):
        system.substitute(group)
        left, change = system.refine(group, splat(system.EXACT))
        if projection == 0:
            whole = left
        is_accurate = maximum(above(accepted, left), above(_MOST_ERROR * largest_row(group.move), change))
        unmet = drops_unmet * (1.0 - above(_SOLVED, left))
        if not bits(unmet):
            break
        add_rows(unmet, splat(-1.0), group.correction, group.right)
    is_accurate *= _holds_in_first_units(group)
    system.read_move(group)
    copy_lanes(active, group.move[: len(group.best)], group.best)
    return whole, is_accurate


@kernel
def _conclude(group: Group, mask: Lanes, outcome: Lanes, left: Lanes) -> None:
    put(group.report, START, where(mask, outcome, get(group.report, START)))
    put(group.report, RESIDUAL, where(mask, left, get(group.report, RESIDUAL)))
    store(group.pending, 0, load(group.pending, 0) - mask)


@kernel
def attempt(group: Group, sources: np.ndarray, shift: float, rounding: float) -> None:
    """For the pending members. Reports MET or NOT_UNIQUE for each whose system it solves.

    The forward pass has found a shift that hides no curvature. At such a shift, a small residual is proof enough.
    """
    going = load(group.pending, 0)
    if not group.pivoted[0]:
        going *= 1.0 - above(shift, get(group.report, SHIFT))
    if not bits(going):
        return
    store(group.active, 0, going)
    system.factorise(group, shift)
    if not group.pivoted[0]:
        left, is_accurate = _solve(group, splat(0.0), _SOLVED)
        _conclude(group, going * is_accurate * above(_SOLVED, left), splat(MET), left)
        going *= load(group.pending, 0)
        if not bits(going):
            return
        store(group.active, 0, going)
    is_regular, is_singular = null_space.examine(group, sources, rounding)
    # Where the solution is not unique, what cannot be met is left out, so the gradient stays finite.
    left, is_accurate = _solve(group, is_singular, max(_NEARLY_SOLVED, rounding))
    outcome = where(is_singular * above(left, _CONSISTENT), NOT_UNIQUE, splat(MET))
    _conclude(group, (is_regular + is_singular) * is_accurate, outcome, left)


@merged
def _gradient(job: Job, part: int, b: int, entries: int) -> np.ndarray:
    """Empty if it is not wanted."""
    address = job.gradients[part]
    return array_at(address + 8 * entries * b, entries if address else 0, np.float64)


@kernel
def _write_matrix(
    target: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    factor: float,
    by_row: tuple[np.ndarray, np.ndarray],
    by_column: tuple[np.ndarray, np.ndarray],
) -> None:
    """A multiple of y u' + w x', on some rows of a pattern."""
    if not len(target):
        return
    y, w = by_row
    x, u = by_column
    first = np.int64(starts[0])
    for i in range(len(starts) - 1):
        own = target[starts[i] - first : starts[i + 1] - first]
        of_u = factor * y[i]
        of_x = factor * w[i]
        if len(own) == len(x):
            for j in range(len(own)):
                own[j] = of_u * u[j] + of_x * x[j]
        else:
            own_columns = columns[starts[i] :]
            for k in range(len(own)):
                own[k] = of_u * u[own_columns[k]] + of_x * x[own_columns[k]]


@kernel
def _write_vector(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = factor * source[i]


@kernel
def write_gradients(group: Group, job: Job, lane: int, b: int) -> None:
    layout = group.layout
    n = layout.n
    m = layout.m
    split = layout.equalities
    job.report[b, RESIDUAL] = group.report[RESIDUAL, lane]
    job.report[b, START] = group.report[START, lane]
    units = job.state[b]
    u = group.member.vector[:n]
    w = group.member.vector[n:]
    for j in range(n):
        u[j] = group.best[j, lane] * units[j] / units[n + m]
    read_lane(group.best[n:], lane, w)
    scale_rows(group, w, units[n:], np.bool_(True))
    x = job.solution[b, :n]
    y = job.solution[b, n:]
    in_A = np.int64(layout.C_starts[split])
    of_P = _gradient(job, 0, b, len(layout.P_columns))
    of_G = _gradient(job, 2, b, len(layout.C_columns) - in_A)
    of_A = _gradient(job, 4, b, in_A)
    _write_matrix(of_P, layout.P_starts, layout.P_columns, -0.5, (x, u), (x, u))
    _write_matrix(of_G, layout.C_starts[split:], layout.C_columns, -1.0, (y[split:], w[split:]), (x, u))
    _write_matrix(of_A, layout.C_starts[: split + 1], layout.C_columns, -1.0, (y, w), (x, u))
    _write_vector(_gradient(job, 1, b, n), -1.0, u)
    _write_vector(_gradient(job, 3, b, m - split), 1.0, w[split:])
    _write_vector(_gradient(job, 5, b, split), 1.0, w)
