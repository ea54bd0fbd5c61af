"""Checks of numbers and tensors, with errors that name them."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limits}, got {value!r}")
    return int(value)


def require_number(name: str, value: object, *, positive: bool = False, signed: bool = False) -> float:
    """`value` as a finite float, non-negative unless `signed`, or a ValueError that names it."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or (number < 0 and not signed) or (positive and number == 0):
        bound = " above zero" if positive else "" if signed else " of zero or more"
        raise ValueError(f"{name} must be a finite number{bound}, got {value!r}")
    return number


def require_tensor(name: str, value: object, like: Tensor | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{name} must be float32 or float64, got {value.dtype}")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but the first input is on {like.device}")
    return value


def require_finite(name: str, batch: Tensor) -> None:
    # A sum is far cheaper than an elementwise test, and is finite unless something is wrong or huge.
    if not math.isfinite(batch.sum()):
        bad = (~batch.isfinite()).reshape(len(batch), -1).any(1).nonzero()
        if len(bad):
            raise ValueError(f"{name} has NaN or Inf at batch index {int(bad[0])}")
