"""`layerbench.benchmark`: the command `run`, from Python."""

import argparse
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..harness.paired.ratios import read_ratios
from ..harness.plan.datasets import resolve_problems
from ..harness.plan.objects import resolve_object
from ..harness.store.records import summary_of
from .arguments import family_flags
from .benchmark import measure, request
from .grammar.benchmark import add_run, add_sizes, cell_settings

_LAYERS = ("kkt", "cvxpylayers", "cvxpylayers+defaults", "moreau", "moreau+defaults")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parse(flags: dict[str, Any]) -> argparse.Namespace:
    """A keyword that is no flag is the size of a family."""
    parser, argv = _Parser(allow_abbrev=False), []
    add_run(parser)
    add_sizes(parser, family_flags([]))
    for name, value in flags.items():
        flag, values = "--" + name.replace("_", "-"), np.atleast_1d(np.array(value, object)).tolist()
        text = ",".join(
            "none" if item is None else json.dumps(item) if isinstance(item, bool) else str(item) for item in values
        )
        if parser.parse_known_args([flag] if isinstance(value, bool) else [f"{flag}={text}"])[1]:
            argv.append(f"--set={name}={text}")
        elif isinstance(value, bool):
            argv += [flag] * value
        else:
            argv += [f"{flag}={item}" for item in values] if name == "data" else [f"{flag}={text}"]
    return parser.parse_args(argv)


def benchmark(problem: Any, layers: Sequence[str] | str | None = None, **flags: Any) -> pd.DataFrame:
    """Time layers on a problem and judge them, each in a process of its own. Returns the rows of summary.csv.

    `problem` is a CvxpyProblem, a ProblemSpec, a family or a function of sizes that returns one, a name, or a path.
    The keywords are the flags of `layerbench run`, such as `windows=[8, 64]` or `timeout=30`. Nothing is kept on
    disk unless `out` is given. With `intervals=True`, the table's `attrs["ratios"]` has the paired ratios.
    """
    flags = {name: value for name, value in flags.items() if value is not None or name.endswith("_weight")}
    arguments = _parse({"sample_seconds": 0.5, **flags} | ({} if layers is None else {"layers": layers}))
    given = cell_settings(arguments)
    if isinstance(problem, str | os.PathLike):
        given["problem"], datasets = resolve_problems([os.fspath(problem)])
    else:
        given, datasets = resolve_object(problem, given)
    if "profile" not in flags and given["problem"] != ["portfolio"]:
        given.setdefault("layer", _LAYERS)
    cells, settings = request(arguments, given, datasets)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.out or Path(scratch)
        table = summary_of(measure(cells, settings, folder, arguments)[0])
        table.attrs["ratios"] = read_ratios(folder)
    unsolvable = table.loc[(table["status"] == "error") & table["reason"].str.startswith("no reference"), "reason"]
    if len(unsolvable) and not any(table["forward_s"].notna()):
        raise ValueError(
            f"the problem has no solution to judge by: {unsolvable.iloc[0].removeprefix('no reference: ')}"
        )
    return table
