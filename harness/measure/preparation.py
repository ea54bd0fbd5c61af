"""Untimed work that the cells of a run share: compiling and importing for a layer, and the oracle's last answers."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...layers.interface import devices
from ...problems.dataset import Content, Dataset
from ...problems.qp.stored import StoredQP
from ..cell import Cell
from ..jobs.code import Code
from ..jobs.isolate import Limits, Outcome, Server, child_variables, shared_server
from ..oracle import NoSolutionError, Reference
from ..plan.settings import RunSettings
from ..workload import reference_of
from .timing import loading, warm_family, warm_layer

_UNTIMED = Limits(seconds=1800)
COMPILE_SECONDS = 900.0
_ANSWERS_KEPT = 2  # to the instances that are timed, and to those on which set-ups are tried
_ALWAYS_USED = ("numpy", "scipy", "torch")


class WarmLayer(NamedTuple):
    server: Server
    compile_s: float | None
    modules: list[str]


def preloaded(server: Server, modules: list[str], device: str) -> Server:
    """A server that has these modules loaded; or this one, if its processes could not then use the device."""
    warmer = server.with_modules(modules) if modules else server
    if warmer is server or device == "cpu":
        return warmer
    # A library may start the GPU's driver as it loads, which shows only when a forked process needs the GPU.
    if warmer.run(devices.gpu_name, (device,), _UNTIMED).returned:
        return warmer
    warmer.close()
    return server


def _prepared_data(cell: Cell, data: Content) -> Content:
    return cell.family.on_data(data).prepared_data(cell.windows)


def _reference(cell: Cell, data: Content, seconds: float) -> tuple[StoredQP | None, Reference]:
    """Also the data that the layers must get instead, if a file's limit that looked infinite turns out to bind."""
    family = cell.family.on_data(data)
    solve = partial(reference_of, cell, balanced=True, seconds=seconds)
    if not isinstance(family, StoredQP):
        return None, solve(family)
    try:
        reference = solve(family)
        limited = family.with_limits_that_bind(reference.weights)
        if limited is None:
            return None, reference
    except NoSolutionError:
        limited = family.with_limits_that_bind(None)
        if limited is None:
            raise
    return limited, solve(limited)


class Preparation:
    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings
        self.code = Code()
        self._layers: dict[tuple[Cell, ...], WarmLayer] = {}
        self._solved: dict[tuple[Cell, str], tuple[Content, Outcome]] = {}  # the last that was asked for is last
        self.time_limits: dict[Cell, float] = {}
        self.end_times: dict[Cell, list[float]] = {}
        self.gpu_name = functools.cache(self._gpu_name)

    def server(self, threads: int) -> Server:
        return shared_server(child_variables(threads, self.settings.variables))

    def _miniatures(self, cell: Cell) -> tuple[Cell, ...]:
        dataset = cell.family.choose_data(self.settings.datasets)
        try:
            return cell.miniatures if dataset.fault else cell.miniatures_of(cell.family.on_data(dataset.content))
        except ValueError:  # the cell's row will say what is wrong with the data
            return cell.miniatures

    def is_out_of_time(self, cell: Cell) -> bool:
        ends = self.end_times.get(cell.instances, [])
        allowed = self.settings.problem_seconds
        return allowed is not None and len(ends) > 1 and time.monotonic() > ends[1] + allowed

    def is_warm(self, cell: Cell) -> bool:
        return self._miniatures(cell) in self._layers

    def _loaded(self, server: Server, warm: Callable[[Cell], None], cells: tuple[Cell, ...]) -> WarmLayer:
        limits = replace(self.settings.limits, busy_seconds=COMPILE_SECONDS)
        seconds, modules = server.run(loading, (warm, cells), limits).value or (None, [])
        return WarmLayer(preloaded(server, modules, cells[0].device), seconds, modules)

    def _with_family(self, cell: Cell) -> WarmLayer:
        """What a family imports, cvxpy for one, is loaded once for all its layers."""
        bare = (replace(self._miniatures(cell)[0], layer=""),)
        if bare not in self._layers:
            self._layers[bare] = self._loaded(self.server(cell.threads), warm_family, bare)
        return self._layers[bare]

    def warm(self, cell: Cell) -> WarmLayer:
        """A server with the layer's modules loaded. If the layer fails here, its cells will show how."""
        miniatures = self._miniatures(cell)
        if miniatures not in self._layers:
            self.code.describe(cell.modules)  # before it loads, so that a later edit is never credited with a result
            family = self._with_family(cell)
            layer = self._loaded(family.server, warm_layer, miniatures)
            self._layers[miniatures] = layer._replace(modules=family.modules + layer.modules)
        return self._layers[miniatures]

    def describe_code(self, cell: Cell, loaded: Sequence[str] = ()) -> dict[str, str]:
        """`loaded` are the modules of the cell's process, if it lived to name them."""
        warmed = self.warm(cell).modules if self.is_warm(cell) else []
        return self.code.describe(cell.modules, [*loaded, *warmed, *_ALWAYS_USED])

    def instances(self, cell: Cell, dataset: Dataset, server: Server | None = None) -> tuple[Content, Outcome]:
        """What to make the cell's inputs from, and the oracle's answer to them."""
        key = (cell.instances, dataset.hash)
        found = self._solved.pop(key, None)
        self._solved[key] = found or self._solve(cell, dataset.content, server or self._with_family(cell).server)
        if len(self._solved) > _ANSWERS_KEPT:
            del self._solved[next(iter(self._solved))]
        return self._solved[key]

    def _solve(self, cell: Cell, data: Content, server: Server) -> tuple[Content, Outcome]:
        with server.fork() as process:
            process.start(_prepared_data, cell, data)
            outcome = process.finish(_UNTIMED)
            if not outcome.returned:
                return data, outcome
            if outcome.value is not None:
                data = outcome.value
            limits = self.settings.oracle_limits
            process.start(_reference, cell, data, limits.seconds / 2)
            outcome = process.finish(limits)
        limited, reference = outcome.value or (None, None)
        return data if limited is None else limited, replace(outcome, value=reference)

    def _gpu_name(self, device: str, threads: int) -> str | None:
        """Asked in a child, so that this process holds none of the GPU's memory."""
        return self.server(threads).run(devices.gpu_name, (device,), _UNTIMED).value

    def close(self) -> None:
        for cells, layer in reversed(self._layers.items()):
            if layer.server is not self.server(cells[0].threads):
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
