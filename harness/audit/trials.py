"""Examines a script's layers, and times other settings and other layers on their problems."""

import subprocess
import sys
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from ...layers.peers.as_written import Fix, fixes_for
from ...layers.peers.cvxpylayers_layer import BACKWARD_ONLY
from ...layers.registry import AS_WRITTEN
from ...problems.dataset import Dataset
from ...problems.parametric.files import read_problem
from ...problems.parametric.sampled import Library
from ..cell import Cell
from ..jobs.environment import available_cores
from ..jobs.isolate import Server, child_variables, shared_server
from ..measure.preparation import COMPILE_SECONDS
from ..paired.intervals import Interval
from ..paired.ratios import measure_ratios
from ..plan.lineups import GENERAL, PEERS_AS_THEY_COME
from ..plan.settings import RunSettings
from ..profiles import expand
from ..run import Progress, run_cells
from ..store.records import Record
from . import start_up
from .alternatives import Alternatives, Candidates, Turns, right_others
from .building import seconds_to_build
from .examination import Examination, examine
from .folder import FIXES_FOLDER, store_problem
from .judgement import Judgement
from .recording import WatchedLayer
from .replay import Replay, replay

_SECONDS_TO_EXAMINE = 90.0  # beyond the time limit of a layer
_SECONDS_FOR_OTHER_LAYERS = 25.0
_SECONDS_FOR_A_FIX = 8.0
_PAIRING_SECONDS = 2.0
_PAIRS = 5  # three leave so wide an interval that a threefold gain can pass for a tie
_SECONDS_FOR_BUILDING = 20.0
_LAYERS_TO_BUILD = 3  # besides the script's own
_LIKELY_BEST = ("kkt", "moreau", "bpqp", "proxsuite")


class Examined(NamedTuple):
    layer: WatchedLayer
    found: Examination
    file: str  # of the sample to be timed, if there is one
    failure_files: dict[int, str]  # by the call's count


def _server(settings: RunSettings) -> Server:
    return shared_server(child_variables(available_cores(), settings.variables))


def examined(layer: WatchedLayer, settings: RunSettings, folder: Path) -> Examined:
    """Stores its problems too. Raises a ValueError that says why it could not be examined."""
    limits = replace(settings.limits, seconds=settings.timeout + _SECONDS_TO_EXAMINE, busy_seconds=COMPILE_SECONDS / 10)
    outcome = _server(settings).run(examine, (layer,), limits)
    if not outcome.returned:
        raise ValueError(outcome.message if outcome.raised(ValueError) else outcome.description)
    found = outcome.value
    file = "" if found.sample is None else store_problem(folder, layer.site, found.sample)
    failure_files = {
        failure.call: store_problem(folder, layer.site, failure.sample, f"-call-{failure.call}")
        for failure in (*found.failures, found.unsolvable or found.crash)
        if failure is not None and failure.sample is not None
    }
    return Examined(layer, found, file, failure_files)


def has_our_version(layer: WatchedLayer) -> bool:
    if not fixes_for(layer.library):
        return True
    try:
        return metadata.version(layer.library.value) == layer.version
    except metadata.PackageNotFoundError:
        return False


def _needs_a_recent_diffcp(fix: Fix) -> bool:
    return fix.settings.get("solve_method") == "Clarabel" or fix.settings.get(BACKWARD_ONLY) == "lsmr"


def _can_take(layer: WatchedLayer, fix: Fix) -> bool:
    if layer.library is not Library.CVXPYLAYERS:
        return True
    if BACKWARD_ONLY in fix.settings and not all(any(call.needs_gradient) for call in layer.calls):
        return False
    return has_our_version(layer) or (fix.interface == layer.interface and not _needs_a_recent_diffcp(fix))


def _fixes_to_try(judgement: Judgement) -> list[str]:
    layer = judgement.layer
    if not judgement.needs_a_fix(judgement.verdict) or judgement.is_wrong_only_in_the_script:
        return []
    if judgement.must_keep_its_gradient or judgement.makes_up_answers:
        return []
    fixes = {name: fix for name, fix in fixes_for(layer.library).items() if _can_take(layer, fix)}
    # The smallest change keeps the solver, and needs no care in a call without a gradient.
    names = sorted(
        fixes,
        key=lambda name: (
            fixes[name].interface != layer.interface,
            BACKWARD_ONLY in fixes[name].settings,
            _needs_a_recent_diffcp(fixes[name]),
        ),
    )
    return [f"{AS_WRITTEN}@{name}" for name in names]


def _cells(layers: Sequence[str], datasets: Sequence[Dataset]) -> list[Cell]:
    given = {"problem": [dataset.name for dataset in datasets], "epochs": [1], "layer": list(dict.fromkeys(layers))}
    return expand("quick", given, datasets)


def _fixes(judgement: Judgement, dataset: Dataset, folder: Path, progress: Progress) -> list[Record]:
    """They are tried in turn, until one is right."""
    timeout = min(judgement.settings.timeout, _SECONDS_FOR_A_FIX)
    settings = replace(judgement.settings, datasets=[dataset], timeout=timeout, patience=None, token=uuid.uuid4().hex)
    names = _fixes_to_try(judgement)
    records = []
    for count in range(1, len(names) + 1):
        cells = _cells(names[:count], [dataset])
        records = run_cells(cells, settings, folder / FIXES_FOLDER / Path(dataset.name).stem, progress=progress)
        if judgement.needs_no_fix(records[-1].verdict):
            break
    return records


def _build_seconds(judgement: Judgement, records: Sequence[Record], progress: Progress) -> dict[str, float] | None:
    """If the script often builds its layer again, the fastest at solving need not be the fastest for it."""
    others = right_others(judgement, records)[:_LAYERS_TO_BUILD]
    if not judgement.layer.is_often_rebuilt or judgement.own is None or not others:
        return None
    names = [AS_WRITTEN, *(record.layer for record in others)]
    limits = replace(judgement.settings.limits, seconds=_SECONDS_FOR_BUILDING)
    seconds = {}
    for done, name in enumerate(names):
        progress(done, len(names), f"building {name}")
        outcome = _server(judgement.settings).run(seconds_to_build, (judgement.found.sample, name), limits)
        if outcome.returned:
            seconds[name] = outcome.value
    can_compare = AS_WRITTEN in seconds and len(seconds) > 1
    return seconds if can_compare else None


def _replayed(candidates: Candidates, progress: Progress) -> Candidates:
    """Until the best that is left has taken the script's calls."""
    judgement = candidates.judgement
    if judgement.must_keep_its_gradient or judgement.errors.solution is None:
        return candidates
    limits = replace(judgement.settings.limits, seconds=judgement.settings.timeout + _SECONDS_TO_EXAMINE)
    while (best := candidates.best) is not None and best.layer not in candidates.replays:
        progress(0, 1, f"replaying the calls through {best.layer}")
        given = (judgement.layer, best.layer, judgement.needs, judgement.found.troubled_calls, judgement.has_bad_inputs)
        outcome = _server(judgement.settings).run(replay, given, limits)
        found = outcome.value if outcome.returned else Replay(f"its replay stopped: {outcome.description}")
        candidates = replace(candidates, replays={**candidates.replays, best.layer: found})
    return candidates


def _start_up_seconds(tried: Alternatives, file: Path) -> float | None:
    if tried.advised is None:
        return None
    command = [sys.executable, "-P", "-m", start_up.__name__, file, tried.advised.layer]
    with suppress(subprocess.SubprocessError):
        done = subprocess.run(command, capture_output=True, check=True, timeout=tried.judgement.settings.timeout)
        return max(float(done.stdout.split()[-1]), 0.0)
    return None


def _turns(
    candidates: Candidates, records: dict[Cell, Record], settings: RunSettings, folder: Path, progress: Progress
) -> Turns | None:
    best = candidates.best
    judgement = candidates.judgement
    if best is None or judgement.own is None or judgement.must_keep_its_gradient:
        return None
    cells = {cell.layer: cell for cell in records}
    pair = (cells[best.layer], cells[AS_WRITTEN])
    (row,) = measure_ratios([pair], records, settings, folder, _PAIRING_SECONDS, progress, fewest_pairs=_PAIRS)
    gain = Interval.stored_in(row, "both")
    return None if gain is None else Turns(row["B_s"], gain)


def tried(
    examined: Sequence[Examined], settings: RunSettings, layers: Sequence[str] | None, folder: Path, progress: Progress
) -> list[Alternatives]:
    """Times the script's own layers and these others. Without names, as many as the time allows."""
    datasets = {one.file: Dataset(one.file, read_problem(folder / one.file)) for one in examined if one.file}
    timing = replace(settings, datasets=list(datasets.values()))
    if not layers:
        layers = [*_LIKELY_BEST, *GENERAL, *PEERS_AS_THEY_COME]
        timing = replace(timing, problem_seconds=_SECONDS_FOR_OTHER_LAYERS)
    records = {}
    if datasets:
        cells = _cells([AS_WRITTEN, *layers], timing.datasets)
        records = dict(zip(cells, run_cells(cells, timing, folder, progress=progress), strict=True))

    found = []
    for one in examined:
        by_cell = {cell: record for cell, record in records.items() if cell.problem == one.file}
        on_sample = list(by_cell.values())
        own = next((record for record in on_sample if record.layer == AS_WRITTEN and record.is_timed), None)
        judgement = Judgement(one.layer, one.found, settings, own, one.failure_files)
        candidates = Candidates(judgement, on_sample, _build_seconds(judgement, on_sample, progress))
        candidates = _replayed(candidates, progress)
        turns = _turns(candidates, by_cell, timing, folder, progress)
        fixes = _fixes(judgement, datasets[one.file], folder, progress) if one.file else []
        alternatives = Alternatives(candidates, turns, fixes, None)
        found.append(replace(alternatives, start_up_seconds=_start_up_seconds(alternatives, folder / one.file)))
    return found
