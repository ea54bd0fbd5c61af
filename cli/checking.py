"""`layerbench list` and `layerbench check`."""

from argparse import Namespace

import pandas as pd

from ..harness.conformance import CHECKS, Subject, run_checks, run_random
from ..harness.workload import require_device
from ..layers import LayerUnavailableError, layer_names, make_layer
from ..layers.general import mosek_solver
from ..problems import ProblemSpec, load_returns
from ..problems.portfolio.spec import TURNOVER_MODELS
from ..problems.validation import require_count
from .data import read_options
from .terminal import print_table, progress_bar


def list_layers(arguments: Namespace) -> None:
    rows, reasons = [], {}
    for name, description in layer_names().items():
        row = {"layer": name}
        for turnover in TURNOVER_MODELS:
            try:
                make_layer(name, ProblemSpec(2, 2, turnover=turnover))
                row[turnover] = "available"
            except (LayerUnavailableError, ValueError) as error:
                row[turnover], reasons[name] = "unavailable", error
        rows.append(row | {"what it is": description})
    print_table(pd.DataFrame(rows))
    reasons["conic solver"] = f"Clarabel, because {why}" if (why := mosek_solver.why_unavailable()) else "MOSEK"
    try:
        reasons["cuda"] = f"available as {require_device('cuda')}"
    except LayerUnavailableError as error:
        reasons["cuda"] = error
    print(*(f"{name}: {reason}" for name, reason in reasons.items()), sep="\n")


def _subject(arguments: Namespace, turnover: str) -> Subject:
    thresholds = (arguments.max_weight_error, arguments.max_gradient_error)
    return Subject(arguments.layer, turnover, arguments.tol, arguments.device, *thresholds)


def _check_random(arguments: Namespace) -> int:
    count = require_count("--random", arguments.random)
    markets = [load_returns(path, **read_options(arguments)) for path in arguments.data or []]
    subject, judged, failed = _subject(arguments, TURNOVER_MODELS[0]), 0, 0
    subject.layer(subject.case())
    with progress_bar() as update:
        for done, (by_oracle, fault) in enumerate(run_random(subject, count, markets), 1):
            judged, failed = judged + by_oracle, failed + (fault is not None)
            update(done, count, "random problems")
            if fault:
                print(fault)
    print(f"{judged} judged by the oracle, {count - judged} by their optimality gap")
    print(f"{count - failed} passed, {failed} failed")
    return int(failed > 0)


def check(arguments: Namespace) -> int:
    require_device(arguments.device)
    if arguments.random is not None:
        return _check_random(arguments)
    results: dict[str, dict[str, str]] = {}
    skipped = []
    with progress_bar() as update:
        for turnover in arguments.turnover:
            try:
                for name, fault in run_checks(_subject(arguments, turnover)):
                    results.setdefault(turnover, {})[name] = fault or "pass"
                    update(sum(map(len, results.values())), len(CHECKS) * len(arguments.turnover), turnover)
            except LayerUnavailableError as error:
                skipped.append(f"{turnover} skipped: {error}")
    if not results:
        raise ValueError(skipped[-1])
    print_table(pd.DataFrame(results).rename_axis("check").reset_index())
    outcomes = [outcome for column in results.values() for outcome in column.values()]
    failed = len(outcomes) - outcomes.count("pass")
    print(*skipped, f"{len(outcomes) - failed} passed, {failed} failed", sep="\n")
    return int(failed > 0)
