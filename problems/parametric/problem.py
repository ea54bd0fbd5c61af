"""A parametric problem as a layer meets it. It is called as a CvxpyLayer is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Checked, FlatCall, Model, Outline, Problem, Stated
from ..standard import Program
from ..tensors import on_host_in_float64, output_type, require_finite, require_one_batch_size, require_tensor
from ..torch_private import unwrapped
from .form import Form, Parameter
from .settings import given_settings, warn_of_settings

if TYPE_CHECKING:
    from .canonical import Statement


def batch_shape(parameters: Sequence[Parameter], values: Sequence[Tensor | np.ndarray]) -> tuple[int, ...]:
    """(B,), or () if no value has a batch axis. Raises a ValueError that names a value of the wrong shape."""
    if len(values) != len(parameters):
        names = ", ".join(parameter.name for parameter in parameters)
        raise ValueError(f"the problem has {len(parameters)} parameters ({names}); got {len(values)} values")
    sizes = {}
    for (name, shape, *_), value in zip(parameters, values, strict=True):
        if value.shape == shape:
            continue
        if value.shape[1:] != shape or not value.shape:
            raise ValueError(f"{name} must have shape {shape}, or that after a batch axis; got {tuple(value.shape)}")
        sizes[name] = value.shape[0]
    require_one_batch_size(sizes)
    return tuple(sizes.values())[:1]


def require_values(parameter: Parameter, value: Tensor) -> None:
    require_finite(parameter.name, value.detach().reshape(-1, *parameter.shape))
    if parameter.logged and not (unwrapped(value) > 0).all():
        raise ValueError(f"{parameter.name} must be positive, since the problem is geometric")


@dataclass(frozen=True, eq=False)
class ParametricProblem(Problem[list[Tensor]]):
    form: Form
    load_statement: Callable[[], "Statement | None"]
    """Gives the cvxpy model, if there is one. Reading a stored one imports cvxpy, which most layers do not need."""
    dtype: torch.dtype | None = None
    """Of the outputs, if they are not to follow the inputs."""
    _warned: set[str] = field(default_factory=set)

    returns_tuple = True

    @property
    def outline(self) -> Outline:
        return Outline.of(self.form.structure, self.form.returns_multipliers)

    @property
    def sources(self) -> np.ndarray:
        return self.form.outputs.sources

    def check(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, on_host: bool, /, *inputs: Tensor, solver_args: object = None
    ) -> Checked[list[Tensor]]:
        if solver_args:
            self._warn_once(given_settings(solver_args=solver_args))
        parameters = self.form.parameters
        pairs = zip(parameters, inputs, strict=False)
        tensors = [require_tensor(parameter.name, value, inputs[0]) for parameter, value in pairs]
        shape = batch_shape(parameters, inputs)
        values = [on_host_in_float64(value, on_host) for value in tensors]
        for parameter, value in zip(parameters, values, strict=True):
            require_values(parameter, value)
        return Checked(values, math.prod(shape), shape, self.dtype or output_type(*inputs), inputs[0].device)

    def _warn_once(self, settings: Sequence[str]) -> None:
        warn_of_settings([name for name in settings if name not in self._warned])
        self._warned.update(settings)

    def flattened(self, *inputs: Tensor, solver_args: object = None) -> FlatCall:  # pyright: ignore[reportIncompatibleMethodOverride]
        return FlatCall(list(inputs), given_settings(solver_args=solver_args))

    def unflattened(self, call: FlatCall) -> tuple[Sequence[Any], dict[str, Any]]:
        return call.tensors, dict.fromkeys(call.words, True)

    def blank_outputs(self, *inputs: Tensor, **options: object) -> list[Tensor]:
        batch = batch_shape(self.form.parameters, inputs)
        dtype = self.dtype or output_type(*inputs)
        return [inputs[0].new_empty((*batch, *shape), dtype=dtype) for shape in self.form.shapes]

    def program(self, checked: Checked[list[Tensor]]) -> Program:
        return self.form.program(checked.values, checked.members)

    def variables(self, checked: Checked[list[Tensor]], solution: Tensor) -> Sequence[Tensor]:
        return self.form.variables(solution, checked.batch_shape)

    def outputs(self, checked: Checked[list[Tensor]], variables: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(map(checked.restore, variables))

    @property
    def has_model(self) -> bool:
        return self.load_statement() is not None

    def model(self, checked: Checked[list[Tensor]], objective_scale: float) -> Model:
        statement = self.load_statement()
        assert statement is not None

        def build(cp: ModuleType) -> Stated:
            problem, parameters, variables = statement.arguments
            if objective_scale != 1:
                problem = cp.Problem(objective_scale * problem.objective, problem.constraints)
            return problem, parameters, variables

        return Model(self.form, checked.values, build, checked.members, statement.geometric)
