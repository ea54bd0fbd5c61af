"""The compiled entry point. Every thread calls it with the address of one `PortfolioJob`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ....runtime import LANES
from ....runtime.cache import cached_cfunc, digest_of
from ....runtime.pointers import array_at, fetch_and_increment, structure
from ....runtime.record_types import reader_of
from ....runtime.simd import kernel, padded
from ..job import NEXT_MEMBER, NEXT_THREAD, SCREEN, SOLVE, PortfolioJob
from ..layout import lay_out
from ..solvers import forward
from ..workspace import Workspace
from . import interleaved, queue, screening

_new_workspace = structure(Workspace)
_job_at = reader_of(PortfolioJob)
_FOLDER = Path(__file__).parents[1]
_SOURCES = digest_of(*_FOLDER.rglob("*.py"), *_FOLDER.parents[1].glob("*/tolerances.py"))


@kernel
def _screen_share(job: PortfolioJob, thread: int, counter: np.ndarray) -> None:
    n = job.n
    shape = (job.members, job.n, job.n)
    matrices = array_at(job.matrix, shape, np.float64)
    symmetric = array_at(job.result, shape, np.float64)
    upper = array_at(job.memory + 8 * thread * job.memory_each, (n + 1, padded(n) + LANES), np.float64)
    suspect = array_at(job.report, job.members, np.uint8)
    while True:
        b = fetch_and_increment(counter)
        if b >= job.members:
            return
        screening.symmetrise(matrices[b], symmetric[b])
        suspect[b] = not screening.is_definite(symmetric[b], upper)


@kernel
def _solve_share(job: PortfolioJob, thread: int, counter: np.ndarray) -> None:
    work = _new_workspace()
    lay_out(work, job, job.memory + 8 * thread * job.memory_each, False)
    tol = job.tol
    if job.interleaved:
        lanes = _new_workspace()
        lay_out(lanes, job, work.unused, True)
        if job.task == SOLVE:
            interleaved.solve(lanes, work, job, tol, counter)
        else:
            interleaved.solve_adjoints(lanes, work, job, tol, counter)
        return
    b = queue.following(job, counter, -1)
    while b >= 0:
        if job.task == SOLVE:
            queue.solve(work, job, tol, b, forward.first_attempt(job.warm > 0))
        else:
            queue.solve_adjoint(work, job, tol, b)
        b = queue.following(job, counter, b)


def _entry_point(sources: int) -> Callable[[int], None]:
    def share(address: int) -> None:
        job = _job_at(address)
        thread = fetch_and_increment(job.counters[NEXT_THREAD:])
        if job.task == SCREEN:
            _screen_share(job, thread, job.counters[NEXT_MEMBER:])
        elif sources:
            _solve_share(job, thread, job.counters[NEXT_MEMBER:])

    return share


run_job = cached_cfunc(_entry_point(_SOURCES))
