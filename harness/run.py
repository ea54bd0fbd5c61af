"""Runs cells, each in its own process, and stores each as it finishes."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..ipmo.first_release import as_first_released
from ..layers import LayerUnavailableError, make_layer
from ..layers.interface import devices
from ..layers.options import options_in
from ..layers.registry import DEFAULTS_SUFFIX, find_factory, takes_option
from ..problems import ProblemSpec
from ..problems.dataset import Dataset
from .cell import Cell
from .conformance import score_layer
from .jobs import environment
from .jobs.cluster import on_cluster
from .jobs.folder import claim
from .jobs.isolate import Outcome
from .measure.preparation import preparation_for
from .measure.timing import measure_cell
from .measure.tuning import Choice, choose_set_up, score_of
from .oracle import NoSolutionError, OracleError
from .plan.lineups import PEERS_AS_THEY_COME
from .plan.settings import RunSettings, describe_run
from .store.records import Record, read_record, record_path, write_record
from .store.table import write_summary
from .verdicts.verdict import Finding, Kind, Status, Verdict

Progress = Callable[[int, int, str], None]
Measured = dict[str, Any]
_SAMPLING_SHARE = 0.5  # of the time limit; repeats stop there, so that a slow layer still yields a row
_SECONDS_BETWEEN_SUMMARIES = 10
_LEAST_PATIENCE_SECONDS = 5
_FLAG_OF_LIMIT = {Status.TIMEOUT: "--oracle-timeout, or else --timeout", Status.OUT_OF_MEMORY: "--memory-mb"}
_NOT_TRIED = Verdict(Status.UNAVAILABLE, (Finding(Kind.NOT_TRIED),))


def refusal_of(cell: Cell, dataset: Dataset) -> Verdict | None:
    """What stops a cell before any layer is built."""
    if dataset.fault:
        return Verdict(Status.ERROR, (Finding(Kind.BAD_FILE, detail=dataset.fault),))
    try:
        devices.require_device(cell.device)
        cell.family.on_data(dataset.content)
    except (LayerUnavailableError, ValueError) as error:
        return Verdict(Status.UNAVAILABLE, (Finding(Kind.FAILURE, detail=str(error)),))
    return None


def why_no_reference(oracle: Outcome) -> Finding:
    detail = oracle.message if oracle.raised(OracleError) else oracle.description
    if oracle.status in _FLAG_OF_LIMIT:
        detail = f"the oracle passed {_FLAG_OF_LIMIT[oracle.status]} ({detail})"
    return Finding(Kind.NO_SOLUTION if oracle.raised(NoSolutionError) else Kind.NO_REFERENCE, detail=detail)


def _check_conformance(cell: Cell, settings: RunSettings) -> tuple[Verdict, Measured]:
    arguments = (cell, settings.max_weight_error, settings.max_gradient_error)
    outcome = preparation_for(settings).warm(cell).server.run(score_layer, arguments, settings.limits)
    if not outcome.returned:
        return Verdict(outcome.status, (outcome.finding,)), {}
    return settings.judge(outcome.value), outcome.value


def _time_and_judge(
    cell: Cell, set_up: str | None, dataset: Dataset, settings: RunSettings
) -> tuple[Verdict, Measured]:
    preparation = preparation_for(settings)
    warm = preparation.warm(cell)
    data, oracle = preparation.instances(cell, dataset)
    if oracle.raised(NoSolutionError):  # then there is nothing to time
        return Verdict(Status.ERROR, (why_no_reference(oracle),)), {}

    start = time.time()
    limits = replace(settings.limits, seconds=preparation.time_limits.get(cell.instances, settings.timeout))
    stop_by = start + _SAMPLING_SHARE * limits.seconds
    arguments = (cell.in_set_up(set_up), data, oracle.value, settings.sampling, stop_by)
    outcome = warm.server.run(measure_cell, arguments, limits)
    seconds = time.time() - start
    if outcome.status == Status.ERROR and not oracle.returned:  # the problem may be to blame
        return Verdict(Status.ERROR, (outcome.finding, why_no_reference(oracle))), {}
    if not outcome.returned:
        return Verdict(outcome.status, (outcome.finding,)), {}

    if settings.patience:
        allowed = round(max(settings.patience * seconds, _LEAST_PATIENCE_SECONDS))
        preparation.time_limits.setdefault(cell.instances, min(allowed, settings.timeout))
    measured = outcome.value | {"compile_s": warm.compile_s, "overhead_s": seconds - outcome.value["measuring_s"]}
    if not oracle.returned:
        return Verdict(Status.NO_REFERENCE, (why_no_reference(oracle),)), measured
    return settings.judge(measured), measured


def _in_its_best_set_up(cell: Cell, dataset: Dataset, settings: RunSettings) -> tuple[Verdict, Measured]:
    if not cell.set_ups:
        return _time_and_judge(cell, None, dataset, settings)
    measure = cache(partial(_time_and_judge, cell, dataset=dataset, settings=settings))
    first, *others = cell.set_ups
    verdict, measured = measure(first)
    if verdict.status == Status.UNAVAILABLE:
        return verdict, measured
    data, oracle = preparation_for(settings).instances(cell, dataset)
    if verdict.status in (Status.OK, Status.NO_REFERENCE) or not oracle.returned:
        return verdict, measured | {"set_up": first}

    start = time.monotonic()
    choice = Choice(first, others)
    if settings.tuning_seconds:
        choice = choose_set_up(cell, data, oracle.value, lambda name: score_of(measure(name)[1], settings), settings)
    verdict, measured = measure(choice.set_up)
    return verdict, measured | {
        "set_up": choice.set_up,
        "untried_set_ups": " ".join(choice.untried),
        "tuning_s": time.monotonic() - start,
        "tuning_limit_s": settings.tuning_seconds,
    }


def _outgrown(cell: Cell, finished: Mapping[Cell, Record]) -> Verdict | None:
    """The cell takes the status of a smaller one that passed a limit."""
    for other, record in finished.items():
        if record.verdict.status in _FLAG_OF_LIMIT and cell.outgrows(other):
            return Verdict(record.verdict.status, (Finding(Kind.OUTGROWN),))
    return None


def run_cell(cell: Cell, settings: RunSettings, refusal: Verdict | None = None) -> Record:
    """Given a `refusal`, it measures nothing and records that."""
    preparation = preparation_for(settings)
    dataset = cell.family.choose_data(settings.datasets)
    if refusal is None:
        refusal = _NOT_TRIED if preparation.is_out_of_time(cell) else refusal_of(cell, dataset)
    if refusal is not None:
        verdict = refusal
        measured = {}
    elif cell.is_stress:
        verdict, measured = _check_conformance(cell, settings)
    else:
        verdict, measured = _in_its_best_set_up(cell, dataset, settings)
    preparation.end_times.setdefault(cell.instances, []).append(time.monotonic())
    code = preparation.describe_code(cell, measured.pop("loaded", ()))
    origin = {"timeout_s": settings.timeout, "data": dataset.name, "data_hash": dataset.hash, "code": code}
    origin |= environment.describe()
    gpu = preparation.gpu_name(cell.device, cell.threads) if cell.device != "cpu" and refusal is None else None
    if gpu:
        origin["hardware"] += f", {gpu}"
    return Record.of(cell.fields, verdict, {"checked_windows": cell.checked_windows} | measured | origin)


def check_request(cells: Sequence[Cell], settings: RunSettings) -> None:
    """Refuse a mistake at once, not as a table of failed cells."""
    for name in {cell.layer_name for cell in cells}:
        with suppress(LayerUnavailableError):  # it gets rows that say so
            find_factory(name)
            for option in options_in(name):
                if not takes_option(name, option):
                    raise ValueError(f"the layer {name} has no option named {option}")
            if "@" in name or (name.endswith(DEFAULTS_SUFFIX) and name not in PEERS_AS_THEY_COME):
                make_layer(name, ProblemSpec(1, 1, turnover="quadratic"))
    if not settings.datasets:
        return
    unsuited = []
    for cell in cells:
        try:
            dataset = cell.family.choose_data(settings.datasets)
            if not dataset.fault:
                cell.family.on_data(dataset.content)
        except ValueError as error:
            unsuited.append(error)
    if len(unsuited) == len(cells):
        raise unsuited[0]


def _run_here(
    cells: list[Cell], settings: RunSettings, finished: Mapping[Cell, Record], announce: Callable[[str], None]
) -> Iterator[tuple[Cell, Record]]:
    """The caller adds each record to `finished` before it asks for the next."""
    with closing(preparation_for(settings)) as preparation:
        for cell in cells:
            announce(str(cell) if preparation.is_warm(cell) else f"{cell}, after the layer loads or compiles")
            yield cell, run_cell(cell, settings, _outgrown(cell, finished) if settings.skips_larger else None)


def _modules(cells: Sequence[Cell]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(module for cell in cells for module in cell.modules))


def _find_changes(work: tuple[Sequence[Cell], list[Record]], settings: RunSettings) -> list[list[str]]:
    """For each record, what has changed since. A worker also shows here that it can load the cells."""
    cells, records = work
    check_request(cells, settings)
    for cell in {cell.problem: cell for cell in cells}.values():
        _ = cell.family
    changes = [preparation_for(settings).code.changes(record.code or {}) for record in records]
    for record, changed in zip(records, changes, strict=True):
        if record.columns.get("untried_set_ups") and record.columns["tuning_limit_s"] < settings.tuning_seconds:
            changed.append("--tuning-seconds")
    return changes


def _still_current(
    cells: Sequence[Cell], settings: RunSettings, folder: Path, scheduler: str | None, tell: Callable[[str], None]
) -> dict[Cell, Record]:
    """The stored records whose code has not changed."""
    stored = {cell: read_record(record_path(folder, cell)) for cell in cells if record_path(folder, cell).exists()}
    work = (cells, list(stored.values()))
    if scheduler is None:
        changes = _find_changes(work, settings)
    else:
        ((_, changes),) = on_cluster(_find_changes, [work], settings, scheduler, timed=False, modules=_modules(cells))
    current = {cell: stored[cell] for cell, changed in zip(stored, changes, strict=True) if not changed}
    if len(current) < len(stored):
        names = ", ".join(sorted({name for changed in changes for name in changed}))
        tell(f"{names} changed, so {len(stored) - len(current)} stored cell(s) are measured again")
    return current


def _could_not_start(record: Record) -> bool:
    return record.verdict.status == Status.UNAVAILABLE or record.verdict.has(Kind.FAILED_IMPORT, Kind.OUTGROWN)


def _describe_resumption(folder: Path, kept: Sequence[Record], total: int) -> str:
    words = f"{len(kept)} of {total} cells were already in {folder}; give another --out to measure them again"
    unknown = sum(record.code is None for record in kept)
    if unknown:
        words += f". {unknown} come from an earlier release, which did not record their code"
    return words


def _as_started(cells: Sequence[Cell], settings: RunSettings, stored: dict[str, Any]) -> dict[str, Any]:
    """The run's description without the layers that the folder lacks, since a folder may gain layers."""
    described = describe_run([cell for cell in cells if cell.layer in stored.get("layer", ())], settings)
    earlier = sorted(replace(data, content=as_first_released(data.content)).hash for data in settings.datasets)
    if earlier == stored.get("data"):
        described["data"] = earlier
    return described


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

    A cell that could not start is tried again.
    """
    check_request(cells, settings)
    with claim(folder, "run", describe_run(cells, settings), partial(_as_started, cells, settings)):
        kept = _still_current(cells, settings, folder, scheduler, tell)
        done = dict(kept)

        def in_order() -> list[Record]:
            return [done[cell] for cell in cells if cell in done]

        def announce(doing: str) -> None:
            progress(len(done), len(cells), doing)

        waiting = [cell for cell in cells if cell not in kept or _could_not_start(kept[cell])]
        if scheduler is None:
            finishing = _run_here(waiting, settings, done, announce)
        else:
            announce(f"on {scheduler}")
            finishing = on_cluster(run_cell, waiting, settings, scheduler, timed=True, modules=_modules(cells))
        summarised_at = -math.inf
        try:
            for cell, record in finishing:
                if cell in kept:
                    if _could_not_start(record):
                        continue
                    del kept[cell]
                    tell(f"{cell} has become available, and was measured")
                record = record.with_columns(position=cells.index(cell))
                write_record(folder, cell, record)
                done[cell] = record
                if time.monotonic() > summarised_at + _SECONDS_BETWEEN_SUMMARIES:
                    write_summary(folder, in_order())
                    summarised_at = time.monotonic()
                announce(str(cell))
        finally:
            if done:
                write_summary(folder, in_order())
    if kept:
        tell(_describe_resumption(folder, list(kept.values()), len(cells)))
    return in_order()
