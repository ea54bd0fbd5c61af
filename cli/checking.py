"""`layerbench list` and `layerbench check`."""

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from ..harness import conformance
from ..harness.conformance import Subject, run_checks, run_random
from ..harness.conformance.interfaces import INTERFACES
from ..harness.plan.families import family_names
from ..harness.plan.source import ProblemSource
from ..layers import LayerUnavailableError, layer_names, make_layer
from ..layers.interface.devices import require_device
from ..layers.outside import mosek_solver
from ..problems import ProblemSpec
from ..problems.conic.socp import Socp
from ..problems.portfolio.costs import COSTS
from ..problems.qp import Projection
from ..problems.specs import Spec
from ..problems.validation import require_count
from .data import read_returns
from .terminal import print_table, progress_bar

Faults = dict[str, dict[str, str | None]]
"""For each turnover model or interface, each check's fault or None."""


def _layer_table(reasons: dict[str, object]) -> pd.DataFrame:
    specs: dict[str, Spec] = {"general QP": Projection(2), "second-order cones": Socp(variables=2, cones=1)}
    specs |= {turnover: ProblemSpec(2, 2, turnover=turnover) for turnover in COSTS}
    rows = []
    for name, description in layer_names().items():
        row = {"layer": name}
        for column, spec in specs.items():
            try:
                make_layer(name, spec)
                row[column] = "available"
            except (LayerUnavailableError, ValueError) as error:
                row[column] = "unavailable"
                reasons[name] = error
        rows.append(row | {"what it is": description})
    return pd.DataFrame(rows)


def _family_table(reasons: dict[str, object]) -> pd.DataFrame:
    rows = []
    for name in family_names():
        try:
            rows.append({"family": name, "sizes": ", ".join(ProblemSource.named(name).sizes)})
        except ValueError as error:
            reasons[name] = error
    return pd.DataFrame(rows)


def list_layers(arguments: Namespace) -> None:
    reasons: dict[str, object] = {}
    print_table(_layer_table(reasons))
    print_table(_family_table(reasons))
    why_not_mosek = mosek_solver.why_unavailable()
    reasons["conic solver"] = f"Clarabel, because {why_not_mosek}" if why_not_mosek else "MOSEK"
    try:
        reasons["cuda"] = f"available as {require_device('cuda')}"
    except LayerUnavailableError as error:
        reasons["cuda"] = error
    for name, reason in reasons.items():
        print(f"{name}: {reason}")


def _subject(arguments: Namespace, turnover: str) -> Subject:
    thresholds = (arguments.max_weight_error, arguments.max_gradient_error)
    return Subject(arguments.layer, turnover, arguments.tol, arguments.device, *thresholds)


def _check_random(arguments: Namespace) -> int:
    count = require_count("--random", arguments.random)
    first = require_count("--seed", arguments.seed, least=0)
    markets = [read_returns(path, arguments) for path in arguments.data or []]
    every = require_count("--oracle-every", arguments.oracle_every)
    judged = 0
    failed = 0
    problems = run_random(_subject(arguments, "quadratic"), count, markets, first, arguments.constrained, every)
    with progress_bar() as update:
        for done, (by_oracle, fault) in enumerate(problems, 1):
            update(done, count, "random problems")
            if by_oracle:
                judged += 1
            if fault is not None:
                failed += 1
                print(fault, flush=True)
    other_test = "their optimality gap or feasibility" if arguments.constrained else "their optimality gap"
    print(f"{judged} judged by the oracle, {count - judged} by {other_test}")
    print(f"{count - failed} passed, {failed} failed")
    return int(failed > 0)


def _subjects(arguments: Namespace, turnovers: list[str]) -> dict[str, Subject]:
    return {turnover: _subject(arguments, turnover) for turnover in turnovers}


def _run_group(subjects: dict[str, Subject], checks: conformance.Checks, skipped: dict[str, str]) -> Faults:
    """Prints a table with a column for each subject that the layer takes."""
    faults: Faults = {}
    with progress_bar() as update:
        for column, subject in subjects.items():
            try:
                for name, fault in run_checks(subject, checks):
                    faults.setdefault(column, {})[name] = fault
                    update(sum(map(len, faults.values())), len(checks) * len(subjects), column)
            except LayerUnavailableError as error:
                skipped[column] = f"{column} skipped: {error}"
    heading = "PyTorch feature" if checks is conformance.TORCH_FEATURES else "check"
    shown = {column: {name: fault or "pass" for name, fault in own.items()} for column, own in faults.items()}
    print_table(pd.DataFrame(shown).rename_axis(heading).reset_index())
    return faults


def _tally(*groups: Faults) -> tuple[int, int]:
    """How many checks passed, and how many ran."""
    faults = [fault for group in groups for column in group.values() for fault in column.values()]
    return sum(not fault for fault in faults), len(faults)


def check(arguments: Namespace) -> int:
    require_device(arguments.device)
    if arguments.random is not None:
        return _check_random(arguments)
    skipped: dict[str, str] = {}
    groups = [_run_group(_subjects(arguments, arguments.turnover), conformance.CHECKS, skipped)]
    taken = list(groups[0])
    if not taken:
        raise ValueError(list(skipped.values())[-1])
    if arguments.constrained:
        groups.append(_run_group(_subjects(arguments, [*taken, "l1"]), conformance.CONSTRAINED, skipped))
    subject = _subject(arguments, taken[0])
    uses = {subject.interface: subject}
    if conformance.takes_general_qps(subject):
        groups.append(_run_group({"general QP": subject}, conformance.GENERAL, skipped))
        uses = {interface: replace(subject, interface=interface) for interface in INTERFACES}
    supported, features = _tally(_run_group(uses, conformance.TORCH_FEATURES, skipped))
    passed, run = _tally(*groups)
    print(*skipped.values(), f"PyTorch's features, which fail no layer: {supported} of {features}", sep="\n")
    print(f"{passed} passed, {run - passed} failed")
    return int(passed < run)
