"""The memory of a cell's process, and the part of it that the layer's passes add."""

import ctypes
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ..jobs.environment import peak_rss_mb, process_memory_mb

_RESET_THE_PEAK = "5"  # see proc_pid_clear_refs(5)


def _start_afresh() -> float | None:
    """Make Linux forget the peak so far. Returns the memory that holds data now, or None on another system."""
    with suppress(OSError, AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)  # or the layer could reuse, unseen, what making the inputs has freed
    try:
        Path("/proc/self/clear_refs").write_text(_RESET_THE_PEAK)
    except OSError:
        return None
    return process_memory_mb("RssAnon")


class MemoryMeter:
    """Made once the layer and its inputs exist, and before the first pass."""

    def __init__(self) -> None:
        self._baseline = peak_rss_mb()
        self._data_before = _start_afresh()

    def columns(self) -> dict[str, float]:
        peak = peak_rss_mb()
        added = peak - self._baseline
        code = process_memory_mb("RssFile")  # libraries are paged in as they run, by tens of MB at any size
        if self._data_before is not None and code is not None:
            added = peak - code - self._data_before
        return {
            "peak_rss_mb": max(peak, self._baseline),
            "baseline_rss_mb": self._baseline,
            "added_rss_mb": max(added, 0.0),
        }


def peak_memory(device: torch.device) -> dict[str, Any]:
    return {} if device.type == "cpu" else {"peak_device_mb": torch.cuda.max_memory_allocated(device) / 2**20}
