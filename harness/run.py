"""Runs cells, each in its own process, and stores each as it finishes."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..compat.backtests import as_first_released
from ..layers import LayerUnavailableError, make_layer
from ..layers.registry import DEFAULTS_SUFFIX, find_factory
from ..problems import ProblemSpec
from ..problems.dataset import Dataset
from .conformance import score_layer
from .jobs import environment
from .jobs.cluster import on_cluster
from .jobs.folder import claim
from .jobs.isolate import Outcome
from .measure import devices
from .measure.preparation import preparation_for
from .measure.timing import measure_cell
from .plan.cell import Cell
from .plan.profiles import PEERS_AS_THEY_COME
from .plan.settings import NO_REFERENCE, RunSettings, describe_run
from .store.records import Record, read_record, record_path, write_record, write_summary

Progress = Callable[[int, int, str], None]
_SAMPLING_SHARE = 0.5  # of the time limit; repeats stop there, so that a slow layer still yields a row
_SECONDS_BETWEEN_SUMMARIES = 10
_LEAST_PATIENCE_SECONDS = 5


def why_not(cell: Cell, dataset: Dataset) -> Outcome | None:
    """What stops a cell before any layer is built."""
    if dataset.fault:
        return Outcome("error", reason=f"bad file: {dataset.fault}")
    try:
        devices.require_device(cell.device)
        cell.family.on_data(dataset.content)
    except (LayerUnavailableError, ValueError) as error:
        return Outcome("unavailable", reason=str(error))
    return None


def why_no_reference(outcome: Outcome) -> str:
    reason = re.sub(r"^(Oracle|NoSolution)Error: ", "", outcome.reason)
    advice = {"timeout": "--timeout", "out_of_memory": "--memory-mb"}.get(outcome.status)
    return f"no reference: the oracle passed {advice} ({reason})" if advice else f"no reference: {reason}"


def _execute(cell: Cell, dataset: Dataset, settings: RunSettings) -> Outcome:
    preparation = preparation_for(settings)
    server, compile_s, _ = preparation.warm(cell)
    if cell.is_stress:
        return server.run(score_layer, (cell, settings.max_weight_error, settings.max_gradient_error), settings.limits)
    data, reference = preparation.instances(cell, dataset)
    if reference.reason.startswith("NoSolutionError"):  # then there is nothing to time
        return Outcome("error", reason=why_no_reference(reference))
    start = time.time()
    limits = replace(settings.limits, seconds=preparation.time_limits.get(cell.instances, settings.timeout))
    arguments = (cell, data, reference.value, settings.sampling, start + _SAMPLING_SHARE * limits.seconds)
    outcome = server.run(measure_cell, arguments, limits)
    if outcome.status == "done":
        if settings.patience:
            allowed = round(max(settings.patience * (time.time() - start), _LEAST_PATIENCE_SECONDS))
            preparation.time_limits.setdefault(cell.instances, min(allowed, settings.timeout))
        outcome.value.update(compile_s=compile_s, overhead_s=time.time() - start - outcome.value["measuring_s"])
        return (
            outcome if reference.status == "done" else Outcome(NO_REFERENCE, outcome.value, why_no_reference(reference))
        )
    return outcome


def run_cell(cell: Cell, settings: RunSettings) -> Record:
    dataset = cell.family.choose_data(settings.datasets)
    outcome = (refusal := why_not(cell, dataset)) or _execute(cell, dataset, settings)
    measured = outcome.value or {}
    code = preparation_for(settings).describe_code(cell, measured.pop("loaded", ()))
    status, reason = settings.judge(measured) if outcome.status == "done" else (outcome.status, outcome.reason)
    record = cell.fields | {"status": status, "reason": reason, "checked_windows": cell.checked_windows} | measured
    record |= {"timeout_s": settings.timeout, "data": dataset.name, "data_hash": dataset.hash, "code": code}
    record |= environment.describe()
    if cell.device != "cpu" and not refusal and (gpu := preparation_for(settings).gpu_name(cell.device, cell.threads)):
        record["hardware"] += f", {gpu}"
    return record


def check_request(cells: Sequence[Cell], settings: RunSettings) -> None:
    """Refuse a mistake at once, not as a table of failed cells."""
    for name in {cell.layer_name for cell in cells}:
        with suppress(LayerUnavailableError):  # it gets rows that say so
            find_factory(name)
            if "@" in name or (name.endswith(DEFAULTS_SUFFIX) and name not in PEERS_AS_THEY_COME):
                make_layer(name, ProblemSpec(1, 1, turnover="quadratic"))
    problems = []
    for cell in cells if settings.datasets else ():
        try:
            if not (dataset := cell.family.choose_data(settings.datasets)).fault:
                cell.family.on_data(dataset.content)
        except ValueError as error:
            problems.append(error)
    if len(problems) == len(cells):
        raise problems[0]


def _run_here(
    cells: list[Cell], settings: RunSettings, announce: Callable[[str], None]
) -> Iterator[tuple[Cell, Record]]:
    with closing(preparation_for(settings)) as preparation:
        for cell in cells:
            announce(str(cell) if preparation.is_warm(cell) else f"{cell}, after the layer loads or compiles")
            yield cell, run_cell(cell, settings)


def _find_changes(work: tuple[Sequence[Cell], list[Record]], settings: RunSettings) -> list[list[str]]:
    """For each record, the code that has changed since. A worker also shows here that it can load the cells."""
    cells, records = work
    check_request(cells, settings)
    for cell in {cell.problem: cell for cell in cells}.values():
        _ = cell.family
    return [preparation_for(settings).code.changes(record.get("code", {})) for record in records]


def _could_not_start(record: Record) -> bool:
    return record["status"] == "unavailable" or record["reason"].startswith(("ModuleNotFoundError", "ImportError"))


def _describe_resumption(folder: Path, cells: Sequence[Cell], kept: list[Cell], stored: dict[Cell, Record]) -> str:
    unknown = sum("code" not in stored[cell] for cell in kept)
    return f"{len(kept)} of {len(cells)} cells were already in {folder}; give another --out to measure them again" + (
        f". {unknown} come from an earlier release, which did not record their code" if unknown else ""
    )


def run_cells(
    cells: Sequence[Cell],
    settings: RunSettings,
    folder: Path,
    *,
    scheduler: str | None = None,
    progress: Progress = lambda done, total, doing: None,
    tell: Callable[[str], None] = lambda line: None,
) -> list[Record]:
    """Run the cells that `folder` lacks or whose code has changed, and return the records of all.

    A cell that could not start is tried again. A folder may gain layers.
    """
    check_request(cells, settings)
    modules = tuple({module: None for cell in cells for module in cell.modules})

    def with_its_layers(stored: dict[str, Any]) -> dict[str, Any]:
        described = describe_run([cell for cell in cells if cell.layer in stored.get("layer", ())], settings)
        earlier = sorted(replace(data, content=as_first_released(data.content)).hash for data in settings.datasets)
        return described | {"data": earlier} if earlier == stored.get("data") else described

    with claim(folder, "run", describe_run(cells, settings), with_its_layers):
        stored = {cell: read_record(path) for cell in cells if (path := record_path(folder, cell)).exists()}
        work = (cells, list(stored.values()))
        if scheduler is None:
            changes = _find_changes(work, settings)
        else:
            ((_, changes),) = on_cluster(_find_changes, [work], settings, scheduler, timed=False, modules=modules)
        if changed := sorted({name for names in changes for name in names}):
            tell(f"{', '.join(changed)} changed, so {sum(map(bool, changes))} stored cell(s) are measured again")
        done = {cell: record for (cell, record), names in zip(stored.items(), changes, strict=True) if not names}
        waiting = [cell for cell in cells if cell not in done or _could_not_start(done[cell])]
        if scheduler is None:
            finishing = _run_here(waiting, settings, lambda doing: progress(len(done), len(cells), doing))
        else:
            progress(len(done), len(cells), f"on {scheduler}")
            finishing = on_cluster(run_cell, waiting, settings, scheduler, timed=True, modules=modules)
        summarised = -float("inf")
        try:
            for cell, record in finishing:
                if cell in done and _could_not_start(record):
                    continue
                if cell in done:
                    tell(f"{cell} has become available, and was measured")
                write_record(folder, cell, record := record | {"position": cells.index(cell)})
                done[cell] = record
                if time.monotonic() > summarised + _SECONDS_BETWEEN_SUMMARIES:
                    write_summary(folder, [done[cell] for cell in cells if cell in done])
                    summarised = time.monotonic()
                progress(len(done), len(cells), str(cell))
        finally:
            if records := [done[cell] for cell in cells if cell in done]:
                write_summary(folder, records)
    if kept := [cell for cell in stored if done[cell] is stored[cell]]:
        tell(_describe_resumption(folder, cells, kept, stored))
    return records
