"""Every use of a private part of PyTorch, each with what to assume if a later version drops it."""

from typing import Any

import torch
from torch import Tensor

_CORE: Any = getattr(torch, "_C", None)


def transforms_are_active(if_unknown: bool = True) -> bool:
    """Whether this runs under torch.func. To a solve, assuming so costs only time."""
    active = getattr(_CORE, "_are_functorch_transforms_active", None)
    return if_unknown if active is None else active()


def forward_mode_is_active() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def is_legacy_batched(tensor: Tensor) -> bool:
    """Whether `autograd.grad(is_grads_batched=True)` made it. A version without the test has no such tensors."""
    test = getattr(getattr(_CORE, "_functorch", None), "is_legacy_batchedtensor", None)
    return test is not None and test(tensor)


def core_library() -> str | None:
    """The file that links PyTorch's OpenMP."""
    return getattr(_CORE, "__file__", None)


def unwrapped(tensor: Tensor) -> Tensor:
    """The numbers behind a tensor of torch.func, with any axes that vmap hides. They are only for checks."""
    functorch = getattr(_CORE, "_functorch", None)
    while functorch is not None and functorch.is_functorch_wrapped_tensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor


def times_written(tensor: Tensor) -> object:
    """It changes whenever the tensor is changed in place. Where that is not counted, it is new on every call."""
    return object() if tensor.is_inference() else getattr(tensor, "_version", object())
