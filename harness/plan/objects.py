"""A problem that is handed over as a Python object, and not by a name that another process could import."""

import hashlib
import inspect
import io
import itertools
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cloudpickle

from ...problems import CvxpyProblem, ProblemSpec
from ...problems.dataset import Dataset, StoredFamily
from ...problems.family import Family
from ...problems.parametric.sampled import Sampled, as_family
from ...problems.sizes import sizes_of
from .families import DEFAULT_PROBLEM, built_in_families

Grid = Mapping[str, Sequence[Any]]
"""The values of each setting."""


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: object) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(obj, cached_property):  # before Python 3.12 it holds a lock, which cannot be pickled
            return cached_property, (obj.func,), {"attrname": obj.attrname}
        return super().reducer_override(obj)


class _Carried(StoredFamily):
    """A family pickled with its class, which may exist only in `__main__`. It is sent, and never stored."""

    def __init__(self, family: Family) -> None:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(family)
        self.content = buffer.getvalue()

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.content).hexdigest()[:16]

    @property
    def defaults(self) -> dict[str, Any]:
        return pickle.loads(self.content).defaults

    def with_seed(self, seed: int) -> Family:
        return pickle.loads(self.content).with_seed(seed)


def _dataset(name: str, given: object) -> Dataset:
    family = as_family(given)
    if not isinstance(family, Family):
        raise ValueError(f"{name} must give a family or a CvxpyProblem, and gives a {type(family).__name__}")
    family.require_batch(1)
    return Dataset(name, family if isinstance(family, Sampled) else _Carried(family))


def _portfolio_sizes(spec: ProblemSpec) -> dict[str, list[Any]]:
    sizes = {}
    for name in sizes_of(built_in_families()[DEFAULT_PROBLEM]):
        if not hasattr(spec, name):
            continue
        value = getattr(spec, name)
        if isinstance(value, tuple):
            raise ValueError(f"a benchmark takes one {name} for all assets, and this spec has one for each")
        sizes[name] = [None if value in (math.inf, -math.inf) else value]
    return sizes


def _at_each_size(maker: Callable[..., object], swept: Grid) -> list[Dataset]:
    datasets = []
    for values in itertools.product(*swept.values()):
        sizes = dict(zip(swept, values, strict=True))
        name = " ".join([maker.__name__, *(f"{size}={value}" for size, value in sizes.items())])
        datasets.append(_dataset(name, maker(**sizes)))
    return datasets


def resolve_object(problem: object, given: Grid) -> tuple[dict[str, Sequence[Any]], list[Dataset]]:
    """The settings of its cells, with those `given`, and the datasets that carry it."""
    if isinstance(problem, ProblemSpec):
        return {"problem": [DEFAULT_PROBLEM], **_portfolio_sizes(problem), **given}, []
    for name, kind in built_in_families().items():
        if problem is kind:
            return {"problem": [name], **given}, []
        if type(problem) is kind:
            own = {size: [getattr(problem, size)] for size in (*sizes_of(kind), "seed")}
            return {"problem": [name], **own, **given}, []
    if isinstance(problem, CvxpyProblem):
        dataset = _dataset(type(problem).__name__, problem)
        return {"problem": [dataset.name], **given}, [dataset]
    if isinstance(problem, Family):
        dataset = _dataset(type(problem).__name__, problem)
        return {"problem": [dataset.name], "seed": [problem.seed], **given}, [dataset]
    if inspect.isfunction(problem) or inspect.isclass(problem):
        swept = {name: values for name, values in given.items() if name in sizes_of(problem)}
        others = {name: values for name, values in given.items() if name not in swept}
        datasets = _at_each_size(problem, swept)
        return {"problem": [dataset.name for dataset in datasets], **others}, datasets
    raise ValueError(
        f"problem must be a CvxpyProblem, a ProblemSpec, a family, a name or a path, got {type(problem).__name__}"
    )
