"""Compares two revisions or two layers on a run's cells, and judges each cell."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

from ...layers import LayerUnavailableError
from ...layers.registry import find_factory, plain_name
from ..compare import PHASES, lost_accuracy
from ..jobs import environment
from ..jobs.isolate import Outcome, Pinned, Server, child_variables
from ..measure.accuracy import measure_errors
from ..measure.preparation import preparation_for
from ..plan.cell import WARM_SUFFIX, Cell
from ..plan.settings import RunSettings
from ..run import check_request, why_no_reference, why_not
from . import revisions
from .contest import Contest, Side, SideError, warmed

Row = dict[str, Any]
WORSE = "worse"


class Entrant(NamedTuple):
    """A revision, on each cell's own layer; or a layer, in the code that is running."""

    name: str
    layer: str | None
    pinned: Pinned | None = None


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
    return [Entrant(name, None) for name in (first, second)]


def _lacks(cell: Cell, outcome: Outcome) -> str | None:
    """The cell's layer or family, if the outcome says that a side does not have it."""
    for name in (plain_name(cell.layer), cell.problem):
        module, _, attribute = name.partition(":")
        packages = "|".join(re.escape(part) for part in accumulate(module.split("."), "{}.{}".format))
        missing = rf"(No module named '({packages})'|module '\S+' has no attribute '{re.escape(attribute)}')"
        if re.search(rf"unknown layer '{re.escape(name)}'|cannot load {re.escape(name)}: {missing}", outcome.reason):
            return name
    return None


def _failure(entrants: Sequence[Entrant], cell: Cell, outcomes: Mapping[int, Outcome]) -> Row:
    """The verdict when one side fails, or both."""
    lacking = {side: _lacks(cell, outcome) for side, outcome in outcomes.items()}
    reasons = [
        f"{entrants[side].name} lacks {name}" if name else f"{entrants[side].name}: {one.status}: {one.reason}"
        for (side, one), name in zip(outcomes.items(), lacking.values(), strict=True)
    ]
    verdict = WORSE if 0 not in outcomes else "new" if lacking[0] and 1 not in outcomes else "skipped"
    return {"verdict": verdict, "reason": "; ".join(reasons)}


class Arena:
    """Keeps a warm server for each revision and layer."""

    def __init__(self, settings: RunSettings, pair_seconds: float = 1.0) -> None:
        self.settings, self.preparation, self.pair_seconds = settings, preparation_for(settings), pair_seconds
        self._servers: dict[Any, Server] = {}

    def _server(self, entrant: Entrant, threads: int) -> Server:
        if entrant.pinned is None:
            return self.preparation.server(threads)
        variables = child_variables(threads, self.settings.variables)
        return self._servers.setdefault((entrant.name, threads), Server(variables, entrant.pinned))

    def _side(self, entrant: Entrant, cell: Cell) -> Side:
        cell, server = replace(cell, layer=entrant.layer or cell.layer), self._server(entrant, cell.threads)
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
        # The family is the second side's, but the oracle is always the one that is running.
        is_ours = entrants[1].pinned is None or "layerbench" in entrants[1].pinned.packages
        server = None if is_ours else self._server(entrants[1], cell.threads)
        data, reference = self.preparation.instances(cell, dataset, server)
        if reference.status != "done":
            return row | {"verdict": "skipped", "reason": why_no_reference(reference)}
        sides = [self._side(entrant, cell) for entrant in entrants]
        contest = Contest(
            sides, data, reference.value.cotangent, self.settings.limits, phases, cells * len(phases), self.pair_seconds
        )
        try:
            contest.run(budget, fewest)
        except SideError as error:
            return row | _failure(entrants, cell, error.outcomes)
        if not contest.had_the_same_inputs:
            return row | {"verdict": "skipped", "reason": "the two sides make different instances of the family"}
        intervals = contest.intervals()
        errors = [measure_errors(reference.value, *answer[:2]) for answer in contest.answers]
        losses = [f"slower {phase}" for phase, one in intervals.items() if one.verdict == "slower"]
        losses += lost_accuracy(*errors)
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
    are_revisions = entrants[0].layer is None
    entered = [replace(cell, layer=entrant.layer or cell.layer) for cell in cells for entrant in entrants]
    # An outside layer may exist only in a revision.
    if checked := [cell for cell in entered if not (are_revisions and ":" in cell.layer)]:
        check_request(checked, settings)
    with ExitStack() as stack:
        if are_revisions:
            modules = {module for cell in cells for module in cell.modules}
            pins = revisions.pin([entrant.name for entrant in entrants], modules, stack)
            entrants = [entrant._replace(pinned=pinned) for entrant, pinned in zip(entrants, pins, strict=True)]
        arena = stack.enter_context(closing(Arena(settings)))
        for done, cell in enumerate(cells):
            announce(done, len(cells), str(cell))
            yield arena.compare(entrants, cell, PHASES, len(cells), budget)
