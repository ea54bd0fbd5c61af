"""The commands. Nothing heavy is imported until one is chosen."""

import argparse
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from .grammar import benchmark, curves, learning, shared


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"layerbench: error: {message} (see `{self.prog} --help`)\n")


def _add_show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a file or a folder of prices or returns")
    shared.add_reading(parser)


def _add_fetch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tickers", type=shared.names, nargs="+", metavar="TICKERS", help="as Yahoo names them")
    shared.add(parser, "--start", "the first date", "the earliest", metavar="DATE")
    shared.add(parser, "--end", "the last date", "today", metavar="DATE")
    shared.add(parser, "--unadjusted", "leave dividends out of the closes", action="store_true")
    shared.add(parser, "--out", "the file to write", type=Path, default=Path("prices.csv"), metavar="FILE")


def family_flags(argv: Sequence[str]) -> dict[str, Any]:
    """The sizes of the built-in families, and of those that the arguments name. Finding them imports PyTorch."""
    from ..harness.plan.families import built_in_families
    from ..harness.plan.source import ProblemSource

    scout = _Parser(add_help=False)
    scout.add_argument("--problem", action="append", default=[])
    named = [name for request in scout.parse_known_args(argv)[0].problem for name in request.split(",")]
    return {name: ProblemSource.named(name).sizes.values() for name in (*built_in_families(), *named)}


def build_parser(argv: Sequence[str] | None = None) -> argparse.ArgumentParser:
    """Given the arguments, it leaves out the families' flags unless the command takes them."""
    parser = _Parser(prog="layerbench", description="Benchmarks for differentiable optimization layers.")
    parser.add_argument("--version", action="version", version=f"layerbench {import_module('layerbench').__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(under: argparse._SubParsersAction, name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        subparser = under.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(handler=handler)
        return subparser

    benchmark.add_run(command(commands, "run", "benchmark.run", "time layers and check their gradients"))
    benchmark.add_audit(
        command(commands, "audit", "audit.audit", "run a script unedited, and judge the layers that it calls")
    )
    command(commands, "list", "checking.list_layers", "show the layers and the families")
    benchmark.add_check(command(commands, "check", "checking.check", "run the conformance checks on a layer"))
    benchmark.add_report(command(commands, "report", "benchmark.report", "write an HTML page, tables and figures"))
    benchmark.add_compare(
        command(commands, "compare", "benchmark.compare", "fail if NEW is slower or less accurate than OLD")
    )
    learning.add_backtest(command(commands, "backtest", "learning.backtest", "backtest IPMO and its baselines"))
    learning.add_tune(command(commands, "tune", "learning.tune", "choose hyperparameters by the paper's grid and rule"))
    curves.add_curves(command(commands, "curves", "curves.curves", "race layers at training a model"))
    learning.add_planted(command(commands, "planted", "learning.planted", "test learning on a planted signal"))
    data = commands.add_parser("data", help="inspect or download prices").add_subparsers(
        required=True, metavar="ACTION"
    )
    _add_show(command(data, "show", "data.show", "say what was understood of a file"))
    _add_fetch(command(data, "fetch", "data.fetch", "download daily closes through yfinance"))
    for name in ("run", "compare", "curves"):
        if argv is None or name in argv[:1]:
            benchmark.add_sizes(commands.choices[name], family_flags(argv or []))
    return parser
