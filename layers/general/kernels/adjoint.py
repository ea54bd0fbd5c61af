"""The backward pass: one solve of the Newton system, and the gradients to the six parts from it."""

import numpy as np

from ...runtime.pointers import array_at
from ...runtime.simd import above, bits, get, kernel, load, merged, put, splat, store, where
from ..records import NO_SLACK, RESIDUAL, Group, Job
from . import residual, system
from .rows import add_rows, copy_lanes

_SOLVED = 1e-10  # a relative residual
_NEARLY_SOLVED = 1e-7
_CONSISTENT = 1e-4
_MOST_PROJECTIONS = 3
_SMALLER_SHIFTS = (1e-2, 1e-4, 1e-6)  # as shares of the first


@kernel
def _mark_tight_rows(group: Group) -> None:
    """Among dependent rows, one that binds may have no multiplier."""
    layout = group.layout
    for node in range(layout.n + layout.equalities, layout.n + layout.linear):
        v = get(group.iterate, node)
        put(group.iterate, node, where(above(v, NO_SLACK) + above(0.0, v), v, -NO_SLACK))


@kernel
def _attempt(group: Group, shift: float, enough: float, drops_unmet: bool) -> None:
    """Keeps the solution of each pending member whose relative residual is enough."""
    pending = load(group.pending, 0)
    if not bits(pending):
        return
    store(group.active, 0, pending)
    system.factorise(group, shift)
    system.set_right(group, 1.0, group.residual)
    unmet = pending
    for _ in range(_MOST_PROJECTIONS):
        system.substitute(group)
        unmet = above(system.refine(group), enough)
        if not drops_unmet or not bits(pending * unmet):
            break
        add_rows(unmet, splat(-1.0), group.correction, group.right)
    system.read_move(group)
    copy_lanes(pending, group.move[: len(group.best)], group.best)
    store(group.pending, 0, pending * unmet)


@kernel
def solve(group: Group, shift: float) -> None:
    """From the solution in `iterate` and the cotangent in `residual`, to (u, w) in `best`.

    The report's residual is 1 for a member whose system was not met, and otherwise 0.
    """
    store(group.active, 0, load(group.pending, 0))
    _mark_tight_rows(group)
    residual.project(group)
    _attempt(group, shift, _SOLVED, np.bool_(False))
    for share in _SMALLER_SHIFTS:  # for a nearly singular system
        _attempt(group, share * shift, _NEARLY_SOLVED, np.bool_(False))
    put(group.report, RESIDUAL, load(group.pending, 0))
    # The solution may not be unique. What cannot be met is left out, so the gradient stays finite.
    _attempt(group, shift, _CONSISTENT, np.bool_(True))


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
    units = job.units[b]
    u = group.member.vector[:n]
    w = group.member.vector[n:]
    for j in range(n):
        u[j] = group.best[j, lane] * units[j] / units[n + m]
    for i in range(m):
        w[i] = group.best[n + i, lane] / units[n + i]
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
