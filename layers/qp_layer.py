"""The interface of a general layer, which sees only standard form."""

import warnings
from typing import Any, ClassVar

import psutil
import torch
from torch import Tensor

from ..problems import ProblemSpec
from ..problems.portfolio.form import form_of, size_of, to_program
from ..problems.portfolio.inputs import Inputs, Problem
from ..problems.qp import Family
from ..problems.standard import PARTS, Program
from .backend import Backend
from .base import Layer, SolveInfo
from .errors import LayerUnavailableError

Spec = ProblemSpec | Family


def _carries_derivative(tensor: Tensor) -> bool:
    return tensor.requires_grad or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def problem_size(spec: Spec) -> tuple[int, int]:
    """Variables and constraints."""
    return (
        size_of(spec)
        if isinstance(spec, ProblemSpec)
        else (spec.structure.variables, spec.structure.constraints.shape[0])
    )


def require_dense_memory(layer: str, entries: float) -> None:
    """Refuse if this many float64 numbers would take over half the machine's memory."""
    needed, allowed = 8 * entries, psutil.virtual_memory().total / 2
    if needed > allowed:
        raise LayerUnavailableError(
            f"{layer} is dense: it needs {needed / 1e9:.0f} GB, "
            f"and half of this machine's memory is {allowed / 1e9:.0f} GB"
        )


class QPLayer(Layer):
    """Solves: minimise x'Px / 2 + q'x subject to Gx <= h and Ax = b. A subclass writes `solve`.

    It is built from a portfolio spec, and then called like any `Layer`; or from a family of QPs, and then
    called with that family's inputs.
    """

    differentiates: ClassVar[tuple[str, ...]] = PARTS
    """Which of P, q, G, h, A and b get a gradient from `solve`. It is judged, and shown, for those alone."""
    sparse: ClassVar[bool] = False
    """Whether `solve` gets P, G and A as sparse COO tensors."""
    backend: ClassVar[Backend | None] = None
    """A library that it needs. Without that library, the layer is unavailable and says what to install."""

    takes_extensions = True
    is_general = True
    _takes_cones: ClassVar[bool] = False
    _dense_copies: ClassVar[int] = 3  # matrices of the size of the constraints and P together, for each member

    def __init__(self, spec: Spec, tol: float = 1e-6) -> None:
        super().__init__(spec, tol)  # pyright: ignore[reportArgumentType]

    def _accept(self, spec: Any) -> None:
        if (
            isinstance(self.differentiates, str)
            or not self.differentiates
            or not set(self.differentiates) <= set(PARTS)
        ):
            raise ValueError(f"differentiates must be a tuple of some of {PARTS}, got {self.differentiates!r}")
        if self.backend is not None:
            self.backend.load()
        if not isinstance(spec, Family):
            super()._accept(spec)
            self._require_qp(spec.is_quadratic)
        self._require_memory(*problem_size(spec), members=1)

    def _require_qp(self, is_qp: bool) -> None:
        if not (is_qp or self._takes_cones):
            raise LayerUnavailableError("it solves only QPs, so it needs turnover='quadratic' or 'l1'")

    def _require_memory(self, variables: int, constraints: int, members: int) -> None:
        if not self.sparse:
            require_dense_memory(
                type(self).__name__, self._dense_copies * members * variables * (variables + constraints)
            )

    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The differentiable solution x, (B, n), for float64 batches. P is symmetric. G or A may have no rows."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(P, q, G, h, A, b)")

    def solve_program(self, program: Program) -> Tensor:
        """Override this instead of `solve` to get each matrix as values on a structure that calls share."""
        structure = program.structure
        pairs = ((structure.P, program.P), (structure.G, program.G), (structure.A, program.A))
        P, G, A = (pattern.coo(values) if self.sparse else pattern.dense(values) for pattern, values in pairs)
        return self.solve(P, program.q, G, program.h, A, program.b)

    def _solution(self, program: Program) -> Tensor:
        self._require_qp(program.structure.cones == 0)
        self._require_memory(*program.structure.constraints.shape[::-1], members=len(program.q))
        parts: dict[str, Tensor] = dict(zip(PARTS, program.parts, strict=True))
        lacking = [name for name in PARTS if name not in self.differentiates]
        if ignored := [name for name in lacking if _carries_derivative(parts[name])]:
            warnings.warn(f"{type(self).__name__} gives no gradient through {', '.join(ignored)}", stacklevel=2)
        x = self.solve_program(program._replace(**{name: parts[name].detach() for name in ignored}))
        if not isinstance(x, Tensor) or x.shape != program.q.shape:
            got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"{type(self).__name__}.solve must return a tensor of shape {tuple(program.q.shape)}, got {got}"
            )
        return x.double()

    def _solve_problem(self, problem: Problem, inputs: Inputs) -> Tensor:
        return form_of(problem).weights(self._solution(to_program(problem)))

    def forward(self, *inputs: Any, **options: Any) -> Tensor:
        family: Any = self.spec
        if not isinstance(family, Family):
            return super().forward(*inputs, **options)
        checked = family.checked(inputs)
        program = family.program(*(tensor.cpu() if self.solves_on_host else tensor for tensor in checked))
        x = self._solution(program)
        with torch.no_grad():
            violation = program.violation(x)
        self.info = SolveInfo(*self.describe_solve(), violation, violation <= self.tol**0.5)
        return x.to(inputs[0])
