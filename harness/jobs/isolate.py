"""Calls a function in a process of its own, under time and memory limits."""

import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

_POLL_SECONDS = 0.25
# The layers run the batch in parallel themselves, so NumPy's BLAS must not. PyTorch's follows its own pool.
_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS")


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory_mb: float


@dataclass(frozen=True)
class Outcome:
    status: str  # done, timeout, out_of_memory, unavailable or error
    value: Any = None
    reason: str = ""


def _resident_mb(pid: int) -> float:
    total = 0
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total / 2**20


def _crash(returncode: int, log: bytes) -> Outcome:
    how = f"exited with code {returncode}"
    if returncode < 0:
        how = f"was killed by signal {-returncode} ({signal.strsignal(-returncode)})"
    last_words = log.decode(errors="replace").strip().splitlines()[-1:]
    return Outcome("error", reason=": ".join([f"the process {how}", *last_words])[:500])


def _watch(child: subprocess.Popen[bytes], talk: Any, limits: Limits) -> Outcome | None:
    """Wait for the child. Returns an outcome only if it broke a limit."""
    deadline = time.monotonic() + limits.seconds
    while not wait([talk], _POLL_SECONDS).done and child.poll() is None:
        if time.monotonic() > deadline:
            return Outcome("timeout", reason=f"not finished after {limits.seconds:g} s")
        if _resident_mb(child.pid) > limits.memory_mb:
            return Outcome("out_of_memory", reason=f"used more than {limits.memory_mb:,.0f} MB")
    return None


def run_isolated(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    limits: Limits,
    threads: int,
    blas_threads: int = 1,
) -> Outcome:
    """`function(*arguments)` in a new interpreter that cannot outlive this one."""
    request = pickle.dumps(sys.path) + pickle.dumps((function, arguments))
    environment = {
        **os.environ,
        **dict.fromkeys(_POOLS, str(threads)),
        "OPENBLAS_NUM_THREADS": str(blas_threads),
    }
    pipe = subprocess.PIPE
    command = [sys.executable, "-P", "-m", f"{__package__}.child"]
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment, start_new_session=True)
    # The guard kills the child's whole group when its input closes: below, or when this process dies.
    guard = subprocess.Popen(
        ["/bin/sh", "-c", f"read line; kill -s KILL -- -{child.pid} 2>/dev/null"],
        stdin=pipe,
        start_new_session=True,
    )
    with ThreadPoolExecutor(1) as pool:
        try:
            talk = pool.submit(child.communicate, request)
            broken_limit = _watch(child, talk, limits)
        finally:
            guard.communicate()
        reply, log = talk.result()
    if broken_limit is not None:
        return broken_limit
    return pickle.loads(reply) if reply and child.returncode == 0 else _crash(child.returncode, log)
