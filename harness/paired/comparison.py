"""Compares two revisions or two layers on a run's cells, and judges each cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ...layers import LayerUnavailableError
from ...layers.registry import find_factory
from ..compare import PHASES, lost_accuracy
from ..jobs import environment
from ..jobs.isolate import Server, child_variables
from ..measure.accuracy import measure_errors
from ..measure.preparation import preparation_for
from ..plan.cell import WARM_SUFFIX, Cell
from ..plan.settings import RunSettings
from ..run import check_request, no_reference, why_not
from . import revisions
from .contest import Contest, Side, SideError, warmed

Row = dict[str, Any]
WORSE = "worse"


class Entrant(NamedTuple):
    """A revision, on each cell's own layer; or a layer, in the code that is running."""

    name: str
    layer: str | None
    path: list[str] | None = None


def is_layer(name: str) -> bool:
    try:
        with suppress(LayerUnavailableError):
            find_factory(name.removesuffix(WARM_SUFFIX))
    except ValueError:
        if ":" in name:  # no revision has a colon, so the loading error is the useful one
            raise
        return False
    return True


def find_entrants(first: str, second: str) -> list[Entrant]:
    kinds = [is_layer(name) for name in (first, second)]
    if all(kinds):
        return [Entrant(name, name) for name in (first, second)]
    for name, layer in zip((first, second), kinds, strict=True):
        if not layer and name != revisions.WORKING_TREE:
            revisions.resolve(name)
    if any(kinds):
        raise ValueError(f"give two layers or two git revisions; of {first!r} and {second!r}, one is a layer")
    return [Entrant(name, None, revisions.import_path(name)) for name in (first, second)]


class Arena:
    """Keeps a warm server for each revision and layer."""

    def __init__(self, settings: RunSettings) -> None:
        self.settings, self.preparation = settings, preparation_for(settings)
        self._servers: dict[Any, Server] = {}

    def _side(self, entrant: Entrant, cell: Cell) -> Side:
        cell = replace(cell, layer=entrant.layer or cell.layer)
        server = self.preparation.server(cell.threads)
        if entrant.path is not None:
            variables = child_variables(cell.threads, self.settings.variables)
            server = self._servers.setdefault((entrant.name, cell.threads), Server(variables, entrant.path))
        if (key := (entrant.name, cell.miniature)) not in self._servers:
            self._servers[key] = warmed(server, cell, self.settings.limits)
        return Side(self._servers[key], cell)

    def compare(
        self, entrants: Sequence[Entrant], cell: Cell, phases: Sequence[str], cells: int, budget: float, fewest: int = 1
    ) -> Row:
        """The second entrant's time over the first's, their errors, and a verdict."""
        dataset = cell.family.choose_data(self.settings.datasets)
        row = cell.fields | {
            "A": entrants[0].name,
            "B": entrants[1].name,
            "data": dataset.name,
            "data_hash": dataset.hash,
        }
        row |= environment.describe()
        if (refusal := why_not(cell, dataset)) is not None:
            return row | {"verdict": "skipped", "reason": refusal.reason}
        data, reference = self.preparation.instances(cell, dataset)
        if reference.status != "done":
            return row | {"verdict": "skipped", "reason": no_reference(reference).reason}
        contest = Contest(
            [self._side(entrant, cell) for entrant in entrants], data, self.settings.limits, phases, cells * len(phases)
        )
        try:
            contest.run(budget, fewest)
        except SideError as error:
            reason = f"{entrants[error.side].name}: {error.outcome.status}: {error.outcome.reason}"
            return row | {"verdict": WORSE if error.side else "skipped", "reason": reason}
        intervals = contest.intervals()
        errors = [measure_errors(reference.value, *answer) for answer in contest.answers]
        losses = [f"slower {phase}" for phase, one in intervals.items() if one.verdict == "slower"] + lost_accuracy(
            *errors
        )
        losses += [f"no gradient to {name}" for name in contest.answers[0][1] if name not in contest.answers[1][1]]
        undecided = [phase for phase, one in intervals.items() if one.verdict == "cannot tell"]
        for phase, one in intervals.items():
            row |= {f"{phase}_ratio": one.ratio, f"{phase}_low": one.low, f"{phase}_high": one.high}
        for index, side in enumerate("AB"):
            row |= {f"{side}_s": contest.seconds(index)} | {
                f"{side}_{name}": errors[index][name] for name in ("weight_error", "gradient_error")
            }
        verdict = WORSE if losses else "cannot tell" if undecided else "no worse"
        return row | {"pairs": len(contest.pairs), "verdict": verdict, "reason": "; ".join(losses or undecided)}

    def close(self) -> None:
        shared = [self.preparation.server(key[1].threads) for key in self._servers if isinstance(key[1], Cell)]
        for server in reversed(self._servers.values()):
            if server not in shared:
                server.close()


def compare_paired(
    entrants: Sequence[Entrant],
    cells: Sequence[Cell],
    settings: RunSettings,
    budget: float,
    announce: Callable[[int, int, str], None],
) -> Iterator[Row]:
    """One row a cell. With two layers, cells that differ only in their layer are one."""
    cells = list(dict.fromkeys(replace(cell, layer=entrants[1].layer or cell.layer) for cell in cells))
    if any(cell.is_stress or cell.is_warm for cell in cells) or (entrants[0].layer or "").endswith(WARM_SUFFIX):
        raise ValueError("a paired comparison times cold passes, so it takes no stress cell and no +warm layer")
    check_request(
        [replace(cell, layer=entrant.layer or cell.layer) for cell in cells for entrant in entrants], settings
    )
    with closing(Arena(settings)) as arena:
        for done, cell in enumerate(cells):
            announce(done, len(cells), str(cell))
            yield arena.compare(entrants, cell, PHASES, len(cells), budget)
