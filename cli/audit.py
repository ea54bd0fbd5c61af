"""`layerbench audit`."""

import statistics
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path

from ..harness.audit import trials
from ..harness.audit.advice import advice, not_tried
from ..harness.audit.alternatives import Alternatives
from ..harness.audit.folder import make_room
from ..harness.audit.index import Index, Listed
from ..harness.audit.judgement import Judgement
from ..harness.audit.recording import Recording
from ..harness.audit.rerun import try_switch
from ..harness.audit.script import Script, Watched, watch_script
from ..harness.audit.watcher.source import Site
from ..harness.audit.wording import findings
from ..harness.cell import Cell
from ..harness.plan.settings import RunSettings
from ..harness.report import tables
from ..harness.run import Progress, check_request
from ..harness.store.table import as_table
from ..harness.verdicts.verdict import Status
from ..harness.words import if_busy
from ..problems.storage import write_atomically
from ..problems.validation import require_count
from .terminal import print_table, progress_bar

_LAYERS_AT_A_SITE = 3
_MOST_LAYERS = 12
_SAMPLING_SECONDS = 0.2
_PATIENCE = 2.0  # another layer may take this many times as long as the script's own


class _ExitCode(IntEnum):
    RIGHT = 0
    WRONG = 1
    NOT_ALL_JUDGED = 2


def _settings(arguments: Namespace) -> RunSettings:
    return RunSettings(
        timeout=arguments.timeout,
        memory_mb=arguments.memory_mb,
        max_weight_error=arguments.max_weight_error,
        max_gradient_error=arguments.max_gradient_error,
        sampling=_SAMPLING_SECONDS,
        patience=_PATIENCE,
    )


def _script(arguments: Namespace) -> Script:
    words = arguments.module or arguments.script
    if not words:
        raise ValueError("give a script to audit, or -m and a module")
    script = Script(words[0], words[1:], bool(arguments.module), arguments.python)
    script.require_runnable()
    if arguments.try_switch:
        script.require_layerbench()
    return script


def _examine(
    recording: Recording, settings: RunSettings, folder: Path, progress: Progress
) -> tuple[list[trials.Examined], dict[Site, str]]:
    """Also why the others were not judged. The layers that took the most time come first, if not all can be."""
    examined = []
    missed = dict(recording.missed)
    at_site = Counter()
    for layer in sorted(recording.layers, key=lambda layer: layer.seconds, reverse=True):
        at_site[layer.site] += 1
        if at_site[layer.site] > _LAYERS_AT_A_SITE or len(examined) == _MOST_LAYERS:
            missed[layer.site] = "it has more distinct problems than are kept"
            continue
        progress(len(examined), len(recording.layers), f"judging what {layer.site} returned")
        try:
            examined.append(trials.examined(layer, settings, folder))
        except ValueError as error:
            missed[layer.site] = str(error)
    order = {id(layer): place for place, layer in enumerate(recording.layers)}
    return sorted(examined, key=lambda one: order[id(one.layer)]), missed


def _print_layers(tried: Alternatives) -> None:
    available = [record for record in tried.candidates.records if record.verdict.status != Status.UNAVAILABLE]
    if available:
        print(f"\n{available[0].problem}")
        print_table(tables.terminal_tables(as_table(available))[0][1])
    if not_tried(tried):
        print(f"{len(not_tried(tried))} more layers were left out for time; --layers names those to try")


def _exit_code(judgements: Sequence[Judgement], has_missed: bool) -> _ExitCode:
    if any(judgement.is_wrong for judgement in judgements):
        return _ExitCode.WRONG
    if has_missed or any(judgement.verdict.status != Status.OK for judgement in judgements):
        return _ExitCode.NOT_ALL_JUDGED
    return _ExitCode.RIGHT


def _usual_load(tried: Sequence[Alternatives]) -> float:
    """Each cell measures that of other work for itself. A meter here would count our own servers, once they end."""
    loads = [record.columns.get("other_load") for one in tried for record in one.candidates.records]
    return statistics.median([load for load in loads if load is not None] or [0.0])


def _judge(
    script: Script, watched: Watched, settings: RunSettings, layers: Sequence[str] | None, folder: Path
) -> tuple[list[Alternatives], str, _ExitCode]:
    """What was tried for each layer, and the verdict."""
    recording = watched.recording
    with progress_bar() as update:
        examined, missed = _examine(recording, settings, folder, update)
    notes = [f"{script.name} {watched.ending}."] if watched.ending else []
    notes += [f"At {site}, a call was not judged, because {why.rstrip('.')}." for site, why in missed.items()]
    if not examined:
        why = "no call could be kept" if missed else "it called no CvxpyLayer (for PyTorch) and no qpth QPFunction"
        raise ValueError(" ".join([f"there is nothing to judge in {script.name}: {why}.", *notes]))
    problems = [Listed(one.file, one.layer.site, one.layer.count) for one in examined if one.file]
    failures = [file for one in examined for file in one.failure_files.values()]
    Index(problems, notes, recording.is_cut_short, len(missed), failures).write(folder)

    with progress_bar() as update:
        tried = trials.tried(examined, settings, layers, folder, update)
    notes += if_busy(watched.other_load, "the script ran")
    notes += if_busy(_usual_load(tried), "the layers were compared")
    exit_code = _exit_code([one.judgement for one in tried], bool(missed))
    if exit_code == _ExitCode.NOT_ALL_JUDGED:
        notes.append("Nothing was found wrong, but not every answer and gradient could be judged.")
    verdicts = ["\n".join([*findings(one.judgement, recording.layers), *advice(one, watched.seconds)]) for one in tried]
    return tried, "\n\n".join([*notes, *verdicts]), exit_code


def audit(arguments: Namespace) -> int:
    # A mistake is refused now, and not after a script that may take hours.
    script = _script(arguments)
    settings = _settings(arguments)
    check_request([Cell.of(name) for name in arguments.layers or ["kkt"]], settings)
    most_calls = 0 if arguments.max_calls is None else require_count("--max-calls", arguments.max_calls)
    folder = arguments.out or Path("runs") / f"audit-{script.name if script.is_module else Path(script.name).stem}"
    make_room(folder)

    with tempfile.TemporaryDirectory(prefix=".log-", dir=folder) as scratch:
        watched = watch_script(script, Path(scratch) / "log", most_calls)
        tried, text, exit_code = _judge(script, watched, settings, arguments.layers, folder)
        write_atomically(folder / "verdict.txt", text + "\n")  # a second run may take hours too
        if arguments.try_switch:
            text += "\n\n" + "\n".join(try_switch(script, watched, tried, Path(scratch) / "second", most_calls))
            write_atomically(folder / "verdict.txt", text + "\n")
    for one in tried:
        _print_layers(one)
    print(f"wrote {folder / 'verdict.txt'}, with the problems and every layer's row beside it\n\n{text}")
    return exit_code.value
