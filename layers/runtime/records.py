"""A NamedTuple of numbers, arrays and other such tuples, laid out in memory for kernels to read. No Numba is imported.

A number takes one slot of eight bytes. An array takes one for its address, and one for the length of each axis.
"""

import ctypes
import functools
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np

Numbers = Annotated[np.ndarray, 1, "float64"]
Table = Annotated[np.ndarray, 2, "float64"]
Counts = Annotated[np.ndarray, 1, "int64"]
Indices = Annotated[np.ndarray, 1, "uint32"]  # unsigned, so that a kernel does not test them for counting from the end


class ArrayKind(NamedTuple):
    axes: int
    dtype: np.dtype


@dataclass(frozen=True)
class Remote:
    """An array in a device's memory. For `slot_table`, its address may be an array, with one for each copy."""

    address: int | np.ndarray
    shape: tuple[int, ...]


class Field(NamedTuple):
    slot: int
    kind: type | ArrayKind


def _codes(kind: type | ArrayKind) -> str:
    """One character of a `struct` format for each slot."""
    if isinstance(kind, ArrayKind):
        return "q" * (1 + kind.axes)
    if kind is int:
        return "q"
    if kind is float:
        return "d"
    return "".join(_codes(field.kind) for field in fields_of(kind).values())


@functools.cache
def fields_of(record: type) -> dict[str, Field]:
    found = {}
    slot = 0
    for name, annotation in record.__annotations__.items():
        details = get_args(annotation)
        kind = ArrayKind(details[1], np.dtype(details[2])) if details else annotation
        found[name] = Field(slot, kind)
        slot += len(_codes(kind))
    return found


@functools.cache
def _packer(record: type) -> struct.Struct:
    return struct.Struct(_codes(record))


def _field_slots(name: str, kind: type | ArrayKind, value: Any) -> list[Any]:
    if isinstance(value, Remote):
        return [value.address, *value.shape]
    if isinstance(kind, ArrayKind):
        if value.dtype != kind.dtype or value.ndim != kind.axes or not value.flags.c_contiguous:
            raise TypeError(f"{name} must be a contiguous array of {kind.dtype} with {kind.axes} axes")
        return [value.ctypes.data if value.size else 0, *value.shape]
    return _slots(value) if isinstance(value, tuple) else [value]


@functools.cache
def _compound_fields(record: type) -> list[tuple[int, str, type | ArrayKind]]:
    """Those that are not one number, with their places in the tuple. The last comes first."""
    fields = enumerate(fields_of(record).items())
    return [(place, name, kind) for place, (name, (_, kind)) in fields if kind not in (int, float)][::-1]


def _slots(record: tuple[Any, ...]) -> list[float]:
    found = list(record)
    for place, name, kind in _compound_fields(type(record)):
        found[place : place + 1] = _field_slots(name, kind, record[place])
    return found


def slot_table(record: tuple[Any, ...], copies: int) -> np.ndarray:
    """A row of slots for each copy of a record."""
    codes = _packer(type(record)).format
    table = np.empty((copies, len(codes)), np.int64)
    for column, code, value in zip(table.T, codes, _slots(record), strict=True):
        column.view(code)[:] = value
    return table


class Packed:
    """A record's slots. It keeps the record's arrays alive."""

    def __init__(self, record: tuple[Any, ...]) -> None:
        self._kind = type(record)
        self._alive: object = record
        self._lay_out(_slots(record))

    def _lay_out(self, slots: list[float]) -> None:
        self._slots = slots
        packer = _packer(self._kind)
        self._memory = (ctypes.c_int64 * len(slots))()
        packer.pack_into(self._memory, 0, *slots)
        self.address = ctypes.addressof(self._memory)

    def replaced(self, changes: Mapping[str, object]) -> "Packed":
        """A copy with some fields changed, which is quicker than packing it all again."""
        fields = fields_of(self._kind)
        slots = self._slots.copy()
        for name, value in changes.items():
            first, kind = fields[name]
            own = _field_slots(name, kind, value)
            slots[first : first + len(own)] = own
        other = Packed.__new__(Packed)
        other._kind = self._kind
        other._alive = (self._alive, changes)
        other._lay_out(slots)
        return other
