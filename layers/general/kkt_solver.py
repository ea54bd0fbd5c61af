"""The core's front end for cvxpylayers, whose layers for PyTorch and for JAX take it as their solver."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...problems.validation import require_number
from ..core.method import Method, Request
from ..core.state import State, adjoint
from ..interface.errors import ConvergenceError, LayerUnavailableError
from .layout import DataLayout

if TYPE_CHECKING:
    from torch import Tensor

try:
    from cvxpylayers.interfaces.base import SolverInterface
except ImportError:  # the package's other names must still load
    SolverInterface: Any = object

JaxArray = Any


class _Solver:
    """For one layer, on arrays that have a column for each member."""

    def __init__(self, layout: DataLayout, tol: float) -> None:
        self._layout = layout
        self._tol = tol
        self._has_warned = False

    @cached_property
    def _method(self) -> Method:
        return Method(self._layout.structure)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Solver, (self._layout, self._tol)

    def solve(
        self, data: Sequence[np.ndarray], is_single: bool, solver_args: Mapping[str, object]
    ) -> tuple[np.ndarray, np.ndarray, State]:
        if solver_args and not self._has_warned:
            self._has_warned = True
            warnings.warn("solver_args has no effect on KktSolver, since its own tol sets the accuracy", stacklevel=2)
        program = self._layout.program(data)
        if len(program.q) == 0:
            raise ValueError("the batch is empty")
        state = self._method.solve(program, Request(self._tol, self._layout.sources, is_single))
        outcome = state.outcome
        if outcome.failures:
            raise ConvergenceError(outcome.why_failed(self._tol), status=outcome.statuses(outcome.failures))
        return *self._layout.answers(state.solution(with_multipliers=True)), state

    def gradients(self, of_primal: np.ndarray, of_dual: np.ndarray, state: State) -> list[np.ndarray]:
        found = adjoint(state, self._layout.cotangent(of_primal, of_dual), self._layout.wanted)
        cause = state.outcome.why_no_gradient(found)
        if cause:
            raise ConvergenceError(cause, status=state.outcome.statuses(found.statuses))
        return self._layout.gradients(found.gradients, len(of_primal))

    def jax_to_data(self, P: JaxArray | None, q: JaxArray, A: JaxArray) -> "_JaxCall":
        """The layer for JAX asks its `solver_ctx` for this, whatever its solver is."""
        return _JaxCall(self, (P, q, A))


class _JaxCall(NamedTuple):
    """It has the methods that the layer for JAX calls."""

    solver: _Solver
    data: tuple[JaxArray | None, JaxArray, JaxArray]

    def jax_solve(self, solver_args: Mapping[str, object]) -> tuple[JaxArray, JaxArray, State]:
        import jax.core

        given = [array for array in self.data if array is not None]
        if any(isinstance(array, jax.core.Tracer) for array in given):
            raise LayerUnavailableError("KktSolver cannot run under jax.jit or jax.vmap; give the layer a batch axis")
        dtype = given[-1].dtype
        columns = [np.asarray(array if array.ndim == 2 else array[:, None]) for array in given]
        primal, dual, state = self.solver.solve(columns, dtype != np.float64, solver_args)
        return jax.numpy.asarray(primal, dtype), jax.numpy.asarray(dual, dtype), state

    def jax_solve_only(self, solver_args: Mapping[str, object]) -> tuple[JaxArray, JaxArray]:
        return self.jax_solve(solver_args)[:2]

    def jax_derivative(self, of_primal: JaxArray, of_dual: JaxArray, state: State) -> list[JaxArray | None]:
        import jax.numpy as jnp

        gradients = self.solver.gradients(np.asarray(of_primal), np.asarray(of_dual), state)
        pairs = zip(gradients, self.data, strict=True)
        return [None if like is None else jnp.asarray(own.reshape(like.shape), like.dtype) for own, like in pairs]


class KktSolver(SolverInterface):
    """The method of `kkt`, as the solver of a CvxpyLayer for PyTorch or for JAX. It solves a batch as one.

    The layer then raises a ConvergenceError for a member that is not solved. JAX cannot `jit` it.

    Args:
        tol: The accuracy that is asked for.

    Raises:
        LayerUnavailableError: cvxpylayers is older than 1.3.

    Example:
        >>> from cvxpylayers.torch import CvxpyLayer
        >>> x, point = cp.Variable(2), cp.Parameter(2)
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
        >>> CvxpyLayer(model, [point], [x], solver=KktSolver())(torch.tensor([3.0, 4.0]))
        (tensor([0.6000, 0.8000]),)
    """

    canon_solver = "SCS"  # the layer unpacks a semidefinite cone's multipliers in that solver's order
    supports_quad_obj = True
    _solver: _Solver

    def __init__(self, tol: float = 1e-6) -> None:
        if SolverInterface is object:
            raise LayerUnavailableError("KktSolver needs cvxpylayers 1.3 or later")
        self.tol = require_number("tol", tol, positive=True)
        self._is_single = False

    def setup(self, ctx: Any) -> None:
        """The layer gets a copy of its own, so that several layers can be given one solver."""
        own = copy.copy(self)
        own._solver = _Solver(DataLayout(ctx), self.tol)
        ctx.solver = own
        ctx.solver_ctx = own._solver

    def set_params(self, params: Sequence[np.ndarray]) -> None:
        """The layer for PyTorch widens its data before we see it."""
        self._is_single = any(value.dtype in (np.float16, np.float32) for value in params)

    def solve_torch_batch(
        self, P: "Tensor | None", q: "Tensor", A: "Tensor", dims: object, solver_args: dict, needs_grad: bool
    ) -> tuple["Tensor", "Tensor", State]:
        columns = [tensor.numpy(force=True).T for tensor in (P, q, A) if tensor is not None]
        primal, dual, state = self._solver.solve(columns, self._is_single, solver_args)
        return q.new_tensor(primal), q.new_tensor(dual), state

    def derivative_torch_batch(
        self, dprimal: "Tensor", ddual: "Tensor", saved_state: State
    ) -> tuple["Tensor | None", "Tensor", "Tensor"]:
        import torch

        gradients = self._solver.gradients(dprimal.numpy(force=True), ddual.numpy(force=True), saved_state)
        to_P, to_q, to_A = (torch.from_numpy(gradient.T).to(dprimal) for gradient in gradients)
        return to_P if to_P.numel() else None, to_q, to_A
