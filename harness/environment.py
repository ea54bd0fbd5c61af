"""What a record says about where it was measured."""

import functools
import json
import os
import platform
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

_PACKAGES = (
    "layerbench torch numpy scipy numba clarabel osqp scs cvxpy cvxpylayers diffcp mosek moreau proxsuite libdqp"
)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _processor() -> str:
    with suppress(OSError):
        pairs = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        facts = {name.strip(): value.strip() for name, _, value in pairs}
        if "model name" in facts:  # virtual machines give many generations one name
            return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"
    return platform.processor() or platform.machine()


def hardware() -> str:
    """Records are pooled only if they agree on this."""
    return f"{_processor()}, {available_cores()} cores, {psutil.virtual_memory().total / 2**30:.0f} GB"


@functools.cache
def commit() -> str | None:
    """The commit of the checkout that is running, or that pip installed from."""
    root = Path(__file__).resolve().parent.parent
    if (root / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            git = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.run(git, capture_output=True, text=True, check=True).stdout.strip()
    with suppress(metadata.PackageNotFoundError):
        origin = json.loads(metadata.distribution("layerbench").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


@functools.cache
def describe() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {"hardware": hardware(), "system": platform.system(), "commit": commit(), "versions": versions}


def peak_rss_mb() -> float:
    with suppress(OSError, StopIteration):  # on Linux, getrusage would report the parent's peak if larger
        lines = Path("/proc/self/status").read_text().splitlines()
        return int(next(line for line in lines if line.startswith("VmHWM")).split()[1]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if platform.system() == "Darwin" else 1024)
