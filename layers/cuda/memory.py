"""Lays out records in a device's memory, which PyTorch allocates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.memory import Blueprint
from ..core.targets import WARP
from ..runtime.records import Remote, slot_table

_SHARED = ("layout", "cones", "elimination", "probe")
_WORD = 8


def remote(tensor: Tensor) -> Remote:
    """Of a contiguous tensor, which the caller keeps alive."""
    return Remote(tensor.data_ptr(), tuple(tensor.shape))


class DeviceArrays:
    """It keeps alive what it has allocated."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._tensors: list[Tensor] = []

    def _kept(self, tensor: Tensor) -> int:
        self._tensors.append(tensor)
        return tensor.data_ptr()

    def _zeros(self, *shape: int) -> int:
        return self._kept(torch.zeros(shape, dtype=torch.float64, device=self._device))

    def copy_of(self, array: np.ndarray) -> Remote:
        content = torch.tensor(np.ascontiguousarray(array).reshape(-1).view(np.uint8), device=self._device)
        return Remote(self._kept(content), array.shape)

    def _one_each(self, array: np.ndarray, threads: int) -> Remote:
        words = math.ceil(array.nbytes / _WORD)
        return Remote(self._zeros(threads, words) + _WORD * words * np.arange(threads), array.shape)

    def _interleaved(self, rows: int, threads: int) -> Remote:
        warps, lanes = np.divmod(np.arange(threads), WARP)
        first = self._zeros(math.ceil(threads / WARP), rows, WARP)
        return Remote(first + _WORD * (warps * rows * WARP + lanes), (rows, WARP))

    def _placed(self, value: Any, is_shared: bool, threads: int) -> Any:
        if isinstance(value, tuple):
            record: Any = type(value)
            return record(*(self._placed(field, is_shared, threads) for field in value))
        if not isinstance(value, np.ndarray):
            return value
        return self.copy_of(value) if is_shared else self._one_each(value, threads)

    def groups(self, blueprint: Blueprint, threads: int) -> Remote:
        """The address of a `Group` for each thread."""
        model = blueprint.group(1)
        rows = blueprint.rows()
        fields = {
            name: self._interleaved(rows[name], threads)
            if name in rows
            else self._placed(own, name in _SHARED, threads)
            for name, own in model._asdict().items()
        }
        table = slot_table(model._replace(**fields), threads)
        return self.copy_of(self.copy_of(table).address + table.strides[0] * np.arange(threads))


def bytes_for_a_thread(blueprint: Blueprint) -> int:
    model = blueprint.group(1)
    return blueprint.bytes_for(1) + sum(
        array.nbytes for array in (*model.member, *model.tail, *model.dual, slot_table(model, 1))
    )
