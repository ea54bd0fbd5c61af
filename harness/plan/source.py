"""Where a problem comes from, given the name that a cell has for it."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, cast

from ...layers.registry import import_object
from ...problems.dataset import Content, Dataset, StoredFamily
from ...problems.family import Family
from ...problems.parametric.sampled import as_family
from ...problems.sizes import REQUIRED, Size, sizes_of
from . import families

Maker = Callable[..., object]
"""A class or a function that takes a family's sizes. It is the user's, so what it gives is checked."""


class Provider(Enum):
    BUILT_IN = auto()
    PLUG_IN = auto()
    MODULE = auto()  # named as module:attribute
    DATASET = auto()  # a file, or an object that was handed over


@dataclass(frozen=True)
class _InDataset(Family):
    """Stands for the problem in a dataset, until it is given that dataset's content."""

    _name: str

    def choose_data(self, offered: Sequence[Dataset]) -> Dataset:
        return next(dataset for dataset in offered if dataset.name == self._name)

    def on_data(self, data: Content) -> Family:
        return cast(StoredFamily, data).with_seed(self.seed)

    def require_batch(self, count: int) -> None:
        pass


@functools.lru_cache(maxsize=4, typed=True)
def _build(maker: Maker, seed: int, /, **sizes: object) -> object:
    if "seed" in inspect.signature(maker).parameters:
        return maker(**sizes, seed=seed)
    return maker(**sizes)


@dataclass(frozen=True)
class ProblemSource:
    name: str
    provider: Provider

    @classmethod
    def named(cls, name: str) -> "ProblemSource":
        if name in families.built_in_families():
            return cls(name, Provider.BUILT_IN)
        if name in families.plug_ins():
            return cls(name, Provider.PLUG_IN)
        if re.fullmatch(r"[\w.]+:[^\W\d]\w*", name):
            return cls(name, Provider.MODULE)
        return cls(name, Provider.DATASET)

    @property
    def module(self) -> str | None:
        """The user's module that has the family."""
        if self.provider is Provider.PLUG_IN:
            return families.plug_ins()[self.name].module
        if self.provider is Provider.MODULE:
            return self.name.partition(":")[0]
        return None

    @property
    def sizes(self) -> dict[str, Size]:
        found = self._load()
        return {} if isinstance(found, Family) else sizes_of(found)

    def complete_sizes(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With the defaults, in the family's order. A size that is None by default is left out until it is set."""
        known = self.sizes
        for name in given:
            if name not in known:
                raise ValueError(f"{name} is not a setting of {self.name}")
        values = {}
        for name, known_size in known.items():
            value = given.get(name, known_size.default)
            if value is REQUIRED:
                raise ValueError(f"{self.name} has no default for {name}; give it with --set {name}=X")
            if value is not None or known_size.default is not None:
                values[name] = value
        return values

    def family(self, sizes: Mapping[str, Any], seed: int) -> Family:
        found = self._load()
        family = found if isinstance(found, Family) else as_family(_build(found, seed, **sizes))
        if not isinstance(family, Family):
            raise ValueError(f"{self.name} must give a family, and gives a {type(family).__name__}")
        return family.with_seed(seed)

    def _load(self) -> Family | Maker:
        """A family that has no sizes, or what makes one from its sizes."""
        if self.provider is Provider.BUILT_IN:
            return families.built_in_families()[self.name]
        if self.provider is Provider.DATASET:
            return _InDataset(self.name)
        found = self._load_plug_in() if self.provider is Provider.PLUG_IN else import_object(self.name)
        found = as_family(found)
        if not (isinstance(found, Family) or callable(found)):
            raise ValueError(f"{self.name} is a {type(found).__name__}, not a family or a function that returns one")
        return found

    def _load_plug_in(self) -> Any:
        entry = families.plug_ins()[self.name]
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise ValueError(f"the plug-in {entry.value} does not load: {error}") from error
