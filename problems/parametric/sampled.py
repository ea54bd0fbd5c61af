"""A parametric problem with a sample of real inputs: a user's own problem."""

import hashlib
import itertools
import json
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..dataset import StoredFamily
from ..training import Tensors
from .cvxpy_problem import Call, CvxpyProblem
from .family import Parametric
from .form import Form, Parameter
from .model import CvxpyModel
from .problem import ParametricProblem, batch_shape

if TYPE_CHECKING:
    from .canonical import Statement
    from .tree import Tree
Other = TypeVar("Other")


class Library(StrEnum):
    CVXPYLAYERS = "cvxpylayers"
    QPTH = "qpth"
    MAKE_LAYER = "make_layer"
    SOLVE_QP = "solve_qp"


class Origin(NamedTuple):
    """The layer that a script built for the problem."""

    library: str  # the value of a `Library`, which an earlier revision can unpickle
    settings: dict[str, Any]  # the keywords that it was built with
    call_settings: dict[str, Any]  # and called with
    learned: tuple[str, ...]  # the parameters that needed a gradient
    fault: str = ""  # why it cannot be built again


class Sampled(Parametric, StoredFamily):
    """A batch replays the recorded calls in turn. A lone call is repeated or cut to the size of the batch."""

    def __init__(
        self,
        form: Form,
        calls: Sequence[Call],
        origin: Origin | None = None,
        *,
        statement: "Statement | None" = None,
        tree: "Tree | None" = None,
    ) -> None:
        self.model = CvxpyModel(form, statement, tree)
        self.calls = tuple(calls)
        self.origin = origin

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.feeds)})"

    @property
    def form(self) -> Form:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.form

    @property
    def statement(self) -> "Statement | None":  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.statement

    @property
    def tree(self) -> "Tree | None":
        return self.model.tree

    def __reduce__(self) -> tuple[Any, ...]:
        """As its arguments, which an earlier revision in a paired comparison takes too."""
        return partial(Sampled, tree=self.tree), (self.form, self.calls, self.origin), {"seed": self.seed}

    def __copy__(self) -> "Sampled":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @cached_property
    def fingerprint(self) -> str:
        maps = [matrix.sorted_indices() for matrix in self.form.maps.values()]
        arrays = [*itertools.chain(*self.calls), *self.outputs, *(m.data for m in maps), *(m.indices for m in maps)]
        arrays += [
            index for part in (self.structure.P, self.structure.constraints) for index in (part.rows, part.columns)
        ]
        described = json.dumps([self.form.parameters, self.structure.blocks, self.origin], sort_keys=True)
        return hashlib.sha256(b"|".join([described.encode(), *(array.tobytes() for array in arrays)])).hexdigest()[:16]

    def _size(self, call: Call) -> int:
        return max(batch_shape(self.form.parameters, call), default=1)

    @property
    def defaults(self) -> dict[str, Any]:
        single = {array.dtype for array in itertools.chain(*self.calls)} == {np.dtype("float32")}
        return {"windows": sum(map(self._size, self.calls)) or 1, "dtype": "float32" if single else "float64"}

    @property
    def learned(self) -> tuple[str, ...]:
        if self.origin is not None and self.origin.learned:
            return tuple(self.origin.learned)
        return tuple(self.feeds)

    def require_batch(self, count: int) -> None:
        if not self.calls:
            raise ValueError("this CvxpyProblem has no sample to run on: give it inputs=[...], one for each parameter")
        super().require_batch(count)

    def _resized(self, call: Call, size: int) -> Call:
        """A shared value stays shared, unless the call has no batch axis at all and is to have several members."""
        gains_an_axis = size > 1 and not batch_shape(self.form.parameters, call)
        return tuple(
            np.resize(value, (size, *parameter.shape)) if gains_an_axis or value.shape != parameter.shape else value
            for value, parameter in zip(call, self.form.parameters, strict=True)
        )

    def _replayed(self, count: int) -> list[Call]:
        """Calls that have `count` members in all."""
        self.require_batch(count)
        if len(self.calls) == 1:
            return [self._resized(self.calls[0], count)]
        replayed = []
        recorded = itertools.cycle(self.calls)
        while count > 0:
            call = next(recorded)
            size = min(self._size(call), count)
            replayed.append(self._resized(call, size))
            count -= size
        return replayed

    def _columns(self, count: int) -> dict[Parameter, tuple[np.ndarray, ...]]:
        """Each parameter's value in each replayed call."""
        return dict(zip(self.form.parameters, zip(*self._replayed(count), strict=True), strict=True))

    def batch(self, count: int) -> dict[str, np.ndarray]:
        return {
            parameter.name: np.concatenate([value.reshape(-1, *parameter.shape) for value in values], dtype=float)
            for parameter, values in self._columns(count).items()
        }

    def shared_rows(self, count: int) -> dict[str, np.ndarray]:
        sizes = [self._size(call) for call in self._replayed(count)]
        found = {}
        for parameter, values in self._columns(count).items():
            readers = []  # of each row
            for value, size in zip(values, sizes, strict=True):
                readers += [size] if value.shape == parameter.shape else [1] * size
            if len(readers) < count:
                found[parameter.name] = np.repeat(np.arange(len(readers)), readers)
        return found

    def caller(self, count: int) -> Callable[..., Tensor]:
        shapes = {}
        rows = {}
        for parameter, values in self._columns(count).items():
            shapes[parameter.name] = [value.shape for value in values]
            rows[parameter.name] = [1 if value.shape == parameter.shape else len(value) for value in values]

        def in_calls(name: str, batch: Tensor) -> list[Tensor]:
            pieces = batch.split(rows[name]) if len(rows[name]) > 1 else [batch]
            return [piece.view(shape) for piece, shape in zip(pieces, shapes[name], strict=True)]

        def replay(layer: nn.Module, inputs: Tensors, **options: Any) -> Tensor:
            calls = zip(*(in_calls(name, batch) for name, batch in inputs.items()), strict=True)
            found = [self.flattened(layer(*call, **options)) for call in calls]
            return torch.cat(found) if len(found) > 1 else found[0]

        return replay


class _OfCvxpyProblem(Sampled):
    def __init__(self, problem: CvxpyProblem) -> None:
        super().__init__(problem.model.form, problem.calls)
        self.model = problem.model
        self.problem = problem

    @property
    def layer_spec(self) -> CvxpyProblem:
        return self.problem

    def make_problem(self) -> ParametricProblem:
        return self.problem.make_problem()

    def __repr__(self) -> str:
        return repr(self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return as_family, (self.problem,), {"seed": self.seed}


def as_family(given: CvxpyProblem | Other) -> Sampled | Other:
    """A CvxpyProblem is benchmarked as the family that replays its sample. Anything else stays as it is."""
    return _OfCvxpyProblem(given) if isinstance(given, CvxpyProblem) else given
