"""Runs a race: each layer's search of learning rates, and then its trainings. Each is stored as it finishes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...problems.storage import Format, read_json, write_json
from ...problems.validation import require_count, require_number
from ..cell import Cell
from ..jobs import environment
from ..jobs.folder import claim
from ..jobs.isolate import Limits, Outcome, Process
from ..measure.preparation import COMPILE_SECONDS, preparation_for
from ..plan.settings import RunSettings, describe_run
from ..run import Progress, check_request, refusal_of
from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Status
from .curve_files import ALONG_A_CURVE, CURVE_FORMAT, SEARCH_FORMAT, Curve, curve_path, search_path, write_tables
from .judge import EXACT_LAYER, Judge
from .loop import TWO_STAGE
from .runner import Checkpoint, Trained, TrainingPlan, run_training
from .task import SEARCH, Draw, Task

_GRACE_SECONDS = 300  # for the set-up, the first epoch and the last
_JUDGING_SECONDS = 3600
_PROBES = 4  # along a curve


@dataclass(frozen=True)
class Rules:
    task: Task
    learning_rates: Sequence[float]
    seeds: int
    settings: RunSettings
    """Its `timeout` is the most training time."""

    def __post_init__(self) -> None:
        require_count("--seeds", self.seeds, most=10_000)
        for rate in self.learning_rates:
            require_number("--learning-rate", rate, positive=True)


def describe_race(cells: Sequence[Cell], rules: Rules) -> dict[str, Any]:
    """What must stay the same for it to resume. Layers and seeds may be added."""
    rates = list(rules.learning_rates)
    others = {"learning_rate": rates if len(rates) > 1 else rates[0], "hardware": environment.hardware()}
    return describe_run(cells, rules.settings) | others | rules.task.identity


class _Heat:
    """The layers on one problem, and their judge."""

    def __init__(self, cells: Sequence[Cell], rules: Rules) -> None:
        self.rules = rules
        self.preparation = preparation_for(rules.settings)
        self.cells = [*cells, replace(cells[0], layer=TWO_STAGE)]
        self.exact = replace(cells[0], layer=EXACT_LAYER, device="cpu")
        self.dataset = self.exact.family.choose_data(rules.settings.datasets)
        self._judge: Process | None = None
        refusal = refusal_of(cells[0], self.dataset)
        if refusal is not None:
            raise ValueError(f"{cells[0].problem}: {reason_for(refusal)}")
        self.preparation.code.describe(rules.task.modules)  # before they run, so that no later edit is credited
        try:
            self.described = self._answer("described")
        finally:
            self.close()

    def _ask(self, member: str, *arguments: object, seconds: float = _JUDGING_SECONDS) -> Outcome:
        """A judge that has failed is replaced for the next question."""
        limits = Limits(_JUDGING_SECONDS, self.rules.settings.limits.memory_mb, COMPILE_SECONDS)
        outcome = Outcome(Status.OK)
        if self._judge is None:
            self._judge = self.preparation.warm(self.exact).server.fork()
            self._judge.start(Judge, self.rules.task, self.exact, self.dataset.content, keep=True)
            outcome = self._judge.finish(limits)
        if outcome.returned:
            self._judge.start(member, *arguments)
            outcome = self._judge.finish(Limits(seconds, limits.memory_mb))
        if not outcome.returned:
            self.close()
        return outcome

    def _answer(self, member: str, *arguments: object) -> Any:
        outcome = self._ask(member, *arguments)
        if not outcome.returned:
            raise ValueError(outcome.message if outcome.raised(ValueError) else outcome.description)
        return outcome.value

    def close(self) -> None:
        if self._judge is not None:
            self._judge.close()
            self._judge = None

    def _host(self, cell: Cell) -> Cell:
        """The cell whose server it runs on."""
        return self.exact if cell.layer == TWO_STAGE else cell

    def _train(self, plan: TrainingPlan) -> Outcome:
        settings = self.rules.settings
        best = self._answer("best_in_training", plan.draw)
        arguments = (self.rules.task, plan, self.dataset.content, best, settings.timeout)
        limits = Limits(2 * settings.timeout + _GRACE_SECONDS, settings.limits.memory_mb)
        return self.preparation.warm(self._host(plan.cell)).server.run(run_training, arguments, limits)

    def _code(self, cell: Cell, outcome: Outcome) -> dict[str, str]:
        loaded = outcome.value.loaded if outcome.returned else ()
        of_task = self.preparation.code.describe(self.rules.task.modules)
        return self.preparation.describe_code(self._host(cell), loaded) | of_task

    def search(self, cell: Cell) -> dict[str, Any]:
        """Each rate's last regret on the validation examples, after the same training as in the race."""
        regrets = []
        code = {}
        for rate in self.rules.learning_rates:
            outcome = self._train(TrainingPlan(cell, SEARCH, rate))
            code |= self._code(cell, outcome)
            found = []
            if outcome.returned and not outcome.value.failure:
                found, _ = self._answer("qualities", SEARCH, outcome.value.checkpoints[-1:])
            regrets.append(found[0].regret if found else None)
        best = int(np.argmin([math.inf if regret is None else regret for regret in regrets]))
        rates = list(self.rules.learning_rates)
        return cell.fields | {"tried": rates, "regrets": regrets, "learning_rate": rates[best], "code": code}

    def _gradient_errors(self, draw: Draw, checkpoints: Sequence[Checkpoint]) -> list[float | None]:
        """At a few checkpoints, evenly spread. They end once the oracle passes its limit."""
        errors: list[float | None] = [None] * len(checkpoints)
        probed = [place for place, checkpoint in enumerate(checkpoints) if checkpoint.probe is not None]
        chosen = np.unique(np.linspace(0, len(probed) - 1, min(_PROBES, len(probed))).round().astype(int))
        for place in (probed[rank] for rank in chosen):
            seconds = self.rules.settings.oracle_limits.seconds
            outcome = self._ask("gradient_error", draw, checkpoints[place].probe, seconds=seconds)
            if not outcome.returned:
                break
            errors[place] = outcome.value
        return errors

    def _judged(self, draw: Draw, trained: Trained) -> Curve:
        qualities, unsolvable = self._answer("qualities", draw, trained.checkpoints)
        checkpoints = trained.checkpoints[: len(qualities)]
        reason = unsolvable or trained.failure
        return {
            "status": (Status.ERROR if reason else Status.OK).value,
            "reason": reason,
            "other_load": trained.other_load,
            "epoch": [checkpoint.epoch for checkpoint in checkpoints],
            "seconds": [checkpoint.seconds for checkpoint in checkpoints],
            "loss": [quality.loss for quality in qualities],
            "regret": [quality.regret for quality in qualities],
            "gradient_error": self._gradient_errors(draw, checkpoints),
        }

    def curve(self, plan: TrainingPlan) -> Curve:
        outcome = self._train(plan)
        if outcome.returned:
            found = self._judged(plan.draw, outcome.value)
        else:
            found = {"status": outcome.status.value, "reason": outcome.description}
            found |= {name: [] for name in ALONG_A_CURVE}
        cell = plan.cell
        trained = {"training_seed": plan.draw.seed(cell), "learning_rate": plan.learning_rate}
        origin = {"data": self.dataset.name, "code": self._code(cell, outcome)} | environment.describe()
        return cell.fields | trained | found | origin


class _Folder:
    """Keeps what is stored, unless its code has changed or its layer could not start."""

    def __init__(self, path: Path, rules: Rules) -> None:
        self.path = path
        self.code = preparation_for(rules.settings).code
        self.changed: set[str] = set()

    def kept_or_made(self, path: Path, kind: Format, make: Callable[[], Curve], **same: object) -> Curve:
        if path.exists():
            stored = read_json(path, kind)
            changes = self.code.changes(stored.get("code", {}))
            self.changed.update(changes)
            is_same = all(stored.get(name, value) == value for name, value in same.items())
            if is_same and not changes and _could_start(stored):
                return stored
        write_json(path, kind, make())
        return read_json(path, kind)


def _could_start(stored: Curve) -> bool:
    has_no_rate = all(regret is None for regret in stored.get("regrets", [0.0]))
    return stored.get("status") != Status.UNAVAILABLE and not has_no_rate


def _run_heat(heat: _Heat, folder: _Folder, announce: Callable[[str], None]) -> Iterator[Curve]:
    """The layers take turns at each seed, so that a slow spell of the machine meets them all."""
    rules = heat.rules
    rates = dict.fromkeys(heat.cells, rules.learning_rates[0])
    if len(rules.learning_rates) > 1:
        for cell in heat.cells:
            announce(f"{cell}: trying learning rates")
            search = folder.kept_or_made(search_path(folder.path, cell), SEARCH_FORMAT, partial(heat.search, cell))
            rates[cell] = search["learning_rate"]
    judged_on = "training" if rules.task.is_of_a_market else "held-out"
    for repeat in range(rules.seeds):
        for cell, rate in rates.items():
            announce(f"{cell}: seed {cell.seed + repeat}")
            make = partial(heat.curve, TrainingPlan(cell, Draw(repeat), rate))
            curve = folder.kept_or_made(curve_path(folder.path, cell, repeat), CURVE_FORMAT, make, learning_rate=rate)
            yield curve | heat.described | {"learning_rate": rate, "target": rules.task.target, "judged_on": judged_on}


def run_race(
    cells: Sequence[Cell],
    rules: Rules,
    folder: Path,
    name_races: Callable[[Sequence[Curve]], Sequence[str]],
    progress: Progress,
    tell: Callable[[str], None],
) -> None:
    """Does the trainings that `folder` lacks, and writes its tables. `name_races` names each curve's problem."""
    if any(cell.epochs < 1 for cell in cells):
        raise ValueError("a race needs at least 1 epoch")
    check_request(cells, rules.settings)
    by_problem: dict[Cell, list[Cell]] = {}
    for cell in cells:
        by_problem.setdefault(replace(cell, layer=TWO_STAGE), []).append(cell)

    def as_started(stored: dict[str, Any]) -> dict[str, Any]:
        return describe_race([cell for cell in cells if cell.layer in stored.get("layer", ())], rules)

    curves: list[Curve] = []
    total = (len(cells) + len(by_problem)) * rules.seeds
    with ExitStack() as stack:
        stack.enter_context(closing(preparation_for(rules.settings)))
        progress(0, total, "checking the task")
        heats = [_Heat(own, rules) for own in by_problem.values()]
        stack.enter_context(claim(folder, "curves", describe_race(cells, rules), as_started))
        stored = _Folder(folder, rules)
        for heat in heats:
            with closing(heat):
                for curve in _run_heat(heat, stored, lambda doing: progress(len(curves), total, doing)):
                    curves.append(curve)
        write_tables(folder, [curve | {"race": name} for curve, name in zip(curves, name_races(curves), strict=True)])
    if stored.changed:
        tell(f"{', '.join(sorted(stored.changed))} changed, so the trainings that used that code were done again")
