"""`layerbench.benchmark`: the command `run`, from Python."""

import argparse
import json
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..harness.paired.ratios import read_ratios
from ..harness.plan.datasets import Requested, resolve
from ..harness.report.answers import host_notes
from ..harness.store.table import as_table, summary_of
from ..harness.verdicts.verdict import Kind
from .arguments import family_flags
from .benchmark import measure, request, require_some_work
from .grammar.benchmark import add_run, add_sizes, cell_settings

_LAYERS = ("kkt", "cvxpylayers", "cvxpylayers+defaults", "moreau", "moreau+defaults")


class _KeywordParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _as_text(value: object) -> str:
    if value is None:
        return "none"
    return json.dumps(value) if isinstance(value, bool) else str(value)


def _each(value: object) -> list[object]:
    return np.atleast_1d(np.array(value, object)).tolist()


def _as_list(value: object) -> str:
    return ",".join(map(_as_text, _each(value)))


def _as_arguments(parser: argparse.ArgumentParser, name: str, value: object) -> list[str]:
    """A keyword that is no flag is the size of a family."""
    flag = "--" + name.replace("_", "-")
    if name == "option" and isinstance(value, Mapping):
        return [f"{flag}={option}={_as_list(values)}" for option, values in value.items()]
    text = _as_list(value)
    _, unknown = parser.parse_known_args([flag] if isinstance(value, bool) else [f"{flag}={text}"])
    if unknown:
        return [f"--set={name}={text}"]
    if isinstance(value, bool):
        return [flag] if value else []
    if name == "data":
        return [f"{flag}={path}" for path in _each(value)]
    return [f"{flag}={text}"]


def _parse(flags: dict[str, Any]) -> argparse.Namespace:
    parser = _KeywordParser(allow_abbrev=False)
    add_run(parser)
    add_sizes(parser, family_flags([]))
    return parser.parse_args([word for name, value in flags.items() for word in _as_arguments(parser, name, value)])


def benchmark(problem: Requested, layers: Sequence[str] | str | None = None, **flags: Any) -> pd.DataFrame:
    """Times layers on a problem and judges them, each in a process of its own.

    Args:
        problem: A CvxpyProblem with inputs, a ProblemSpec, a family, a function of sizes that returns one, a name or a
            path.
        layers: Names for `make_layer`. By default, the strongest that take the problem.
        flags: Those of `layerbench run`, such as `windows=[8, 64]` or `option={"steps": [10, 30]}`. Nothing is kept
            on disk unless `out` is given.

    Returns:
        The rows of summary.csv. With `intervals=True`, the table's `attrs["ratios"]` has the paired ratios.

    Raises:
        ValueError: A flag, a layer or the problem is unknown or bad. A layer that fails only gets a row that says so.

    Example:
        >>> benchmark(Projection(5), ["kkt"], epochs=0, sample_seconds=0)["status"].tolist()
        ['ok']
    """
    flags = {name: value for name, value in flags.items() if value is not None or name.endswith("_weight")}
    arguments = _parse({"sample_seconds": 0.5, **flags} | ({} if layers is None else {"layers": layers}))
    given, datasets = resolve(problem, cell_settings(arguments))
    if "profile" not in flags and given["problem"] != ["portfolio"]:
        given.setdefault("layer", _LAYERS)
    cells, settings = request(arguments, given, datasets)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.out or Path(scratch)
        records, _ = measure(cells, settings, folder, arguments)
        ratios = read_ratios(folder)
    require_some_work(cells, records)
    unsolvable = [finding for record in records for finding in record.verdict.of_kind(Kind.NO_SOLUTION)]
    if unsolvable and not any(record.is_timed for record in records):
        raise ValueError(f"the problem has no solution to judge by: {unsolvable[0].detail}")
    for note in host_notes(as_table(records)):
        warnings.warn(note, stacklevel=2)
    table = summary_of(records)
    table.attrs["ratios"] = ratios
    return table
