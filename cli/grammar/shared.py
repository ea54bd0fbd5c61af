"""Types of values, and the flags that several commands have."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

Parser = Any  # an ArgumentParser, or a group of one


def list_of(convert: Callable[[str], Any], what: str) -> Callable[[str], list[Any]]:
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


def floor(text: str) -> float:
    return -math.inf if text == "none" else float(text)


def cap(text: str) -> float:
    return math.inf if text == "none" else float(text)


names = list_of(str, "names")
integers = list_of(int, "whole numbers")
numbers = list_of(_non_negative, "non-negative numbers")
periods = list_of(_period, "periods like 2022 or 2020-01:2020-06")


def add(parser: Parser, flag: str, about: str, otherwise: object = None, **options: Any) -> None:
    """A flag whose help ends with its default: the real one, or in words what happens `otherwise`."""
    default = otherwise
    if default is None:
        default = "off" if options.get("action") == "store_true" else options.get("default")
    shown = ",".join(map(str, default)) if isinstance(default, list) else str(default)
    ending = "required" if options.get("required") else f"default: {shown}"
    parser.add_argument(*flag.split(), help=f"{about} ({ending})".replace("%", "%%"), **options)


def add_reading(parser: Parser) -> None:
    group = parser.add_argument_group("reading data (needed only where a file is ambiguous)")
    add(group, "--values", "what the numbers are", "inferred", choices=("prices", "returns", "log-returns"))
    add(group, "--units", "of returns", "inferred", choices=("fraction", "percent"))
    add(group, "--date-order", "of day, month and year", "inferred", choices=("dmy", "mdy", "ymd"))
    add(group, "--decimal", "the decimal mark: . or ,", "inferred", choices=(".", ","), metavar="MARK")
    add(group, "--duplicates", "which value of a repeated date to keep", "ask", choices=("first", "last"))
    add(group, "--column", "the heading or number of the values; several with commas", "inferred")
    add(group, "--identifier", "the heading or number of the column that names each row's asset", "inferred")
    add(group, "--exclude", "assets or columns to leave out", "none", metavar="A,B")
    add(group, "--layout", "wide takes every column as an asset", "inferred", choices=("wide",))
    add(group, "--timezone", "the zone whose dates the times are turned into", "dates as written", metavar="NAME")
    add(group, "--table", "which table or sheet, from 1", 1, type=int)
    add(group, "--encoding", "of the text", "inferred")


def add_data_files(parser: Parser) -> None:
    about = "prices or returns; repeat it to give a file for each size"
    add(parser, "--data", about, "a synthetic market", type=Path, action="append", metavar="FILE")
    add_reading(parser)


def add_output(parser: Parser, cluster: bool = True) -> None:
    add(parser, "--out", "where results go and resume", "under runs/", type=Path, metavar="DIR")
    if cluster:
        add(parser, "--scheduler", "run on this Dask cluster", "run here", metavar="ADDRESS")


def _option(text: str) -> tuple[str, list[str]]:
    name, _, values = text.partition("=")
    return name.replace("-", "_"), list_of(str, "NAME= and then values")(values)


def add_options(parser: Parser) -> None:
    about = "a setting of the layers' own, with a layer for each value; may be repeated"
    add(parser, "--option", about, "none", type=_option, action="append", default=[], metavar="NAME=X,Y")


def add_thresholds(parser: Parser) -> None:
    add(
        parser,
        "--max-weight-error",
        "the largest error of a solution that is ok",
        type=float,
        default=1e-4,
        metavar="E",
    )
    add(
        parser,
        "--max-gradient-error",
        "the largest error of a gradient that is ok",
        type=float,
        default=1e-3,
        metavar="E",
    )


def add_result_options(parser: Parser) -> None:
    add(parser, "--cost-bps", "one-way trading costs to tabulate", type=numbers, default=[2.0, 20.0], metavar="C,C")
    add(parser, "--periods", "sub-periods to tabulate", "none", type=periods, default=[], metavar="A:B,C")
