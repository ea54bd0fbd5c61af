"""Finding a device, and waiting for it."""

import torch

from .errors import LayerUnavailableError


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


def gpu_name(name: str) -> str:
    return torch.cuda.get_device_name(require_device(name))
