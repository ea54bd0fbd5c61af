"""The interface of a general layer, which sees only standard form."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.parametric.problem import ParametricProblem
from ...problems.problem import Returned
from ...problems.specs import Spec, as_problem
from ...problems.standard import PARTS, Program
from ...problems.tensors import outside_inference_mode
from .backend import Backend
from .base import BaseLayer
from .errors import LayerUnavailableError, require_cones
from .memory import allowed_bytes
from .portfolio_layer import Layer
from .warm_starts import WarmStart, starts_for

_MATRICES_OF_CVXPYLAYER = ("P", "q", "A")
# From its release 1.3, it keeps each a second time, in three arrays.
_BUFFERS_OF_CVXPYLAYER = (
    *_MATRICES_OF_CVXPYLAYER,
    *(f"_{matrix}_csr.{array}" for matrix in _MATRICES_OF_CVXPYLAYER for array in ("crow", "col", "values")),
)


def _carries_derivative(tensor: Tensor) -> bool:
    return tensor.requires_grad or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def require_dense_memory(layer: str, entries: float) -> None:
    """Refuse if this many float64 numbers would take more than a layer may."""
    needed = 8 * entries
    allowed = allowed_bytes()
    if needed > allowed:
        raise LayerUnavailableError(
            f"{layer} is dense: it needs {needed / 1e9:.0f} GB, "
            f"and half of the memory that this process may use is {allowed / 1e9:.0f} GB"
        )


@Layer.register  # a general layer takes portfolios too
class QPLayer(BaseLayer):
    """The base of a general layer, which minimises x'Px / 2 + q'x subject to Gx <= h and Ax = b.

    A subclass writes `solve`, and is then called with its problem's inputs.

    Args:
        spec: A CvxpyProblem, a family or a ProblemSpec.
        tol: The accuracy that is asked for.

    Raises:
        LayerUnavailableError: The problem has a cone that the layer does not take, or would need too much memory.

    Example:
        >>> class Unconstrained(QPLayer):
        ...     def solve(self, P, q, G, h, A, b):
        ...         return torch.linalg.solve(P, -q)
        >>> Unconstrained(Projection(2))(torch.tensor([[0.25, 0.75]]))
        tensor([[0.2500, 0.7500]])
    """

    differentiates: ClassVar[tuple[str, ...]] = PARTS
    """Which of P, q, G, h, A and b get a gradient from `solve`. It is judged, and shown, for those alone."""
    sparse: ClassVar[bool] = False
    """Whether `solve` gets P, G and A as sparse COO tensors."""
    backend: ClassVar[Backend | None] = None
    """A library that it needs. Without that library, the layer is unavailable and says what to install."""
    takes_cones: ClassVar[tuple[str, ...]] = ()
    """Which of "second-order", "semidefinite", "exponential" and "power" `solve_program` takes."""
    takes_warm_start: bool = False
    """Whether it defines `start_from` and `last_state`."""

    is_general = True
    takes_extensions = True
    _dense_copies: ClassVar[int] = 3  # matrices of the size of the constraints and P together, for each member
    _gives_multipliers: ClassVar[bool] = False
    _kept_state: Tensor | None = None
    _has_warned_of_warm_start = False

    def __init__(self, spec: Spec, tol: float = 1e-6) -> None:
        super().__init__(spec, tol)
        named = self.differentiates
        if isinstance(named, str) or not named or not set(named) <= set(PARTS):
            raise ValueError(f"differentiates must be a tuple of some of {PARTS}, got {named!r}")
        self._adopt_problem()
        require_cones(self._outline.cones, self.takes_cones, self._outline.as_qp)
        if self._outline.returns_multipliers and not self._gives_multipliers:
            raise LayerUnavailableError("it returns no dual variables")
        if self.backend is not None:
            self.backend.load()
        self._require_memory(self._outline.variables, self._outline.constraints, members=1)

    @outside_inference_mode
    def forward(self, *inputs: Any, **options: Any) -> Returned:
        self._refuse_tracing()
        problem = self._general_problem
        warm_start = self._take_warm_start(options)
        with self._blaming_transforms():
            checked = problem.check(self.solves_on_host, *inputs, **options)
            program = problem.program(checked)
            self._begin(warm_start, program.q)
            solution = self._solution(program)
            outputs = problem.outputs(checked, problem.variables(checked, solution))
        if self.checks_answers and checked.members:
            self._report(problem.residual(checked, program, solution))
        if checked.members:
            self._keep_state(program.q.device)
        return outputs

    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        """The differentiable solution x, (B, n), for float64 batches. P is symmetric. G or A may have no rows."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(P, q, G, h, A, b)")

    def solve_program(self, program: Program) -> Tensor:
        """Override this instead of `solve` to get each matrix as values on a structure that calls share."""
        structure = program.structure
        pairs = ((structure.P, program.P), (structure.G, program.G), (structure.A, program.A))
        P, G, A = (pattern.coo(values) if self.sparse else pattern.dense(values) for pattern, values in pairs)
        return self.solve(P, program.q, G, program.h, A, program.b)

    def start_from(self, state: Tensor | None) -> None:
        """Called before each solve, with a row of an earlier `last_state` for each member, or None to start cold."""
        raise NotImplementedError(f"{type(self).__name__} takes a warm start, so it must define start_from(state)")

    def last_state(self) -> Tensor:
        """Called after each solve. It has a row for each member, with whatever a later solve can start from."""
        raise NotImplementedError(f"{type(self).__name__} takes a warm start, so it must define last_state()")

    def _take_warm_start(self, options: dict[str, Any]) -> WarmStart:
        """Removes it from a call's options. A portfolio's weights stay there, and are only checked.

        Weights are not a general layer's whole state, so for them it starts from its last call.
        """
        if isinstance(options.get("warm_start"), Tensor) and isinstance(self.spec, ProblemSpec):
            return self.takes_warm_start
        asked = options.pop("warm_start", None)
        if self.takes_warm_start or asked is None or asked is False:
            return asked
        if not self._has_warned_of_warm_start:
            self._has_warned_of_warm_start = True
            warnings.warn(f"warm_start has no effect, since {type(self).__name__} always starts afresh", stacklevel=2)
        return None

    def _begin(self, warm_start: WarmStart, like: Tensor) -> None:
        if self.takes_warm_start:
            width = None if self._kept_state is None else self._kept_state.shape[1]
            self.start_from(starts_for(warm_start, self._kept_state, like, width))

    def _keep_state(self, device: torch.device) -> None:
        """The rows are our interface's, so gathering them is not the layer's time."""
        if not self.takes_warm_start:
            return
        with self._untimed(device):
            self._kept_state = self.last_state().detach().clone()
        if self.info is not None:
            self.info = replace(self.info, state=self._kept_state)

    def _solution(self, program: Program) -> Tensor:
        """x, followed by the multipliers if the problem returns any."""
        if len(program.q) == 0:
            return self._empty_solution(program)
        require_cones(program.structure.kinds, self.takes_cones, self._outline.as_qp)
        constraints, variables = program.structure.constraints.shape
        self._require_memory(variables, constraints, members=len(program.q))
        x = self.solve_program(self._without_unsupported_gradients(program))
        if not isinstance(x, Tensor) or x.shape != program.q.shape:
            got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"{type(self).__name__}.solve must return a tensor of shape {tuple(program.q.shape)}, got {got}"
            )
        return x.double()

    def _empty_solution(self, program: Program) -> Tensor:
        solution = torch.cat([program.q, program.b, program.h], 1) if self._gives_multipliers else program.q
        return solution + sum(part.sum() for part in program.parts)  # every input gets its empty gradient

    def _without_unsupported_gradients(self, program: Program) -> Program:
        unsupported = [name for name in PARTS if name not in self.differentiates]
        ignored = [name for name in unsupported if _carries_derivative(getattr(program, name))]
        if not ignored:
            return program
        warnings.warn(f"{type(self).__name__} gives no gradient through {', '.join(ignored)}", stacklevel=2)
        return program._replace(**{name: getattr(program, name).detach() for name in ignored})

    def _require_memory(self, variables: int, constraints: int, members: int) -> None:
        if not self.sparse:
            entries = self._dense_copies * members * variables * (variables + constraints)
            require_dense_memory(type(self).__name__, entries)

    def _adopt_problem(self) -> None:
        """The attributes' names keep clear of those that a subclass may have taken, such as `problem`."""
        self._general_problem = as_problem(self.spec)
        self._outline = self._general_problem.outline

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        """A checkpoint of a CvxpyLayer in this place holds that layer's own copy of the model, which is passed over."""
        if isinstance(self._general_problem, ParametricProblem):
            for name in _BUFFERS_OF_CVXPYLAYER:
                if not hasattr(self, name):
                    state_dict.pop(prefix + name, None)
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_general_problem": None, "_outline": None, "_kept_state": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._adopt_problem()
