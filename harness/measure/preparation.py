"""Untimed work that the cells of a run share: compiling and importing for a layer, and the oracle's last answer."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from ...problems.dataset import Dataset
from ..jobs.isolate import Limits, Outcome, Server, child_variables, shared_server
from ..oracle import Reference
from ..plan.cell import Cell
from ..plan.settings import RunSettings
from . import devices
from .timing import warm_layer
from .workload import reference_of

_UNTIMED = Limits(seconds=1800)
COMPILE_SECONDS = 900.0


class WarmLayer(NamedTuple):
    server: Server
    compile_s: float | None


def _prepare(cell: Cell, data: Any) -> tuple[Any, Reference]:
    family = cell.family.on_data(data)
    return family.prepared_data(cell.windows), reference_of(cell, family)


class Preparation:
    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings
        self._layers: dict[Cell, WarmLayer] = {}
        self._last: tuple[Any, Any, Outcome] | None = None
        self.gpu_name = functools.cache(self._gpu_name)

    def server(self, threads: int) -> Server:
        return shared_server(child_variables(threads, self.settings.variables))

    def is_warm(self, cell: Cell) -> bool:
        return cell.miniature in self._layers

    def warm(self, cell: Cell) -> WarmLayer:
        """A server with the layer's modules loaded. If the layer fails here, its cells will show how."""
        if not self.is_warm(cell):
            server = self.server(cell.threads)
            outcome = server.run(
                warm_layer, (cell.miniature,), replace(self.settings.limits, busy_seconds=COMPILE_SECONDS)
            )
            seconds, modules = outcome.value or (None, [])
            # A library may start the GPU's driver as it loads, and nothing would show it.
            self._layers[cell.miniature] = WarmLayer(
                server.with_modules(modules) if modules and cell.device == "cpu" else server, seconds
            )
        return self._layers[cell.miniature]

    def instances(self, cell: Cell, dataset: Dataset) -> tuple[Any, Outcome]:
        """What to make the cell's inputs from, and the oracle's answer to them."""
        key = (cell.instances, dataset.hash)
        if self._last is None or self._last[0] != key:
            outcome = self.server(cell.threads).run(_prepare, (cell, dataset.content), _UNTIMED)
            prepared, reference = outcome.value or (None, None)
            self._last = key, dataset.content if prepared is None else prepared, replace(outcome, value=reference)
        return self._last[1:]

    def _gpu_name(self, device: str, threads: int) -> str | None:
        """Asked in a child, so that this process holds none of the GPU's memory."""
        return self.server(threads).run(devices.gpu_name, (device,), _UNTIMED).value

    def close(self) -> None:
        for cell, layer in self._layers.items():
            if layer.server is not self.server(cell.threads):
                layer.server.close()
        self._layers.clear()


_CURRENT: dict[str, Preparation] = {}


def preparation_for(settings: RunSettings) -> Preparation:
    """A new run gets a new one, so that a layer edited in between is loaded again."""
    if settings.token not in _CURRENT:
        while _CURRENT:
            _CURRENT.popitem()[1].close()
        _CURRENT[settings.token] = Preparation(settings)
    return _CURRENT[settings.token]
