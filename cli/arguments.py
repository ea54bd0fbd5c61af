"""The command line's grammar. It imports nothing heavy."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"layerbench: error: {message} (see `{self.prog} --help`)\n")


def _list_of(convert: Callable[[str], Any], what: str) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        try:
            values = [convert(part.strip()) for part in text.split(",") if part.strip()]
        except ValueError:
            values = []
        if not values:
            raise argparse.ArgumentTypeError(f"expected {what} separated by commas, got {text!r}")
        return values

    return parse


def _non_negative(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _period(text: str) -> tuple[str, str]:
    start, end = text.split(":") if ":" in text else (text, text)
    return start, end


_names, _integers = _list_of(str, "names"), _list_of(int, "whole numbers")
_numbers, _periods = (
    _list_of(_non_negative, "non-negative numbers"),
    _list_of(_period, "periods like 2022 or 2020-01:2020-06"),
)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading data (needed only where a file is ambiguous)")
    group.add_argument("--values", choices=("prices", "returns", "log-returns"))
    group.add_argument("--units", choices=("fraction", "percent"), help="of returns")
    group.add_argument("--date-order", choices=("dmy", "mdy", "ymd"))
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--duplicates", choices=("first", "last"), help="which row of a repeated date to keep")
    group.add_argument("--column", help="the heading of the values")
    group.add_argument("--table", type=int, help="which table or sheet, from 1")
    group.add_argument("--encoding")


def _add_data_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=Path, action="append", metavar="FILE",
        help="prices or returns; repeat it to give a file for each size (default: a synthetic market)",
    )  # fmt: skip
    _add_reading(parser)


def _add_output(parser: argparse.ArgumentParser, cluster: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="where results go and resume (default: under runs/)")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_thresholds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-weight-error", type=float, default=1e-4, metavar="E", help="for ok (default: 1e-4)")
    parser.add_argument("--max-gradient-error", type=float, default=1e-3, metavar="E", help="for ok (default: 1e-3)")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--profile",
        default="quick",
        help="quick (default), paper, tolerance, speed, scaling, dense or stress",
    )
    add(
        "--layers",
        dest="layer",
        type=_names,
        metavar="A,B",
        help="names, name@solver, name+warm or module:Class",
    )
    add("--assets", dest="n_assets", type=_integers, metavar="N,N")
    add("--horizons", dest="horizon", type=_integers, metavar="H,H")
    add("--turnover", type=_names, metavar="T", help="smooth_l1, quadratic, or both with a comma")
    add("--windows", type=_integers, metavar="W", help="instances in a batch")
    add("--epochs", type=_integers, metavar="E", help="timed repeats")
    add("--device", type=_names, metavar="D", help="cpu (default) or cuda")
    add("--tol", type=_numbers, help="the layers' tolerance (default: 1e-6)")
    add("--threads", type=_integers, help="default: every core")
    add("--dtype", type=_names, help="float64 (default) or float32")
    for flag in ("--risk-aversion", "--turnover-penalty", "--smoothing"):
        add(flag, type=_numbers, metavar="X")
    add("--seed", type=_integers)
    add(
        "--checked",
        type=_integers,
        metavar="W",
        help="windows compared with the oracle (default: all it can afford)",
    )
    add("--timeout", type=float, default=120.0, metavar="SECONDS", help="for each cell (default: 120)")
    add("--memory-mb", type=float, metavar="MB", help="for each cell (default: 80%% of the machine's)")
    _add_thresholds(parser)
    _add_output(parser)
    _add_data_files(parser)


def _add_check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("layer", help="a name or module:Class")
    add("--turnover", type=_names, default=["smooth_l1", "quadratic"], metavar="T")
    add("--tol", type=float, default=1e-6)
    add("--device", default="cpu", choices=("cpu", "cuda"))
    add("--random", type=int, metavar="COUNT", help="solve this many random problems instead")
    _add_thresholds(parser)
    _add_data_files(parser)


def _add_backtest_options(parser: argparse.ArgumentParser, strategies: list[str]) -> None:
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="FILE", help="daily prices or returns")
    add("--strategy", type=_names, default=strategies, metavar="S,S", help=f"default: {','.join(strategies)}")
    add("--predictor", type=_names, metavar="P,P", help="rlinear (default), cnn-lstm or module:Class")
    add("--start", metavar="DATE", help="default: as soon as there is enough history")
    add("--end", metavar="DATE")
    add("--frequency", choices=("daily", "weekly"))
    add("--horizon", "--horizons", type=_integers, metavar="H,H")
    for flag in ("--learning-rate", "--turnover-penalty", "--l2"):
        add(flag, type=_numbers, metavar="X,X")
    add("--epochs", type=int, help="for each refit (default: 20)")
    add("--risk-aversion", type=float, metavar="X")
    add("--turnover", choices=("smooth_l1", "quadratic"))
    add("--smoothing", type=float, metavar="X")
    add("--layer", help="default: mdfp")
    add(
        "--holdings",
        choices=("chained", "batched"),
        help="in training: the paper's chain (default) or last epoch's",
    )
    add("--training-windows", type=int, metavar="PERIODS")
    add("--refit-every", type=int, metavar="PERIODS")
    add("--market-caps", type=Path, metavar="FILE", help="trade only the largest assets at each date")
    add("--universe", type=int, metavar="N", help="how many of the largest (default: 100)")
    add("--seed", type=int, default=0)
    add("--note", default="", help="a caveat to show with the results")
    _add_output(parser)
    _add_reading(parser)


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cost-bps", type=_numbers, default=[2.0, 20.0], metavar="C,C", help="default: 2,20")
    parser.add_argument("--periods", type=_periods, default=[], metavar="A:B,C", help="sub-periods to tabulate")


def _add_backtest(parser: argparse.ArgumentParser) -> None:
    _add_backtest_options(parser, ["ipmo", "two-stage", "mv", "ew"])
    parser.add_argument("--seeds", type=int, default=1, metavar="COUNT", help="repeat, and apply the Welch test")
    parser.add_argument("--tuned", type=Path, metavar="DIR", help="take the settings that `tune` chose")
    _add_result_options(parser)


def _add_tune(parser: argparse.ArgumentParser) -> None:
    _add_backtest_options(parser, ["ipmo", "two-stage"])
    parser.add_argument("--cost-bps", type=float, default=2.0, metavar="C", help="in the Sharpe ratio (default: 2)")
    parser.add_argument("--best", type=int, default=10, help="how many top Sharpe ratios compete on turnover")


def _add_curves(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--layers", type=_names, default=["mdfp", "mdfp-paper", "bpqp", "cvxpylayers"], metavar="A,B")
    for flag, default in (
        ("--assets", 7),
        ("--horizon", 20),
        ("--windows", 32),
        ("--epochs", 100),
        ("--seed", 0),
    ):
        add(flag, type=int, default=default, help=f"default: {default}")
    add("--learning-rate", type=float, default=0.005)
    add("--seconds", type=float, default=60.0, help="the most training time for a layer (default: 60)")
    _add_output(parser, cluster=False)
    _add_data_files(parser)


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs, asv results, or backtests")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: report/ in the first folder")
    _add_result_options(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", type=Path, metavar="OLD")
    parser.add_argument("new", type=Path, metavar="NEW")
    parser.add_argument("--factor", type=float, default=1.5, help="the slowdown that counts (default: 1.5)")


def _add_show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    _add_reading(parser)


def _add_fetch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tickers", type=_names, nargs="+", metavar="TICKERS")
    parser.add_argument("--start", metavar="DATE")
    parser.add_argument("--end", metavar="DATE")
    parser.add_argument("--out", type=Path, default=Path("prices.csv"), metavar="FILE", help="default: prices.csv")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="layerbench", description="Benchmarks for differentiable portfolio optimization layers.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(under: Any, name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        subparser = under.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(handler=handler)
        return subparser

    _add_run(command(commands, "run", "benchmark.run", "time layers and check their gradients"))
    command(commands, "list", "checking.list_layers", "show the layers, and why any is unavailable")
    _add_check(command(commands, "check", "checking.check", "run the conformance checks on a layer"))
    _add_report(command(commands, "report", "benchmark.report", "write an HTML page, tables and figures"))
    _add_compare(command(commands, "compare", "benchmark.compare", "fail if NEW is slower or less accurate than OLD"))
    _add_backtest(command(commands, "backtest", "learning.backtest", "backtest IPMO and its baselines"))
    _add_tune(command(commands, "tune", "learning.tune", "choose hyperparameters by the paper's grid and rule"))
    _add_curves(command(commands, "curves", "learning.curves", "plot training loss against time for several layers"))
    data = commands.add_parser("data", help="inspect or download prices").add_subparsers(
        required=True, metavar="ACTION"
    )
    _add_show(command(data, "show", "data.show", "say what was understood of a file"))
    _add_fetch(command(data, "fetch", "data.fetch", "download adjusted closes through yfinance"))
    return parser
