"""Reads the watcher's log. Arrays stay on disk until they are asked for."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...layers.peers.as_written import INTERFACE
from ...layers.peers.cvxpylayers_layer import default_interface
from ...problems.parametric.sampled import Library, Origin
from .watcher.log import Builds, Event, Manner
from .watcher.source import Handler, Site

_NOTABLE_BUILDING = 0.05  # of a layer's time


class Stored(NamedTuple):
    path: str
    offset: int
    dtype: str
    shape: tuple[int, ...]

    def load(self) -> np.ndarray:
        return np.fromfile(self.path, self.dtype, math.prod(self.shape), offset=self.offset).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class LoggedModel:
    """A cvxpy model, as a tree."""

    content: dict[str, Any]
    arrays: list[Stored]
    probe: list[float]
    constraints: Sequence[str] = ()  # as the script wrote each, or ""


@dataclass(eq=False)
class LoggedCall:
    count: int  # among its layer's calls, from one
    model: LoggedModel | None  # None for a QP that is given by its parts
    inputs: list[Stored]
    outputs: list[Stored]
    needs_gradient: list[bool]
    error: str
    forward_seconds: float
    builds: Builds  # since its model's last call
    order: int  # among the calls of all layers
    manner: Manner
    is_guarded: bool  # by an `except` that is there for a failed solve
    backward_error: str = ""  # if the script ended by it
    cotangents: dict[int, Stored] = field(default_factory=dict)
    gradients: dict[int, Stored] = field(default_factory=dict)
    backward_times: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        times = self.backward_times
        return self.forward_seconds + (times[-1] - times[0] if times else 0.0)

    @property
    def has_overflowed(self) -> bool:
        """Whether a gradient is too large for its float16 input. A GradScaler looks for that, and skips the step."""
        halves = [stored for index, stored in self.gradients.items() if self.manner.types[index] == "float16"]
        return any(np.isinf(stored.load()).any() for stored in halves)


@dataclass
class WatchedLayer:
    site: Site
    origin: Origin
    version: str  # of its library
    shape: str  # of its model; for a QP, the JSON of its three sizes
    calls: list[LoggedCall] = field(default_factory=list)
    handlers: list[Handler] = field(default_factory=list)
    count: int = 0  # with the calls that were not logged

    @property
    def library(self) -> Library:
        return Library(self.origin.library)

    @property
    def devices(self) -> list[str]:
        return sorted({device for call in self.calls for device in call.manner.devices})

    @property
    def rebuilds(self) -> Builds:
        """Those after its first call. The calls that were not logged are taken to be like the others."""
        later = [call.builds for call in self.calls if call.count > 1]
        if not later:
            return Builds()
        times, seconds = (self.count - 1) * np.mean(later, axis=0)
        return Builds(round(times), float(seconds))

    @property
    def seconds(self) -> float:
        """That the script spent in calling it, and in building it again."""
        return self.count * float(np.mean([call.seconds for call in self.calls])) + self.rebuilds.seconds

    @property
    def is_often_rebuilt(self) -> bool:
        return self.rebuilds.seconds > _NOTABLE_BUILDING * self.seconds

    @property
    def interface(self) -> str:
        """What solves for a CvxpyLayer."""
        return self.origin.settings.get("solver") or default_interface(self.version)

    @property
    def stored_origin(self) -> Origin:
        """With what else it takes to build the same layer under another release of its library."""
        if self.library is not Library.CVXPYLAYERS:
            return self.origin
        return self.origin._replace(call_settings=self.origin.call_settings | {INTERFACE: self.interface})

    @property
    def solver_args(self) -> dict[str, Any]:
        return (self.origin.settings.get("solver_args") or {}) | (self.origin.call_settings.get("solver_args") or {})


@dataclass
class Recording:
    layers: list[WatchedLayer] = field(default_factory=list)
    missed: dict[Site, str] = field(default_factory=dict)  # why a call could not be logged
    is_cut_short: bool = False


def _events(path: Path) -> Iterator[tuple[dict[str, Any], list[Stored]]]:
    """Without a last one that was cut off."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (line := file.readline()).endswith(b"\n"):
            content = json.loads(line)
            offset = file.tell()
            arrays = []
            for dtype, shape in content["arrays"]:
                arrays.append(Stored(str(path), offset, dtype, tuple(shape)))
                offset += np.dtype(dtype).itemsize * math.prod(shape)
            if offset > size:
                return
            file.seek(offset)
            yield content, arrays


def _site(stored: list[Any]) -> Site:
    file, line, code, taken = stored
    return Site(file, line, code, tuple(taken))


def _layer(content: dict[str, Any]) -> WatchedLayer:
    settings = json.loads(content["settings"])
    origin = Origin(content["library"], settings, json.loads(content["call_settings"]), (), content["fault"])
    return WatchedLayer(_site(content["site"]), origin, content["version"], content["shape"])


def _call(content: dict[str, Any], arrays: list[Stored], models: dict[int, LoggedModel]) -> LoggedCall:
    needs_gradient = content["needs_gradient"]
    types, devices, output_types, *modes = content["manner"]
    return LoggedCall(
        count=content["count"],
        model=models.get(content["model"]),
        inputs=arrays[: len(needs_gradient)],
        outputs=arrays[len(needs_gradient) :],
        needs_gradient=needs_gradient,
        error=content.get("error", ""),
        forward_seconds=content["seconds"],
        builds=Builds(*content["builds"]),
        order=content["order"],
        manner=Manner(tuple(types), tuple(devices), tuple(output_types), *modes),
        is_guarded=content["is_guarded"],
    )


def read_recording(path: Path) -> Recording:
    recording = Recording()
    layers: dict[int, WatchedLayer] = {}
    models: dict[int, LoggedModel] = {}
    calls: dict[int, LoggedCall] = {}
    unfinished: LoggedCall | None = None  # whose backward pass has begun, and has passed nothing on
    for content, arrays in _events(path) if path.exists() else ():
        event = Event(content["event"])
        if event is Event.LAYER:
            layers[content["number"]] = _layer(content)
        elif event is Event.MODEL:
            models[content["number"]] = LoggedModel(content["tree"], arrays, content["probe"], content["constraints"])
        elif event is Event.CALL:
            calls[content["number"]] = _call(content, arrays, models)
            layers[content["layer"]].calls.append(calls[content["number"]])
            layers[content["layer"]].count = content["count"]
        elif event is Event.HANDLER:
            site, *catches = content["handler"]
            layers[content["layer"]].handlers.append(Handler(_site(site), *catches))
        elif event is Event.NOTE:
            recording.missed[_site(content["site"])] = content["why"]
        elif event is Event.END:
            recording.is_cut_short = content["is_cut_short"]
            for number, count in content["calls"]:
                layers[number].count = count
            if unfinished is not None:
                unfinished.backward_error = content.get("backward_error", "")
        else:
            call = calls[content["call"]]
            (call.cotangents if event is Event.COTANGENT else call.gradients)[content["index"]] = arrays[0]
            call.backward_times.append(content["time"])
            unfinished = None if call.gradients else call
    recording.layers = [layer for layer in layers.values() if layer.calls]
    return recording
