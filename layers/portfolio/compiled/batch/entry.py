"""The compiled entry point. Every thread calls it with the address of one `PortfolioJob`."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ....runtime import LANES
from ....runtime.cache import cached_cfunc
from ....runtime.pointers import array_at, fetch_and_increment, structure
from ....runtime.simd import kernel, padded
from ..job import SCREEN, SOLVE, PortfolioJob
from ..layout import lay_out
from ..solvers import forward
from ..workspace import Workspace
from . import interleaved, queue, screening

_new_workspace = structure(Workspace)
_RECORD = np.dtype([(name, np.int64) for name in PortfolioJob._fields])
_NEXT_MEMBER = PortfolioJob._fields.index("next_member")
_NEXT_THREAD = PortfolioJob._fields.index("next_thread")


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
    tol = array_at(job.constants, 1, np.float64)[0]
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
    # Numba's disk cache watches only this file, but its key covers closure variables. Closing over a
    # digest of all the kernels keeps an edit to any of them from running stale code.
    def share(address: int) -> None:
        job = array_at(address, 1, _RECORD)[0]
        counters = array_at(address, _NEXT_THREAD + 1, np.int64)
        thread = fetch_and_increment(counters[_NEXT_THREAD:])
        if job.task == SCREEN:
            _screen_share(job, thread, counters[_NEXT_MEMBER:])
        elif sources:
            _solve_share(job, thread, counters[_NEXT_MEMBER:])

    return share


_LAYERS = Path(__file__).parents[3]
_PATTERNS = ("portfolio/compiled/**/*.py", "runtime/*.py", "*/tolerances.py")
_SOURCES = b"".join(path.read_bytes() for pattern in _PATTERNS for path in sorted(_LAYERS.glob(pattern)))
run_job = cached_cfunc(_entry_point(int(hashlib.sha256(_SOURCES).hexdigest()[:15], 16) | 1))
