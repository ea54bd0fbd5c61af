"""How much of this process's cores other work takes."""

import os
import time
from contextlib import suppress

import psutil

LEAST_SECONDS = 0.1  # the system counts in hundredths of a second


def _busy_seconds() -> tuple[float, int]:
    """Summed over the cores that this process may use, and their number."""
    cores = psutil.cpu_times(percpu=True)
    if hasattr(os, "sched_getaffinity"):
        cores = [cores[index] for index in os.sched_getaffinity(0) if index < len(cores)]
    kinds = ("user", "nice", "system", "steal")
    return sum(getattr(core, kind, 0.0) for core in cores for kind in kinds), max(len(cores), 1)


def _own_seconds() -> float:
    """With those of the processes that a layer has started."""
    own = psutil.Process()
    total = 0.0
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.Error):  # it has just ended
            times = process.cpu_times()
            total += times.user + times.system + times.children_user + times.children_system
    return total


class LoadMeter:
    """It measures from when it is made."""

    def __init__(self) -> None:
        self._own = _own_seconds()
        self._busy, self._cores = _busy_seconds()
        self._start = time.monotonic()

    def share_of_others(self) -> float:
        """It is zero if too little time has passed to tell."""
        elapsed = time.monotonic() - self._start
        if elapsed < LEAST_SECONDS:
            return 0.0
        busy = _busy_seconds()[0] - self._busy
        own = _own_seconds() - self._own
        return max(0.0, busy - own) / (elapsed * self._cores)


def present_load() -> float:
    """The share of others, while this process rests for a moment."""
    meter = LoadMeter()
    time.sleep(LEAST_SECONDS)
    return meter.share_of_others()
