"""The family of a parametric problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ..cones import EXPONENTIAL, POWER, SEMIDEFINITE
from ..family import Family
from ..problem import Stated
from ..standard import Outputs, Program, Structure
from ..training import Correction, Tensors
from .form import Form
from .problem import ParametricProblem

if TYPE_CHECKING:
    from .canonical import Statement

_SMALLEST_WITH = {
    SEMIDEFINITE: {"problem": "correlation", "order": 2},
    EXPONENTIAL: {"problem": "transport", "points": 2},
    POWER: {"problem": "trading", "n_assets": 2, "horizon": 1},
}


class _Unchanged(Correction):
    """Trains as its parent does, but predicts the sample itself: another value may be outside a parameter's domain."""

    def forward(self) -> Tensor:
        moved = self.linear(self.features).tanh().view_as(self.values)
        return self.values + (moved - moved.detach())


@dataclass(frozen=True)
class Parametric(Family):
    """A subclass writes `state`, and `draw` with an array of each parameter's shape."""

    def state(self, cp: ModuleType) -> Stated:
        """From the module cvxpy: the problem, its parameters, which have names, and the variables to return."""
        raise NotImplementedError

    @cached_property
    def statement(self) -> "Statement | None":
        """The cvxpy model, if there is one."""
        import cvxpy

        from .canonical import Statement

        return Statement(*self.state(cvxpy))

    @cached_property
    def form(self) -> Form:
        from .canonical import canonicalise

        statement = self.statement
        assert statement is not None
        return canonicalise(statement, [leaf.name() for leaf in statement.parameters])

    @cached_property
    def structure(self) -> Structure:
        return self.form.structure

    @property
    def feeds(self) -> dict[str, tuple[str, ...]]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.form.feeds

    @property
    def predicted(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return next((name for name in self.learned if self.feeds[name]), self.learned[0])

    @property
    def outputs(self) -> Outputs:
        return self.form.outputs

    @property
    def symmetric(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.form.parameters if parameter.symmetric)

    def make_problem(self) -> ParametricProblem:
        return ParametricProblem(self.form, lambda: self.statement)

    @property
    def miniature(self) -> dict[str, Any]:
        """A cvxpy model too, so that cvxpy is loaded with it."""
        return {"problem": "socp", "variables": 2, "cones": 1} if self.structure.cones else {"problem": "sudoku"}

    @property
    def miniatures(self) -> list[dict[str, Any]]:
        """A layer may compile each kind of cone apart."""
        return [self.miniature, *(sizes for kind, sizes in _SMALLEST_WITH.items() if kind in self.structure.kinds)]

    def program(self, *inputs: Tensor) -> Program:
        return self.form.program(inputs, max(map(len, inputs)))

    def predictor(self, values: Tensor) -> nn.Module:
        return _Unchanged(values)

    def draw_cotangent(self, count: int) -> np.ndarray:
        return np.random.default_rng(self.seed).standard_normal((count, len(self.outputs.sources)))

    def call_layer(self, layer: nn.Module, inputs: Tensors, **options: Any) -> Tensor:
        return self.flattened(layer(*inputs.values(), **options))

    def flattened(self, variables: Sequence[Tensor]) -> Tensor:
        """A row of all outputs for each member."""
        pairs = zip(variables, self.form.shapes, strict=True)
        rows = [value.reshape(-1, int(np.prod(shape))) for value, shape in pairs]
        return torch.cat(rows, 1) if len(rows) > 1 else rows[0]
