"""Runs a compiled function on several threads, without Python's lock.

A parallel region ends only when every thread has been through it. On a busy machine a thread may wait for a core
far longer than a small batch takes. So after such a wait, calls keep to their own thread for a while.
"""

import ctypes
import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, cast

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

_TIME_SLICE_S = 5e-3  # a call whose own work takes longer has little to lose by waiting for one
_STARVED_S = 1e-3  # a thread that has a core starts sooner than this
_ALONE_FOR_A_WAIT = 8.0  # so waits take no more than a ninth of the time
_MOST_ALONE_S = 0.5
_forked = False
_alone_until = 0.0


class Threads(NamedTuple):
    number: Callable[[], int]
    library: str | None = None  # the file that links their OpenMP


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_threads = Threads(_cores)


def borrow(threads: Threads) -> None:
    """A framework lends its own, whose idle workers would otherwise spin on our cores."""
    global _threads
    _threads = threads


def count() -> int:
    return _threads.number()


def _note_fork() -> None:
    global _forked
    _forked = True


def trust_openmp() -> None:
    """For a forked process whose parent is known never to have run an OpenMP region."""
    global _forked
    _forked = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _OpenMP(NamedTuple):
    start: Callable[[int, int, int], None]  # sets the other threads going
    end: Callable[[], None]  # waits for them


@functools.cache
def _openmp(file: str | None) -> _OpenMP | None:
    if file is None:
        return None
    try:
        library = ctypes.CDLL(file)
        start = library.GOMP_parallel_start
        end = library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint]
    start.restype = None
    end.restype = None
    return _OpenMP(start, end)


def available() -> int:
    """How many threads a call should use now."""
    return 1 if time.monotonic() < _alone_until else count()


def note_wait(worked_s: float, waited_s: float) -> None:
    global _alone_until
    if worked_s < _TIME_SLICE_S and waited_s > worked_s + _STARVED_S:
        _alone_until = time.monotonic() + min(_ALONE_FOR_A_WAIT * waited_s, _MOST_ALONE_S)


def _run_in_openmp(openmp: _OpenMP, function: "CFunc", argument: int, threads: int) -> None:
    began = time.perf_counter()
    worked = 0.0
    try:
        openmp.start(cast(int, function.address), argument, threads)
        started = time.thread_time()
        function.ctypes(argument)
        worked = time.thread_time() - started
    finally:
        openmp.end()
    note_wait(worked, time.perf_counter() - began - worked)


def run(function: "CFunc", argument: int, threads: int) -> None:
    """Call a Numba `cfunc` with one pointer on up to `threads` threads."""
    if threads == 1:
        function.ctypes(argument)
        return
    openmp = None if _forked else _openmp(_threads.library)  # GNU OpenMP's pool does not survive a fork
    if openmp is not None:
        _run_in_openmp(openmp, function, argument, threads)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(function.ctypes, [argument] * threads))


def run_interruptibly(function: "CFunc", argument: int, threads: int, empty_queue: Callable[[], None]) -> None:
    """As `run`, for long work. Python handles Ctrl-C only in its own code, so this thread waits for the others.

    They end once `empty_queue` has been called and they have finished the members that they hold.
    """
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(function.ctypes, [argument] * threads))
        except BaseException:
            empty_queue()
            raise
