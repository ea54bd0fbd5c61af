"""The flags of `run`, `compare`, `report` and `check`."""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import shared
from .shared import Parser, add, integers, list_of, names, numbers

_PROFILE = "the profile's"


def _bound(convert: Callable[[str], float], absent: float) -> Callable[[str], list[Any]]:
    return list_of(lambda text: None if convert(text) == absent else convert(text), "numbers, or none,")


def _setting(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    return name.replace("-", "_"), list_of(json.loads, "NAME= and then numbers")(values)


# For each group: flag, the setting of a cell that it replaces, type, what it is, and its default.
_CELL_FLAGS: dict[str, list[tuple[str, str, Any, str, object]]] = {
    "cells (each flag takes a list, with commas)": [
        ("--layers", "layer", names, "names, name@solver, name+warm, name+defaults or module:Class", _PROFILE),
        ("--windows", "windows", integers, "instances in a batch", _PROFILE),
        ("--epochs", "epochs", integers, "the fewest timed repeats", 3),
        ("--device", "device", names, "cpu or cuda", "cpu"),
        ("--tol", "tol", numbers, "the layers' tolerance", 1e-6),
        ("--threads", "threads", integers, "for each cell", "every core"),
        ("--dtype", "dtype", names, "float64 or float32", "float64"),
        ("--seed", "seed", integers, "of the instances", 0),
        ("--checked", "checked", integers, "windows compared with the oracle", "all it can afford"),
    ],
    "portfolios": [
        ("--assets", "n_assets", integers, "N", _PROFILE),
        ("--horizons", "horizon", integers, "H, the number of stages; also of mpc", _PROFILE),
        ("--turnover", "turnover", names, "smooth_l1, quadratic or l1", "smooth_l1"),
        ("--risk-aversion", "risk_aversion", numbers, "the weight of the variance", 50),
        ("--turnover-penalty", "turnover_penalty", numbers, "the weight of the turnover cost", 0.001),
        ("--smoothing", "smoothing", numbers, "of smooth_l1", 1e-6),
        ("--min-weight", "min_weight", _bound(shared.floor, -math.inf), "each asset's floor, or none", 0),
        ("--max-weight", "max_weight", _bound(shared.cap, math.inf), "each asset's cap, or none", "none"),
        ("--budget", "budget", list_of(float, "numbers"), "what each stage's weights sum to", 1),
        ("--factors", "factors", integers, "of the covariance; 0 makes it dense", 0),
        ("--forecasts", "forecasts", names, "noisy, weak, persistent, or trained by IPMO", "noisy"),
    ],
    "general QPs": [
        ("--variables", "variables", integers, "of random-qp and projection", "50 and 100"),
        ("--constraints", "constraints", integers, "random-qp's inequalities", "as many as variables"),
        ("--equalities", "equalities", integers, "of random-qp", "a tenth of the variables"),
        ("--density", "density", numbers, "the share of non-zeros in random-qp", 1),
        ("--condition", "condition", numbers, "the condition number of random-qp's P", 100),
        ("--active-share", "active_share", numbers, "of random-qp's inequalities", 0.3),
        ("--states", "states", integers, "of mpc", 6),
        ("--controls", "controls", integers, "of mpc", 3),
    ],
}


def cell_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values given for settings of the cells."""
    settings = [setting for flags in _CELL_FLAGS.values() for _, setting, *_ in flags]
    given = {setting: values for setting in settings if (values := getattr(arguments, setting)) is not None}
    return given | dict(arguments.set or []) | ({"learn_costs": [True]} if arguments.learn_costs else {})


def _add_cells(parser: Parser) -> None:
    profiles = "quick, paper, tolerance, speed, scaling, dense, stress, general, constrained or regimes"
    add(parser, "--profile", f"a set of cells: {profiles}", default="quick")
    problems = "portfolio, random-qp, projection, mpc, or a .mat or .npz file or a folder of them; may be repeated"
    add(parser, "--problem", problems, "portfolio", action="append", metavar="NAME_OR_PATH")
    groups = [parser.add_argument_group(title) for title in _CELL_FLAGS]
    for group, flags in zip(groups, _CELL_FLAGS.values(), strict=True):
        for flag, setting, convert, about, default in flags:
            add(group, flag, about, default, dest=setting, type=convert, metavar="X")
    add(
        groups[1],
        "--learn-costs",
        "pass risk aversion and a penalty for each asset as tensors with gradients",
        action="store_true",
    )
    add(groups[2], "--set", "any setting of a family", "the family's", type=_setting, action="append", metavar="NAME=X")
    add(parser, "--timeout", "for each cell", type=float, default=120.0, metavar="SECONDS")
    add(parser, "--memory-mb", "for each cell", "80% of the machine's", type=float, metavar="MB")
    add(parser, "--sample-seconds", "the least time for which a cell repeats", type=float, default=1.0, metavar="S")
    add(parser, "--budget-seconds", "for each paired comparison", type=float, default=45.0, metavar="S")
    shared.add_thresholds(parser)
    shared.add_data_files(parser)


def add_run(parser: Parser) -> None:
    _add_cells(parser)
    add(parser, "--intervals", "then pair mdfp with its best peer, for ratios with intervals", action="store_true")
    shared.add_output(parser)


def add_compare(parser: Parser) -> None:
    parser.add_argument("old", metavar="OLD", help="a run's folder; with --paired, a git revision or a layer")
    parser.add_argument("new", metavar="NEW", help="the same; with --paired, a dot is the working tree")
    add(parser, "--factor", "the slowdown that counts between stored runs", type=float, default=1.5)
    add(parser, "--fail-on-missing", "also fail if a cell of OLD is not in NEW", action="store_true")
    add(
        parser, "--paired", "measure the two now, in turns, on the cells that the flags below give", action="store_true"
    )
    add(parser, "--out", "where --paired writes paired.csv and paired.md", "nowhere", type=Path, metavar="DIR")
    _add_cells(parser)


def add_report(parser: Parser) -> None:
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs, asv results, or backtests")
    add(parser, "--out", "where the report goes", "report/ in the first folder", type=Path, metavar="DIR")
    add(parser, "--layers", "the timed layers to show", "all", type=names, metavar="A,B")
    shared.add_result_options(parser)


def add_check(parser: Parser) -> None:
    parser.add_argument("layer", help="a name or module:Class")
    add(parser, "--turnover", "the costs to check with", type=names, default=["smooth_l1", "quadratic"], metavar="T")
    add(parser, "--tol", "the layer's tolerance", type=float, default=1e-6)
    add(parser, "--device", "where the tensors are", default="cpu", choices=("cpu", "cuda"))
    add(parser, "--constrained", "also check bounds, budgets, l1, learnt costs and factors", action="store_true")
    add(parser, "--random", "solve this many random problems instead", "none", type=int, metavar="COUNT")
    add(
        parser, "--oracle-every", "ask the oracle about one random problem in so many", type=int, default=1, metavar="K"
    )
    add(parser, "--seed", "of the first random problem", type=int, default=0)
    shared.add_thresholds(parser)
    shared.add_data_files(parser)
