"""The few calls that need a GPU, and a stand-in that runs the same threads on the host, one after another."""

import ctypes
import functools
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from ..interface.backend import Backend
from ..interface.memory import allowed_bytes
from ..runtime.portable import MAIN
from . import build

CUDA_CORE = Backend("cuda.core", '".[cuda]"')
PATHFINDER = Backend("cuda.pathfinder", '".[cuda]"')
_SHARE_OF_FREE_MEMORY = 0.5


class Driver(Protocol):
    def stream(self) -> int:
        """Launches on one stream run in turn, so they can share memory."""
        ...

    def spare_bytes(self) -> float: ...

    def launch(self, job: int, blocks: int, threads_in_a_block: int) -> None:
        """It may return before the work is done."""
        ...


class CudaDriver:
    """It launches on PyTorch's current stream."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._core = CUDA_CORE.load()
        code = build.ptx(Path(PATHFINDER.load().find_bitcode_lib("device")))
        with torch.cuda.device(device):
            self._core.Device(device.index).set_current()
            self._code = self._core.ObjectCode.from_ptx(code)
            self._kernel = self._code.get_kernel(build.KERNEL)

    def stream(self) -> int:
        return torch.cuda.current_stream(self._device).cuda_stream

    def spare_bytes(self) -> float:
        free, _ = torch.cuda.mem_get_info(self._device)
        cached = torch.cuda.memory_reserved(self._device) - torch.cuda.memory_allocated(self._device)
        return _SHARE_OF_FREE_MEMORY * (free + cached)

    def launch(self, job: int, blocks: int, threads_in_a_block: int) -> None:
        core = self._core
        with torch.cuda.device(self._device):
            core.Device(self._device.index).set_current()  # autograd's thread may have no context yet
            config = core.LaunchConfig(grid=blocks, block=threads_in_a_block)
            core.launch(core.Stream.from_handle(self.stream()), config, self._kernel, np.int64(job))


class HostDriver:
    """For tests, on tensors of the CPU."""

    def __init__(self) -> None:
        self._engine = build.on_host()
        self._main = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(self._engine.get_function_address(MAIN))

    def stream(self) -> int:
        return 0

    def spare_bytes(self) -> float:
        return allowed_bytes()

    def launch(self, job: int, blocks: int, threads_in_a_block: int) -> None:
        for thread in range(blocks * threads_in_a_block):
            self._main(job, thread)


@functools.cache
def driver_for(device: torch.device) -> Driver | None:
    """None for a device that is no NVIDIA GPU."""
    return CudaDriver(device) if device.type == "cuda" and torch.version.cuda else None
