"""Finding a device, waiting for it, and asking about its memory."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import torch

from .errors import LayerUnavailableError


class DeviceMemory(NamedTuple):
    """In bytes."""

    in_use: int
    peak: int


def require_device(name: str) -> torch.device:
    device = torch.device(name)
    if device.type == "cuda" and not torch.cuda.is_available():
        why = "PyTorch finds no GPU" if torch.backends.cuda.is_built() else "this PyTorch is a CPU build"
        raise LayerUnavailableError(f"no CUDA device: {why}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise LayerUnavailableError(f"no device {name}: there are {torch.cuda.device_count()} GPUs")
    return device


def synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.cuda.synchronize(device)


def forked_rng(name: str) -> AbstractContextManager[None]:
    """Whatever is drawn or seeded inside leaves the caller's random state as it was."""
    device = require_device(name)
    return torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])


def gpu_name(name: str) -> str:
    return torch.cuda.get_device_name(require_device(name))


def torch_memory(device: torch.device) -> DeviceMemory:
    return DeviceMemory(torch.cuda.memory_allocated(device), torch.cuda.max_memory_allocated(device))
