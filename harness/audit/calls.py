"""A logged call, with its arrays loaded and its problem rebuilt."""

import json
import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ...problems.parametric.form import dense_qp
from ...problems.parametric.problem import batch_shape
from ...problems.parametric.sampled import Call, Sampled
from ...problems.tensors import HALF_TYPES
from .recording import LoggedCall, LoggedModel, WatchedLayer

_SAME_VALUE = 1e-6


def _rebuilt(model: LoggedModel) -> Sampled:
    from ...problems.parametric.canonical import canonicalise
    from ...problems.parametric.tree import Tree, from_tree
    from ...problems.parametric.tree_writer import probe

    tree = Tree(model.content, [array.load() for array in model.arrays])
    try:
        with warnings.catch_warnings(action="ignore"):
            statement = from_tree(tree)
    except Exception as error:  # a constructor of cvxpy's may raise anything
        raise ValueError(f"its model could not be rebuilt with our cvxpy ({error!r})") from error
    values = probe(statement.problem)
    if len(values) != len(model.probe) or not np.allclose(values, model.probe, rtol=_SAME_VALUE, equal_nan=True):
        raise ValueError("its model reads back as another with our cvxpy")
    form = canonicalise(statement, [parameter.name() for parameter in statement.parameters])
    return Sampled(form, (), statement=statement, tree=tree)


class Problems:
    """Those of one layer. It has several if the script builds it again with other constants."""

    def __init__(self, layer: WatchedLayer) -> None:
        self._layer = layer
        self._made: dict[LoggedModel | None, Sampled] = {}

    def of(self, model: LoggedModel | None) -> Sampled:
        if model not in self._made:
            self._made[model] = (
                Sampled(dense_qp(*json.loads(self._layer.shape)), ()) if model is None else _rebuilt(model)
            )
        return self._made[model]

    def load(self, logged: LoggedCall) -> "LoadedCall":
        return LoadedCall(logged, self.of(logged.model))


class LoadedCall:
    """Raises a ValueError if the inputs do not fit the problem."""

    def __init__(self, logged: LoggedCall, problem: Sampled) -> None:
        self.logged = logged
        self.problem = problem
        parameters = problem.form.parameters
        values = [array.load() for array in logged.inputs]
        sizes = {len(value) for value, own in zip(values, parameters, strict=False) if value.ndim > len(own.shape)}
        self.broadcast: list[str] = []
        """The inputs that the members share, though they have a batch axis."""
        for index, parameter in enumerate(parameters[: len(values)]):
            if len(sizes) > 1 and values[index].shape == (1, *parameter.shape):
                values[index] = values[index][0]
                self.broadcast.append(parameter.name)
        self.members = math.prod(batch_shape(parameters, values))
        self.inputs = dict(zip(problem.feeds, values, strict=True))
        self._lack_an_axis = {own.name for own in parameters if self.inputs[own.name].shape == own.shape}

    @property
    def shared(self) -> set[str]:
        return self._lack_an_axis if self.members > 1 else set()

    @property
    def learned(self) -> list[str]:
        return [name for name, needed in zip(self.inputs, self.logged.needs_gradient, strict=True) if needed]

    def part(self, members: Sequence[int] | np.ndarray) -> Call:
        """The call, with only these members."""
        return tuple(value if name in self._lack_an_axis else value[members] for name, value in self.inputs.items())

    def member(self, index: int) -> dict[str, np.ndarray]:
        """Its inputs, each with a batch axis of one."""
        return {
            name: value[None] if name in self._lack_an_axis else value[[index]] for name, value in self.inputs.items()
        }

    def _rows(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([array.reshape(self.members, -1) for array in arrays]).astype(float)

    @cached_property
    def outputs(self) -> np.ndarray:
        """A row for each member."""
        return self._rows([array.load() for array in self.logged.outputs])

    @cached_property
    def cotangent(self) -> np.ndarray:
        """Like the outputs."""
        came = self.logged.cotangents
        outputs = enumerate(self.logged.outputs)
        return self._rows([came[index].load() if index in came else np.zeros(own.shape) for index, own in outputs])

    def without_rounding(self, found: np.ndarray, true: np.ndarray, name: str | None = None) -> np.ndarray:
        """The outputs, or this input's gradient, moved towards the truth by what a half type's rounding explains."""
        manner = self.logged.manner
        dtype = getattr(torch, manner.output_types[0] if name is None else manner.types[list(self.inputs).index(name)])
        if dtype not in HALF_TYPES:
            return found
        limits = torch.finfo(dtype)
        rounding = limits.eps * (np.abs(found) + limits.smallest_normal)
        return found - np.nan_to_num(np.clip(found - true, -rounding, rounding))

    @cached_property
    def gradients(self) -> dict[str, np.ndarray]:
        """Those that it passed on, each with a row for each member, or one for all."""
        if not self.logged.gradients or self.logged.has_overflowed or not np.isfinite(self.cotangent).all():
            return {}
        parameters = self.problem.form.parameters
        return {
            parameters[index].name: stored.load().reshape(-1, *parameters[index].shape).astype(float)
            for index, stored in self.logged.gradients.items()
        }

    def non_finite_inputs(self, member: int) -> list[str]:
        return [name for name, value in self.member(member).items() if not np.isfinite(value).all()]

    @cached_property
    def has_finite_inputs(self) -> np.ndarray:
        """For each member."""
        found = np.ones(self.members, bool)
        for name, value in self.inputs.items():
            finite = np.isfinite(value)
            found &= finite.all() if name in self._lack_an_axis else finite.reshape(self.members, -1).all(1)
        return found
