"""The memory of a cell's process and of its GPU, and the part of it that the layer's passes add."""

import ctypes
from contextlib import suppress
from pathlib import Path

import torch
from torch import nn

from ...layers.interface.base import BaseLayer
from ...layers.interface.devices import DeviceMemory, torch_memory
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


class DeviceMemoryMeter:
    """As `MemoryMeter`. It has no columns on the CPU, or for a layer whose allocator cannot be asked."""

    def __init__(self, layer: nn.Module, device: torch.device) -> None:
        self._layer = layer
        self._device = device
        if device.type != "cpu":
            torch.cuda.reset_peak_memory_stats(device)
        self._before = self._read()

    def _read(self) -> DeviceMemory | None:
        if self._device.type == "cpu":
            return None
        if isinstance(self._layer, BaseLayer):
            return self._layer.device_memory(self._device)
        return torch_memory(self._device)

    def columns(self) -> dict[str, float]:
        after = self._read()
        if self._before is None or after is None:
            return {}
        return {
            "peak_device_mb": after.peak / 2**20,
            "baseline_device_mb": self._before.in_use / 2**20,
            "added_device_mb": (after.peak - self._before.in_use) / 2**20,
        }
