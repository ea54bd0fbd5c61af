"""The compiled entry point. Importing this loads it from the disk cache, or compiles it."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ..tolerances import NEGLIGIBLE_WEIGHT
from . import backward, forward, screening
from .cache import cached_cfunc
from .job import KINKED, LANES, SCREEN, SOLVE, Job
from .lanes import kernel, padded
from .pointers import array_at, by_reference, take_ticket
from .workspace import carve, load_member

_RECORD = np.dtype([(name, np.int64) for name in Job._fields])
_NEXT_MEMBER, _NEXT_THREAD = Job._fields.index("next_member"), Job._fields.index("next_thread")


@kernel
def _screen_share(job: Any, thread: int, counter: np.ndarray) -> None:
    n, members = job.n, job.members
    matrices, symmetric = (
        array_at(job.matrix, (members, n, n), np.float64),
        array_at(job.result, (members, n, n), np.float64),
    )
    upper = array_at(job.memory + 8 * thread * job.memory_each, (n + 1, padded(n) + LANES), np.float64)
    suspect = array_at(job.report, members, np.uint8)
    while True:
        b = take_ticket(counter)
        if b >= members:
            return
        screening.symmetrise(matrices[b], symmetric[b])
        suspect[b] = not screening.is_definite(symmetric[b], upper)


@kernel
def _inherit(job: Any, b: int, weights: np.ndarray) -> bool:
    """Give member b what the one before it bought. Returns whether that matters to an answer that it already has."""
    holdings = array_at(job.holdings, (job.members, job.n), np.float64)[b]
    carried, change = array_at(job.carried, (job.members, job.n), np.float64)[b], 0.0
    for i in range(job.n):
        bought = carried[i] * weights[b - 1, 0, i]
        change, holdings[i] = max(change, abs(bought - holdings[i])), bought
    return change > (0.0 if job.cost == KINKED else NEGLIGIBLE_WEIGHT)  # a trade at a kink is exactly zero


@kernel
def _solve_share(job: Any, thread: int, counter: np.ndarray) -> None:
    """Each thread takes the next run of members from the shared counter."""
    work, tol = by_reference(carve(job, thread)), array_at(job.numbers, 1, np.float64)[0]
    shape = (job.members, job.horizon, job.n)
    given, weights = array_at(job.forecast, shape, np.float64), array_at(job.weights, shape, np.float64)
    support, result = array_at(job.support, shape, np.uint8), array_at(job.result, shape, np.float64)
    start = array_at(job.start, (job.members, job.n), np.float64)
    report, b = array_at(job.report, (3, job.members), np.float64), -1
    while True:
        b = b + 1 if (b + 1) % job.run else take_ticket(counter) * job.run
        if b >= job.members:
            return
        changed = b % job.run > 0 and _inherit(job, b, weights)
        if job.repair and not changed:
            continue
        load_member(work, job, b)
        if job.task == SOLVE:
            steps, report[1, b], report[2, b] = forward.solve(work, tol, given[b], job.warm > 0, weights[b])
            for k in range(job.horizon):
                slack, row, lower, upper = support[b, k], weights[b, k], work.lower, work.upper
                for i in range(job.n):
                    slack[i] = (lower[i] < row[i]) & (row[i] < upper[i])
        else:
            steps, residual = backward.solve(
                work, tol, job.direct > 0, weights[b], support[b], given[b], start[b], result[b]
            )
            report[1, b], report[2, b] = residual, residual <= tol
        report[0, b] += steps


def _entry_point(sources: int) -> Any:
    # Numba's disk cache watches only this file, but its key covers closure variables. Closing over a
    # digest of all the kernels keeps an edit to any of them from running stale code.
    def share(address: Any) -> None:
        job, counters = array_at(address, 1, _RECORD)[0], array_at(address, _NEXT_THREAD + 1, np.int64)
        thread = take_ticket(counters[_NEXT_THREAD:])
        if job.task == SCREEN:
            _screen_share(job, thread, counters[_NEXT_MEMBER:])
        elif sources:
            _solve_share(job, thread, counters[_NEXT_MEMBER:])

    return share


_HERE = Path(__file__).parent
_SOURCES = b"".join(path.read_bytes() for path in [*sorted(_HERE.glob("*.py")), _HERE.parent / "tolerances.py"])
share = cached_cfunc(_entry_point(int(hashlib.sha256(_SOURCES).hexdigest()[:15], 16) | 1))
