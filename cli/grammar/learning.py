"""The flags of `backtest`, `tune` and `planted`."""

from pathlib import Path

from . import shared
from .shared import Parser, add, integers, names, numbers


def _add_device(parser: Parser) -> None:
    add(parser, "--device", "of the predictor and the layer's tensors: cpu or cuda", default="cpu")


def _add_backtest_options(parser: Parser, strategies: list[str], searched: bool) -> None:
    def unless_searched(default: object) -> object:
        return "the paper's grid" if searched else default

    add(parser, "--data", "prices or returns", type=Path, required=True, metavar="FILE")
    add(parser, "--preset", "paper: risk aversion 1 and its dates, unless flags give them", "none", choices=("paper",))
    add(parser, "--strategy", "of ipmo, two-stage, mv and ew", type=names, default=strategies, metavar="S,S")
    add(parser, "--predictor", "rlinear, cnn-lstm or module:Class", "rlinear", type=names, metavar="P,P")
    add(parser, "--start", "of the test", "as soon as there is enough history", metavar="DATE")
    add(parser, "--end", "of the test", "the last date", metavar="DATE")
    add(parser, "--frequency", "trade at every row, or once a week", "daily", choices=("daily", "weekly"))
    add(parser, "--horizon --horizons", "periods planned", unless_searched(20), type=integers, metavar="H,H")
    add(parser, "--learning-rate", "of Adam", unless_searched(0.005), type=numbers, metavar="X,X")
    add(
        parser,
        "--turnover-penalty",
        "the weight of the turnover cost",
        unless_searched(0.001),
        type=numbers,
        metavar="X,X",
    )
    add(parser, "--l2", "the penalty on the predictor's parameters", unless_searched(0), type=numbers, metavar="X,X")
    add(parser, "--epochs", "for each refit", 20, type=integers, metavar="E,E")
    about = "end a refit once so many epochs give at most 5% of the fall in its loss"
    add(parser, "--patience", about, "never", type=int, metavar="EPOCHS")
    about = "continue from the last refit's parameters, or restart from new ones"
    add(parser, "--refit", about, "continue", type=names, metavar="R,R")
    add(parser, "--risk-aversion", "the weight of the variance", 50, type=float, metavar="X")
    add(parser, "--turnover", "smooth_l1, quadratic or l1", "smooth_l1", metavar="T")
    add(parser, "--smoothing", "of smooth_l1", 1e-6, type=float, metavar="X")
    add(parser, "--min-weight", "each asset's floor, or none", 0, type=shared.floor, metavar="X")
    add(parser, "--max-weight", "each asset's cap, or none", "none", type=shared.cap, metavar="X")
    add(parser, "--budget", "what the weights sum to; the rest is cash", 1, type=float, metavar="X")
    add(parser, "--factors", "of the covariance; 0 makes it dense", 0, type=int, metavar="K")
    add(parser, "--periods-per-year", "for annual figures", "inferred from the dates", type=float, metavar="X")
    _add_device(parser)
    add(parser, "--layer", "that solves the problems", "mdfp")
    add(
        parser,
        "--holdings",
        "in training: the paper's chain, or last epoch's",
        "chained",
        choices=("chained", "batched"),
    )
    add(parser, "--training-windows", "for each refit", "250, or 50 weekly", type=int, metavar="PERIODS")
    add(parser, "--refit-every", "periods between refits", "20, or 4 weekly", type=int, metavar="PERIODS")
    add(parser, "--market-caps", "trade only the largest assets at each date", "trade all", type=Path, metavar="FILE")
    add(parser, "--universe", "how many of the largest", 100, type=int, metavar="N")
    add(parser, "--seed", "of the predictor", type=int, default=0)
    add(parser, "--note", "a caveat to show with the results", "none", default="")
    shared.add_output(parser)
    shared.add_reading(parser)


def add_backtest(parser: Parser) -> None:
    _add_backtest_options(parser, ["ipmo", "two-stage", "mv", "ew"], searched=False)
    add(parser, "--seeds", "repeat, and test IPMO against two-stage", type=int, default=1, metavar="COUNT")
    add(parser, "--tuned", "take the settings that `tune` chose", "none", type=Path, metavar="DIR")
    shared.add_result_options(parser)


def add_tune(parser: Parser) -> None:
    _add_backtest_options(parser, ["ipmo", "two-stage"], searched=True)
    add(parser, "--cost-bps", "the trading cost in the Sharpe ratio", type=float, default=2.0, metavar="C")
    add(parser, "--best", "how many top Sharpe ratios compete on turnover", type=int, default=10)


def add_planted(parser: Parser) -> None:
    about = "to train through; the others are compared with the first"
    add(parser, "--layers", about, type=names, default=["mdfp"], metavar="A,B")
    about = "linear, which RLinear can express, or nonlinear"
    add(parser, "--signal", about, type=names, default=["linear", "nonlinear"], metavar="S,S")
    add(parser, "--strength", "of the first day's signal, in volatilities", type=float, default=0.3, metavar="X")
    for flag, about, default in (
        ("--assets", "N", 5),
        ("--horizon", "H", 5),
        ("--seeds", "trainings for each method", 10),
        ("--steps", "of Adam", 1000),
        ("--windows", "fresh episodes for each step", 128),
    ):
        add(parser, flag, about, type=int, default=default)
    add(parser, "--learning-rate", "at the first step; it falls to zero", type=float, default=0.02, metavar="X")
    _add_device(parser)
    shared.add_output(parser, cluster=False)
