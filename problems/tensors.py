"""Checks of tensors, with errors that name them, and the types and modes that a call may come in."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .torch_private import forward_mode_is_active, transforms_are_active, unwrapped

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
HALF_TYPES = (torch.float16, torch.bfloat16)


def require_tensor(name: str, value: object, like: Tensor | None = None) -> Tensor:
    """One that was made in inference mode is copied, since autograd cannot save it."""
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but the first input is on {like.device}")
    if not torch.compiler.is_compiling() and value.is_inference():
        return value.clone()
    return value


def output_type(*inputs: Tensor) -> torch.dtype:
    """The widest floating type among them. Under autocast it is at least float32, as for PyTorch's linear algebra."""
    types = [value.dtype for value in inputs if value.is_floating_point()]
    if not types:
        return torch.get_default_dtype()
    widest = functools.reduce(torch.promote_types, types)
    if widest in HALF_TYPES and torch.is_autocast_enabled(inputs[0].device.type):
        return torch.float32
    return widest


def is_rounded(value: object) -> bool:
    """Whether it is a tensor of a floating type that is narrower than float64."""
    return isinstance(value, Tensor) and value.is_floating_point() and value.dtype != torch.float64


def outside_inference_mode(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs it under `no_grad` in place of inference mode. A tensor that it caches can then serve in training."""

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return run


def require_finite(name: str, batch: Tensor) -> None:
    # A sum is far cheaper than an elementwise test, and is finite unless something is wrong or huge.
    numbers = unwrapped(batch)
    if math.isfinite(numbers.sum()) or numbers.isfinite().all():
        return
    if numbers.shape != batch.shape:
        raise ValueError(f"{name} has NaN or Inf")
    bad = (~numbers.isfinite()).reshape(len(batch), -1).any(1).nonzero()
    raise ValueError(f"{name} has NaN or Inf at batch index {int(bad[0])}")


def require_one_batch_size(sizes: Mapping[str, int]) -> None:
    """`sizes` are those of the inputs that have a batch axis."""
    first = next(iter(sizes.values()), None)
    if any(size != first for size in sizes.values()):  # torch.compile's sizes cannot go into a set
        raise ValueError(f"the batch sizes differ: {', '.join(f'{name} has {size}' for name, size in sizes.items())}")


def is_transforming() -> bool:
    """Whether this runs in forward mode or under torch.func."""
    return forward_mode_is_active() or transforms_are_active()


def may_be_differentiated(*tensors: Tensor | None) -> bool:
    """Forward mode and torch.func take no notice of `requires_grad` or `no_grad`."""
    if is_transforming():
        return True
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def on_host_in_float64(tensor: Tensor, on_host: bool = True) -> Tensor:
    """Apple's GPUs have no float64, so a tensor there always goes to the host, and does so before it is widened."""
    return (tensor.cpu() if on_host or tensor.is_mps else tensor).double()
