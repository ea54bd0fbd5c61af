"""A second device with real values and no GPU. Like CUDA, it refuses to mix with the CPU or to hand out NumPy arrays.

Registering it changes PyTorch for good, so `test_second_device.py` runs this file's checks in a process of their own.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

backend_registration._setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
CROSSING = (aten._to_copy, aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.values_ = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.values_})"


def dispatch(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote, wanted = any(isinstance(tensor, Remote) for tensor in tensors), kwargs.get("device")
    if not remote and (wanted is None or wanted.type != DEVICE.type):
        return function(*args, **kwargs)
    if (
        remote
        and function.overloadpacket not in CROSSING
        and any(not isinstance(t, Remote) and t.ndim for t in tensors)
    ):
        raise RuntimeError(f"{function} got tensors on two devices")
    plain_args, plain_kwargs = tree_map_only(Remote, lambda tensor: tensor.values_, (args, kwargs))
    result = function(*plain_args, **plain_kwargs | ({} if wanted is None else {"device": torch.device("cpu")}))
    if function._schema.is_mutable and "out" not in kwargs:
        return args[0] if isinstance(result, torch.Tensor) else result
    if wanted is not None and wanted.type == "cpu":
        return result
    if function.overloadpacket is aten.index and not isinstance(args[0], Remote):
        raise RuntimeError("a CPU tensor was indexed from the device")
    return return_and_correct_aliasing(function, args, kwargs, tree_map_only(torch.Tensor, Remote, result))


class SecondDevice(TorchDispatchMode):
    """Catches the calls that make a tensor on the device from nothing."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


# torch.tensor(..., device=) steps around dispatch modes.
LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Remote(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)
LIBRARY.impl(
    "_copy_from", lambda source, target, non_blocking=False: (target.values_.copy_(source), target)[1], "PrivateUse1"
)
