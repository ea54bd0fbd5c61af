"""A file of events. Each is a line of JSON and then the bytes of its arrays, and is on disk as soon as it is logged."""

from __future__ import annotations

import json
import os
import sys
import threading
from collections.abc import Hashable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np


class Event(str, Enum):
    LAYER = "layer"
    MODEL = "model"
    CALL = "call"
    HANDLER = "handler"
    COTANGENT = "cotangent"
    GRADIENT = "gradient"
    NOTE = "note"
    END = "end"


class Builds(NamedTuple):
    """How often a script built a layer, and how long that took in all."""

    times: int = 0
    seconds: float = 0.0


class Manner(NamedTuple):
    """How a call came, in PyTorch's names."""

    types: tuple[str, ...]  # of the inputs
    devices: tuple[str, ...]
    output_types: tuple[str, ...]
    autocast: str  # its type, if it was on
    is_inference: bool
    default_type: str  # of the outputs, if no input has a floating type


class Log:
    def __init__(self, path: str) -> None:
        self.size = 0
        self._file = open(path, "ab")  # noqa: SIM115
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._numbers: dict[Hashable, int] = {}
        self._has_failed = False

    @property
    def is_open(self) -> bool:
        """A process that the script forked logs nothing."""
        return os.getpid() == self._process and not self._has_failed

    def write(self, event: Event, content: dict[str, Any], arrays: Sequence[np.ndarray] = ()) -> None:
        if not self.is_open:
            return
        shapes = [(array.dtype.str, array.shape) for array in arrays]
        header = json.dumps({"event": event.value, "arrays": shapes, **content}).encode()
        pieces = [header, b"\n", *(array.tobytes() for array in arrays)]
        with self._lock:
            try:
                self._file.writelines(pieces)
                self._file.flush()
            except OSError as error:
                self._has_failed = True
                print(f"layerbench: later calls are not recorded: {error}", file=sys.stderr)
            self.size += sum(map(len, pieces))

    def number_of(self, event: Event, key: Hashable) -> int | None:
        return self._numbers.get((event, key))

    def define(self, event: Event, key: Hashable, content: dict[str, Any], arrays: Sequence[np.ndarray] = ()) -> int:
        """Logs it the first time that this key is given. Returns the number by which other events refer to it."""
        with self._lock:
            is_new = (event, key) not in self._numbers
            number = self._numbers.setdefault((event, key), len(self._numbers))
        if is_new:
            self.write(event, {"number": number, **content}, arrays)
        return number
