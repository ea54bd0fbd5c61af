"""The flags of `run`, `compare`, `report` and `check`."""

import argparse
import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from . import shared
from .shared import Parser, add, integers, list_of, names, numbers

if TYPE_CHECKING:
    from ...problems.sizes import Size
_PROFILE = "the profile's"
SIZE_PREFIX = "size "  # keeps a size's destination apart from those of the other flags
_LABEL = re.compile(r"(?P<layer>[^=+]+(\+(warm|defaults)\b|\+\w+=[\w.-]+)*)=(?P<label>.*\S.*)")  # an option has a = too
_MEASURES = ("time", "forward", "backward", "epoch", "gradient-error", "solution-error", "memory")


def _json_or_text(text: str) -> float | str | None:
    try:
        value = json.loads(text)
    except ValueError:
        return None if text == "none" else text
    return value if isinstance(value, int | float | None) else text


def _setting(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    return name.replace("-", "_"), list_of(_json_or_text, "NAME= and then values")(values)


# The flag, the setting of a cell that it replaces, its type, what it is, and its default.
_CELL_FLAGS: list[tuple[str, str, Any, str, object]] = [
    ("--layers", "layer", names, "names, name@solver, name@set-up, name+warm, name+defaults or module:Class", _PROFILE),
    ("--windows", "windows", integers, "instances in a batch", _PROFILE),
    ("--epochs", "epochs", integers, "the fewest timed repeats; 0 times the passes alone, and no epoch", 3),
    ("--device", "device", names, "cpu or cuda", "cpu"),
    ("--tol", "tol", numbers, "the layers' tolerance", 1e-6),
    ("--threads", "threads", integers, "for each cell", "every core"),
    ("--dtype", "dtype", names, "float64 or float32", "float64"),
    ("--seed", "seed", integers, "of the instances", 0),
    ("--checked", "checked", integers, "windows compared with the oracle", "all it can afford"),
]


def _size_type(size: "Size") -> Callable[[str], list[Any]]:
    kinds = {"int": (int, "whole numbers"), "float": (float, "numbers"), "str": (str, "names")}
    convert, what = kinds.get(size.annotation.removesuffix(" | None"), (_json_or_text, "values"))
    if not size.annotation.endswith("None"):
        return list_of(convert, what)

    def convert_or_none(text: str) -> object:
        if text == "none" or convert(text) == size.absent:
            return None
        return convert(text)

    return list_of(convert_or_none, f"{what}, or none,")


def add_sizes(parser: Parser, families: Mapping[str, Iterable["Size"]]) -> None:
    """A flag for each size of each family. Families that share the name of a size share its flag."""
    owners: dict[str, dict[str, Size]] = {}
    for family, sizes in families.items():
        for size in sizes:
            owners.setdefault(size.name, {})[family] = size
    group = parser.add_argument_group("sizes of the families (each flag takes a list, with commas)")
    for name, sizes in owners.items():
        first = next(iter(sizes.values()))
        flag = "--" + name.replace("_", "-") if first.flag is None else first.flag
        defaults = ", ".join(f"{size.default} in {family}".replace("None", "none") for family, size in sizes.items())
        kinds = {size.annotation for size in sizes.values()}
        convert = _size_type(first if len(kinds) == 1 else first._replace(annotation="mixed"))
        options = {"action": "store_true"} if first.default is False else {"type": convert, "metavar": "X"}
        with suppress(argparse.ArgumentError):  # the name is another flag's, so only --set reaches this size
            if flag:
                add(group, flag, first.about or name, defaults, dest=SIZE_PREFIX + name, **options)


def cell_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values given for settings of the cells."""
    sizes = [name for name in vars(arguments) if name.startswith(SIZE_PREFIX)]
    given = {}
    for name in (*(setting for _, setting, *_ in _CELL_FLAGS), *sizes):
        values = getattr(arguments, name)
        if values:
            given[name.removeprefix(SIZE_PREFIX)] = [True] if values is True else values
    return given | dict(arguments.set or [])


def _inches(text: str) -> tuple[float, float]:
    try:
        width, height = map(float, text.lower().split("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a width and a height in inches, like 7x4.5, got {text!r}") from None
    return width, height


def _label(text: str) -> tuple[str, str]:
    found = _LABEL.fullmatch(text)
    if found is None:
        raise argparse.ArgumentTypeError(f"expected LAYER=TEXT, got {text!r}")
    return found["layer"], found["label"]


def _panel_title(text: str) -> tuple[str, str]:
    words, _, title = text.partition("=")
    if not words.strip() or not title.strip():
        raise argparse.ArgumentTypeError(f"expected WORDS=TEXT, where WORDS are in the panel's own title, got {text!r}")
    return words, title


def add_look(parser: Parser) -> None:
    group = parser.add_argument_group("figures and tables")
    add(group, "--title", "above each figure", "none", metavar="TEXT")
    add(group, "--figure-size", "in inches", "by its panels", type=_inches, metavar="WIDTHxHEIGHT")
    add(group, "--label", "a layer's; may be repeated", "its name", type=_label, action="append", metavar="LAYER=TEXT")


def add_cell_flags(parser: Parser, otherwise: Mapping[str, tuple[str, object]] = MappingProxyType({})) -> Parser:
    """`otherwise` has the words and the default of a flag, where a command has its own. Returns their group."""
    problems = "a family that `list` shows, module:attribute, or a file or folder of problems; may be repeated"
    about, default = otherwise.get("--problem", (problems, "portfolio"))
    add(parser, "--problem", about, default, action="append", metavar="NAME_OR_PATH")
    group = parser.add_argument_group("cells (each flag takes a list, with commas)")
    for flag, setting, convert, about, default in _CELL_FLAGS:
        add(group, flag, *otherwise.get(flag, (about, default)), dest=setting, type=convert, metavar="X")
    add(group, "--set", "any size of a family", "the family's", type=_setting, action="append", metavar="NAME=X")
    shared.add_options(group)
    return group


def _add_cells(parser: Parser) -> None:
    profiles = (
        "quick, paper, epochs, gpu, tolerance, speed, scaling, dense, stress, general, choose, constrained or regimes; "
        "or a scaling study: horizons, optnet, cvxpylayers, bpqp, scqpth, dqp, mid-sized or batches"
    )
    add(parser, "--profile", f"a set of cells: {profiles}", default="quick")
    add_cell_flags(parser)
    add(parser, "--timeout", "for each cell", type=float, default=120.0, metavar="SECONDS")
    add(parser, "--oracle-timeout", "for the oracle on each problem", "--timeout", type=float, metavar="SECONDS")
    add(parser, "--memory-mb", "for each cell", "80% of the machine's", type=float, metavar="MB")
    add(parser, "--sample-seconds", "the least time for which a cell repeats", type=float, default=1.0, metavar="S")
    add(parser, "--budget-seconds", "for each paired comparison", type=float, default=45.0, metavar="S")
    shared.add_thresholds(parser)
    shared.add_data_files(parser)


def add_run(parser: Parser) -> None:
    _add_cells(parser)
    about = "then pair these layers, or else ours, each with its best rival, for ratios with intervals"
    add(parser, "--intervals", about, "off", type=names, nargs="?", const=True, default=False, metavar="LAYERS")
    about = "with --intervals, pair with each of these layers"
    add(parser, "--against", about, "the best rival", type=names, metavar="LAYERS")
    about = "end a pairing once its intervals are within this share of their ratios"
    add(parser, "--precision", about, "about 0.05", type=float, metavar="SHARE")
    about = "for each cell, to try a peer's other set-ups if its first is not right; 0 keeps the first"
    add(parser, "--tuning-seconds", about, "--timeout, or 0 if --tol is swept", type=float, metavar="S")
    about = "try no larger size for a layer that has passed --timeout or --memory-mb"
    add(parser, "--skip-larger", about, "on in a scaling study", action="store_true")
    add_look(parser)
    shared.add_output(parser)


def add_audit(parser: Parser) -> None:
    add(parser, "--out", "where the problems and the results go", "under runs/", type=Path, metavar="DIR")
    add(
        parser, "--max-calls", "end the script after this many calls of its layers", "let it end", type=int, metavar="N"
    )
    add(
        parser,
        "--layers",
        "the layers to set beside the script's own",
        "the general layers that there is time for",
        type=names,
        metavar="A,B",
    )
    add(
        parser,
        "--timeout",
        "for the script's own layer, and at most for each other",
        type=float,
        default=60.0,
        metavar="SECONDS",
    )
    add(parser, "--memory-mb", "for each layer", "80% of the machine's", type=float, metavar="MB")
    shared.add_thresholds(parser)
    add(
        parser, "--python", "the interpreter that runs the script; it needs nothing of ours", "this one", metavar="PATH"
    )
    about = "run the script a second time with the advised change, made in memory; it will write its files again"
    add(parser, "--try-switch", about, action="store_true")
    about = "a module to run in place of a script, as with python -m, and then its own arguments"
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, help=about)
    about = "a Python script or a Jupyter notebook, and then its own arguments"
    parser.add_argument("script", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS ...]", help=about)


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
    parser.set_defaults(skip_larger=False, tuning_seconds=0.0)


def add_report(parser: Parser) -> None:
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs, asv results, races or backtests")
    add(parser, "--out", "where the report goes", "report/ in the first folder", type=Path, metavar="DIR")
    add(parser, "--layers", "the layers to show", "all", type=names, metavar="A,B")
    add(parser, "--measure", "of the table of layers by size", default="time", choices=_MEASURES)
    about = "for the panels whose own title has these words; may be repeated"
    add(parser, "--panel-title", about, "in words", type=_panel_title, action="append", metavar="WORDS=TEXT")
    add_look(parser)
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
