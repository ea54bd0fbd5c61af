"""How a call came, apart from its numbers."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .log import Manner


def _name(dtype: torch.dtype) -> str:
    return str(dtype).replace("torch.", "")


def _autocast_type(device: torch.device) -> str:
    with contextlib.suppress(AttributeError, TypeError, RuntimeError):  # an old PyTorch cannot tell
        if torch.is_autocast_enabled(device.type):
            return _name(torch.get_autocast_dtype(device.type))
    return ""


def manner_of(values: Sequence[Tensor], outputs: Sequence[Tensor]) -> Manner:
    return Manner(
        types=tuple(_name(value.dtype) for value in values),
        devices=tuple(str(value.device) for value in values),
        output_types=tuple(_name(output.dtype) for output in outputs),
        autocast=_autocast_type(values[0].device) if values else "",
        is_inference=getattr(torch, "is_inference_mode_enabled", bool)(),
        default_type=_name(torch.get_default_dtype()),
    )


def clock(values: Sequence[Any]) -> float:
    """It is read once their devices have finished what they were given."""
    for device in {value.device for value in values if isinstance(value, Tensor)}:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        elif device.type == "mps":
            torch.mps.synchronize()
    return time.perf_counter()
