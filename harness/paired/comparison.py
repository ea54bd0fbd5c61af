"""Compares two revisions or two layers on a run's cells, and judges each cell."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...layers import LayerUnavailableError
from ...layers.registry import find_factory
from ..cell import WARM_SUFFIX, Cell
from ..compare import PHASES
from ..jobs import environment
from ..jobs.isolate import Outcome, Pinned, Server, child_variables
from ..measure.accuracy import measure_errors
from ..measure.preparation import preparation_for
from ..oracle import Reference
from ..plan.settings import RunSettings
from ..run import check_request, refusal_of, why_no_reference
from ..store.table import Row
from ..verdicts.errors import Errors, lost_accuracy
from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Change, Finding, Kind, Verdict
from . import revisions
from .contest import Contest, Effort, Side, SideError, warmed
from .contestant import LackingError
from .intervals import THRESHOLD, Interval, Speed


@dataclass(frozen=True)
class Pairing:
    """What a paired comparison found of its second side, B, against its first, A."""

    columns: Row
    """The cell, the sides, the machine, and what was measured."""
    verdict: Verdict
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    """Of B's time over A's, by phase. There are none if the two could not be timed."""

    def as_row(self) -> Row:
        return self.columns | {"verdict": self.verdict.status.value, "reason": reason_for(self.verdict)}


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


def _failure(entrants: Sequence[Entrant], outcomes: Mapping[int, Outcome]) -> Verdict:
    """The verdict when one side fails, or both."""
    findings = []
    for side, outcome in outcomes.items():
        name = entrants[side].name
        if outcome.raised(LackingError):
            findings.append(Finding(Kind.LACKING, name, detail=outcome.message))
        else:
            findings.append(Finding(Kind.FAILURE, name, detail=f"{name}: {outcome.status}: {outcome.description}"))
    if 0 not in outcomes:
        return Verdict(Change.WORSE, tuple(findings))
    is_new = outcomes[0].raised(LackingError) and 1 not in outcomes
    return Verdict(Change.NEW if is_new else Change.SKIPPED, tuple(findings))


def _change(intervals: Mapping[str, Interval], old: Errors, new: Errors) -> Verdict:
    losses = []
    doubts = []
    for phase, one in intervals.items():
        if one.verdict == Speed.SLOWER:
            losses.append(Finding(Kind.SLOWER, phase, one.ratio, THRESHOLD))
        elif one.verdict == Speed.CANNOT_TELL:
            doubts.append(Finding(Kind.SPEED_IN_DOUBT, phase, one.high, THRESHOLD, least=one.low))
    losses += lost_accuracy(old, new)
    if losses:
        return Verdict(Change.WORSE, tuple(losses))
    return Verdict(Change.CANNOT_TELL if doubts else Change.NO_WORSE, tuple(doubts))


def _judged(contest: Contest, reference: Reference, described: Row) -> Pairing:
    if not contest.had_the_same_inputs:
        differing = Finding(Kind.FAILURE, detail="the two sides make different instances of the family")
        return Pairing(described, Verdict(Change.SKIPPED, (differing,)))
    intervals = contest.intervals()
    errors = [measure_errors(reference, reply.weights, reply.gradients) for reply in contest.replies]
    columns = dict(described)
    for phase, one in intervals.items():
        columns |= {f"{phase}_ratio": one.ratio, f"{phase}_low": one.low, f"{phase}_high": one.high}
    for index, side in enumerate("AB"):
        columns[f"{side}_s"] = contest.seconds(index)
        columns[f"{side}_weight_error"] = errors[index]["weight_error"]
        columns[f"{side}_gradient_error"] = errors[index]["gradient_error"]
    columns["pairs"] = len(contest.pairs)
    columns["other_load"] = contest.other_load
    return Pairing(columns, _change(intervals, *map(Errors.of, errors)), intervals)


class Arena:
    """Keeps a warm server for each revision and layer."""

    def __init__(self, settings: RunSettings, pair_seconds: float = 1.0) -> None:
        self.settings = settings
        self.preparation = preparation_for(settings)
        self.pair_seconds = pair_seconds
        self._servers: dict[Any, Server] = {}

    def _server(self, entrant: Entrant, threads: int) -> Server:
        if entrant.pinned is None:
            return self.preparation.server(threads)
        variables = child_variables(threads, self.settings.variables)
        return self._servers.setdefault((entrant.name, threads), Server(variables, entrant.pinned))

    def _side(self, entrant: Entrant, cell: Cell) -> Side:
        cell = replace(cell, layer=entrant.layer or cell.layer)
        key = (entrant.name, cell.miniatures)
        if key not in self._servers:
            self._servers[key] = warmed(self._server(entrant, cell.threads), cell, self.settings.limits)
        return Side(self._servers[key], cell)

    def compare(
        self, entrants: Sequence[Entrant], cell: Cell, phases: Sequence[str], cells: int, effort: Effort
    ) -> Pairing:
        first, second = entrants
        dataset = cell.family.choose_data(self.settings.datasets)
        described = cell.fields | {"A": first.name, "B": second.name, "data": dataset.name, "data_hash": dataset.hash}
        described |= environment.describe()
        refusal = refusal_of(cell, dataset)
        if refusal is not None:
            return Pairing(described, Verdict(Change.SKIPPED, refusal.findings))
        # The family is the second side's, but the oracle is always the one that is running.
        is_ours = second.pinned is None or "layerbench" in second.pinned.packages
        server = None if is_ours else self._server(second, cell.threads)
        data, oracle = self.preparation.instances(cell, dataset, server)
        if not oracle.returned:
            return Pairing(described, Verdict(Change.SKIPPED, (why_no_reference(oracle),)))
        reference: Reference = oracle.value
        sides = [self._side(entrant, cell) for entrant in entrants]
        comparisons = cells * len(phases)
        contest = Contest(
            sides, data, reference.cotangent, self.settings.limits, phases, comparisons, self.pair_seconds
        )
        try:
            contest.run(effort)
        except SideError as error:
            return Pairing(described, _failure(entrants, error.outcomes))
        return _judged(contest, reference, described)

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
) -> Iterator[Pairing]:
    """One for each cell. With two layers, cells that differ only in their layer are one."""
    cells = list(dict.fromkeys(replace(cell, layer=entrants[1].layer or cell.layer) for cell in cells))
    if any(cell.is_stress or cell.is_warm for cell in cells) or (entrants[0].layer or "").endswith(WARM_SUFFIX):
        raise ValueError("a paired comparison times cold passes, so it takes no stress cell and no +warm layer")
    are_revisions = entrants[0].layer is None
    entered = [replace(cell, layer=entrant.layer or cell.layer) for cell in cells for entrant in entrants]
    # An outside layer may exist only in a revision.
    checked = [cell for cell in entered if not (are_revisions and ":" in cell.layer)]
    if checked:
        check_request(checked, settings)
    with ExitStack() as stack:
        if are_revisions:
            modules = {module for cell in cells for module in cell.modules}
            pins = revisions.pin([entrant.name for entrant in entrants], modules, stack)
            entrants = [entrant._replace(pinned=pinned) for entrant, pinned in zip(entrants, pins, strict=True)]
        arena = stack.enter_context(closing(Arena(settings)))
        for done, cell in enumerate(cells):
            announce(done, len(cells), str(cell))
            yield arena.compare(entrants, cell, PHASES, len(cells), Effort(budget))
