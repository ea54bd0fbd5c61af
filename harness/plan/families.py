"""Families by name: the built-in ones, installed plug-ins, `module:attribute`, and files."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from ...layers.registry import import_object, outside_module
from ...problems import conic, qp
from ...problems.dataset import Dataset
from ...problems.family import Family
from ...problems.sizes import REQUIRED, Size, sizes_of
from .portfolio import Portfolio

ENTRY_POINT_GROUP = "layerbench.families"
DEFAULT_PROBLEM = "portfolio"
Maker = Callable[..., Any]


@dataclass(frozen=True)
class InFile(Family):
    """Stands for the problem in a file, until it is given that file's content."""

    _name: str

    def choose_data(self, offered: Sequence[Dataset]) -> Dataset:
        return next(dataset for dataset in offered if dataset.name == self._name)

    def on_data(self, data: Any) -> Family:
        return data.with_seed(self.seed)

    def require_batch(self, count: int) -> None:
        pass


def built_in_families() -> dict[str, type[Family]]:
    return {DEFAULT_PROBLEM: Portfolio, **qp.FAMILIES, **conic.FAMILIES}


@functools.cache
def _plug_ins() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def family_names() -> list[str]:
    return list(dict.fromkeys([*built_in_families(), *_plug_ins()]))


def is_family(problem: str) -> bool:
    """If not, it is the name of a file."""
    return problem in family_names() or re.fullmatch(r"[\w.]+:[^\W\d]\w*", problem) is not None


def family_module(problem: str) -> str | None:
    """Of a family from outside."""
    is_outside = is_family(problem) and problem not in built_in_families()
    return outside_module(problem, ENTRY_POINT_GROUP) if is_outside else None


def find_maker(problem: str) -> Any:
    """A class or a function that takes the family's sizes, or else a family that has none."""
    if problem in built_in_families():
        return built_in_families()[problem]
    if not is_family(problem):
        return None
    if problem in _plug_ins():
        try:
            found = _plug_ins()[problem].load()
        except (ImportError, AttributeError) as error:
            raise ValueError(f"the plug-in {_plug_ins()[problem].value} does not load: {error}") from error
    else:
        found = import_object(problem)
    if not (isinstance(found, Family) or callable(found)):
        raise ValueError(f"{problem} is a {type(found).__name__}, not a family or a function that returns one")
    return found


def family_sizes(problem: str) -> dict[str, Size]:
    maker = find_maker(problem)
    return {} if maker is None or isinstance(maker, Family) else sizes_of(maker)


def complete_sizes(problem: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """With the defaults, in the family's order. A size that is None by default is left out until it is set."""
    known = family_sizes(problem)
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{unknown[0]} is not a setting of {problem}")
    values = {name: given.get(name, size.default) for name, size in known.items()}
    if missing := [name for name, value in values.items() if value is REQUIRED]:
        raise ValueError(f"{problem} has no default for {missing[0]}; give it with --set {missing[0]}=X")
    return {name: value for name, value in values.items() if value is not None or known[name].default is not None}


@functools.lru_cache(maxsize=4, typed=True)
def _build(maker: Maker, seed: int, /, **sizes: Any) -> Any:
    return maker(**sizes, **{"seed": seed} if "seed" in inspect.signature(maker).parameters else {})


def make_family(problem: str, sizes: Mapping[str, Any], seed: int) -> Family:
    if (maker := find_maker(problem)) is None:
        return InFile(problem, seed=seed)
    family = maker if isinstance(maker, Family) else _build(maker, seed, **sizes)
    if not isinstance(family, Family):
        raise ValueError(f"{problem} must give a family, and gives a {type(family).__name__}")
    return family.with_seed(seed)


def describe_problem(problem: str, sizes: Mapping[str, Any]) -> list[str]:
    """Only built-in families are consulted, since reading a record must run none of its author's code."""
    return built_in_families().get(problem, Family).describe_sizes(problem, sizes)


def _known_sizes(problem: str) -> dict[str, Size]:
    return family_sizes(problem) if problem in built_in_families() else {}


def labelled_sizes(problem: str) -> list[str]:
    return [name for name, size in _known_sizes(problem).items() if size.label]


def size_columns(problem: str, sizes: Mapping[str, Any]) -> dict[str, Any]:
    """The sizes as a table shows them. JSON has no infinity, so an absent bound is None until here."""
    known = _known_sizes(problem)
    return {name: known[name].absent if value is None and name in known else value for name, value in sizes.items()}
