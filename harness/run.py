"""Runs cells, each in its own process, and stores each as it finishes."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import torch

from ..layers import LayerUnavailableError, make_layer
from ..layers.registry import find_factory
from ..problems import ProblemSpec
from ..problems.portfolio.windows import usable_starts
from ..problems.validation import require_number
from . import environment
from .cell import Cell
from .conformance import score_layer
from .datasets import Dataset, dataset_for
from .jobs.cluster import on_cluster
from .jobs.folder import claim, varying_settings
from .jobs.isolate import Limits, Outcome, run_isolated
from .measure import measure_cell
from .records import Record, read_record, record_path, write_record, write_summary
from .workload import cell_reference, require_device

_UNTIMED = Limits(seconds=1800, memory_mb=float("inf"))
_SAMPLING_SHARE = 0.5  # of the time limit; repeats stop there, so that a slow layer still yields a row


@dataclass(frozen=True)
class RunSettings:
    """`memory_mb` of None means 80% of the memory of the machine that runs the cell."""

    datasets: Sequence[Dataset] = field(default=())
    timeout: float = 120.0
    memory_mb: float | None = None
    max_weight_error: float = 1e-4
    max_gradient_error: float = 1e-3

    def __post_init__(self) -> None:
        for name in ("timeout", "memory_mb", "max_weight_error", "max_gradient_error"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=True)

    @property
    def limits(self) -> Limits:
        return Limits(self.timeout, self.memory_mb or 0.8 * psutil.virtual_memory().total / 2**20)


def _compile_kernels() -> None:
    forecast = torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    make_layer("mdfp", ProblemSpec(1, 1))(forecast, torch.ones(1, 1), torch.ones(1)).sum().backward()


class _Preparation:
    """Untimed work that consecutive cells share: compiling the kernels, and the last oracle solve."""

    compiled = False
    last: tuple[Any, Outcome] | None = None

    @classmethod
    def must_compile(cls, cell: Cell) -> bool:
        return not cls.compiled and cell.layer_name.startswith(("mdfp", "kkt", "bpqp@structured"))

    @classmethod
    def compile_for(cls, cell: Cell) -> None:
        if cls.must_compile(cell):
            cls.compiled = run_isolated(_compile_kernels, (), _UNTIMED, 1).status == "done"

    @classmethod
    def reference(cls, cell: Cell, dataset: Dataset) -> Outcome:
        problem = (replace(cell, layer="", device="cpu", epochs=1, tol=1.0, threads=1), dataset.hash)
        if cls.last is None or cls.last[0] != problem:
            threads = environment.available_cores() if cell.n_assets > 200 else 1
            cls.last = problem, run_isolated(cell_reference, (cell, dataset.returns), _UNTIMED, 1, threads)
        return cls.last[1]


def _execute(cell: Cell, dataset: Dataset, settings: RunSettings) -> Outcome:
    try:
        require_device(cell.device)
        usable_starts(cell.spec, dataset.returns)
    except (LayerUnavailableError, ValueError) as error:
        return Outcome("unavailable", reason=str(error))
    _Preparation.compile_for(cell)
    if cell.stress:
        thresholds = (settings.max_weight_error, settings.max_gradient_error)
        return run_isolated(score_layer, (cell, *thresholds), settings.limits, cell.threads)
    reference = _Preparation.reference(cell, dataset)
    if reference.status != "done":
        return Outcome("error", reason=f"no reference: {reference.reason}")
    arguments = (cell, dataset.returns, reference.value, time.time() + _SAMPLING_SHARE * settings.timeout)
    return run_isolated(measure_cell, arguments, settings.limits, cell.threads)


def judge(measured: Record, settings: RunSettings) -> tuple[str, str]:
    """The status and reason of a cell that ran to its end."""
    if "checks" in measured:
        faults = [name for name, fault in measured["checks"].items() if fault]
    else:
        limits = {"weight": settings.max_weight_error, "gradient": settings.max_gradient_error}
        errors = {name: measured[f"{name}_error"] for name in limits}
        faults = [
            f"{name} error {errors[name]:.2g} > {limit:g}"
            for name, limit in limits.items()
            if not errors[name] <= limit
        ]
    return "inaccurate" if faults else "ok", "; ".join(faults)


def run_cell(cell: Cell, settings: RunSettings) -> Record:
    dataset = dataset_for(cell, settings.datasets)
    outcome = _execute(cell, dataset, settings)
    measured = outcome.value or {}
    status, reason = judge(measured, settings) if outcome.status == "done" else (outcome.status, outcome.reason)
    record = asdict(cell) | {"status": status, "reason": reason, "checked_windows": cell.checked_windows} | measured
    record |= {
        "timeout_s": settings.timeout,
        "data": dataset.name,
        "data_hash": dataset.hash,
    } | environment.describe()
    if "gpu" in record:
        record["hardware"] += f", {record.pop('gpu')}"
    return record


def check_request(cells: Sequence[Cell], settings: RunSettings) -> None:
    """Refuse a mistake at once, not as a table of failed cells."""
    for name in {cell.layer_name for cell in cells}:
        try:
            find_factory(name)
            if "@" in name:
                make_layer(name, ProblemSpec(1, 1, turnover="quadratic"))
        except LayerUnavailableError:
            pass  # it gets rows that say so
    problems = []
    for cell in cells if settings.datasets else ():
        try:
            usable_starts(cell.spec, dataset_for(cell, settings.datasets).returns)
        except ValueError as error:
            problems.append(error)
    if len(problems) == len(cells):
        raise problems[0]


def describe_run(cells: Sequence[Cell], settings: RunSettings) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    limits = {name: value for name, value in vars(settings).items() if name != "datasets"}
    data = sorted(dataset.hash for dataset in settings.datasets)
    return varying_settings([asdict(cell) for cell in cells]) | limits | {"data": data}


def _run_here(
    cells: list[Cell], settings: RunSettings, announce: Callable[[str], None]
) -> Iterator[tuple[Cell, Record]]:
    for cell in cells:
        announce(
            f"{cell}, after compiling the kernels (under a minute, once)"
            if _Preparation.must_compile(cell)
            else str(cell)
        )
        yield cell, run_cell(cell, settings)


def run_cells(
    cells: Sequence[Cell],
    settings: RunSettings,
    folder: Path,
    *,
    scheduler: str | None = None,
    progress: Callable[[int, int, str], None] = lambda done, total, doing: None,
) -> list[Record]:
    """Run the cells that `folder` lacks, and return the records of all."""
    check_request(cells, settings)
    with claim(folder, "run", describe_run(cells, settings)):
        done = {cell: read_record(path) for cell in cells if (path := record_path(folder, cell)).exists()}
        waiting = [cell for cell in cells if cell not in done]
        if scheduler is None:
            finishing = _run_here(waiting, settings, lambda doing: progress(len(done), len(cells), doing))
        else:
            progress(len(done), len(cells), f"on {scheduler}")
            finishing = on_cluster(run_cell, waiting, settings, scheduler, timed=True)
        for cell, record in finishing:
            done[cell] = record | {"position": cells.index(cell)}
            write_record(folder, cell, done[cell])
            write_summary(folder, [done[cell] for cell in cells if cell in done])
            progress(len(done), len(cells), str(cell))
        records = [done[cell] for cell in cells]
        write_summary(folder, records)
    return records
