"""How much memory this process may use: the machine's, or less under a container's limit or one of its own."""

import functools
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_SHARE_FOR_A_LAYER = 0.5


def _limits_of_control_groups() -> Iterator[int]:
    """Those of this process's group and of the groups above it, in either version of Linux's interface."""
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # a container hides the groups above it, and "max" is no limit
                yield int((_GROUPS / controllers / folder / name).read_text())


@functools.cache
def machine_bytes() -> float:
    """The machine's memory, or the container's if that is less."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        limits += _limits_of_control_groups()
    return min(limits)


def _limit_of_the_process() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


def allowed_bytes() -> float:
    """What one layer may take."""
    return _SHARE_FOR_A_LAYER * min(machine_bytes(), _limit_of_the_process())
