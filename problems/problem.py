"""A problem, which is all that a general layer knows: named inputs, their map to standard form, and the map back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .standard import Program, Structure

if TYPE_CHECKING:
    import cvxpy

Values = TypeVar("Values")
Returned: TypeAlias = Tensor | tuple[Tensor, ...]
Stated: TypeAlias = tuple["cvxpy.Problem", list["cvxpy.Parameter"], list["cvxpy.Variable"]]
"""CvxpyLayer's three arguments."""


class Outline(NamedTuple):
    """What is known of a problem's standard form before it is built."""

    variables: int
    constraints: int
    cones: frozenset[str]
    """Their kinds."""
    is_dense: bool = False
    as_qp: str = ""
    """The setting that would make it a QP, if there is one."""
    returns_multipliers: bool = False
    is_staged: bool = False
    """Whether the variables come in stages, each tied only to its neighbours."""

    @classmethod
    def of(cls, structure: Structure, returns_multipliers: bool = False) -> "Outline":
        rows = structure.constraints.shape[0]
        return cls(
            structure.variables, rows, structure.kinds, structure.is_dense, "", returns_multipliers, structure.staged
        )


class Checked(NamedTuple, Generic[Values]):
    """A call's inputs, checked and in float64, and the form that its outputs must have."""

    values: Values
    members: int
    batch_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    def restore(self, output: Tensor) -> Tensor:
        """A copy, which the caller may edit in place. The type comes first, since Apple's GPUs have no float64."""
        return output.to(self.dtype, copy=True).to(self.device)


class FlatCall(NamedTuple):
    """A layer's arguments, in the types that an operator of torch.compile's graph can take."""

    tensors: list[Tensor]  # never None, since an operator would then take none of them to need a gradient
    words: list[str]


class Model(NamedTuple):
    """A problem as a cvxpy user would write it, with a value for each parameter."""

    key: Hashable
    """Equal for calls that can share one compiled problem."""
    values: Sequence[Tensor]
    build: Callable[[ModuleType], Stated]
    """It is given the module cvxpy, which is slow to import."""
    members: int
    geometric: bool = False
    tightening: float = 1.0
    """What a solver's tolerance is multiplied by, if the objective has been made small."""

    @property
    def device(self) -> torch.device:
        return self.values[0].device if self.values else torch.device("cpu")


class Problem(ABC, Generic[Values]):
    """A layer calls `check`, `program`, `variables` and `outputs`, in that order. A problem never calls a layer."""

    returns_tuple: ClassVar[bool] = False

    @property
    @abstractmethod
    def outline(self) -> Outline: ...

    @property
    def sources(self) -> np.ndarray | None:
        """The entries of x and the multipliers that its outputs are made from, or None if that is all of x."""
        return None

    @abstractmethod
    def check(self, on_host: bool, /, *inputs: Any, **options: Any) -> Checked[Values]:
        """Takes a layer's arguments. Raises a ValueError that names a bad one."""

    def flattened(self, *inputs: Any, **options: Any) -> FlatCall:
        """It reads no value, so that it can be traced."""
        return FlatCall(list(inputs), [])

    def unflattened(self, call: FlatCall) -> tuple[Sequence[Any], dict[str, Any]]:
        return call.tensors, {}

    @abstractmethod
    def blank_outputs(self, *inputs: Any, **options: Any) -> list[Tensor]:
        """Tensors with the outputs' shapes, types and device. It reads no value."""

    @abstractmethod
    def program(self, checked: Checked[Values]) -> Program: ...

    def variables(self, checked: Checked[Values], solution: Tensor) -> Sequence[Tensor]:
        """The problem's own, in float64. `solution` is x, followed by the multipliers if the problem returns any."""
        return [solution]

    def outputs(self, checked: Checked[Values], variables: Sequence[Tensor]) -> Returned:
        """What the layer returns."""
        (variable,) = variables
        return checked.restore(variable)

    def residual(self, checked: Checked[Values], program: Program, solution: Tensor) -> Tensor:
        """How far each member's solution is from right, as far as that is cheap to tell."""
        return program.violation(solution)

    @property
    def has_model(self) -> bool:
        """Whether it has a cvxpy model of its own. A layer that takes such models solves that for the variables."""
        return False

    def model(self, checked: Checked[Values], objective_scale: float) -> Model:
        """With its objective multiplied by `objective_scale`. The variables stay the same."""
        raise NotImplementedError

    def model_residual(self, checked: Checked[Values], variables: Sequence[Tensor]) -> Tensor | None:
        """As `residual`, if the variables alone can tell it."""
        return None
