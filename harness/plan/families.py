"""The families that have names, and the words for their sizes."""

import functools
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from ...problems import conic, published, qp
from ...problems.family import Family
from ...problems.sizes import Size, sizes_of
from .portfolio import Portfolio

ENTRY_POINT_GROUP = "layerbench.families"
DEFAULT_PROBLEM = "portfolio"


def built_in_families() -> dict[str, type[Family]]:
    return {DEFAULT_PROBLEM: Portfolio, **qp.FAMILIES, **conic.FAMILIES, **published.FAMILIES}


@functools.cache
def plug_ins() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def family_names() -> list[str]:
    return list(dict.fromkeys([*built_in_families(), *plug_ins()]))


def describe_problem(problem: str, sizes: Mapping[str, Any]) -> list[str]:
    """Only built-in families are consulted, since reading a record must run none of its author's code."""
    return built_in_families().get(problem, Family).describe_sizes(problem, sizes)


def _known_sizes(problem: str) -> dict[str, Size]:
    return sizes_of(built_in_families().get(problem, Family))


def default_sizes(problem: str) -> dict[str, Any]:
    return {name: size.default for name, size in _known_sizes(problem).items()}


def labelled_sizes(problem: str) -> list[str]:
    return [name for name, size in _known_sizes(problem).items() if size.label]


def size_columns(problem: str, sizes: Mapping[str, Any]) -> dict[str, Any]:
    """The sizes as a table shows them. JSON has no infinity, so an absent bound is None until here."""
    known = _known_sizes(problem)
    return {name: known[name].absent if value is None and name in known else value for name, value in sizes.items()}
