"""How autograd solves and differentiates an implicit portfolio layer.

torch.compile cannot trace an autograd Function, and `jacobian(vectorize=True)` cannot batch one. So the solve and the
adjoint are also registered as operators, which those two treat as opaque.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from ...problems.portfolio.inputs import Inputs, PortfolioBatch
from ...problems.portfolio.spec import ProblemSpec
from ...problems.torch_private import is_legacy_batched
from ..interface import autograd
from ..interface.autograd import Context, MaybeTensors, Rule
from ..interface.operators import OPERATORS, define, owner_of
from .derivatives import input_gradients, tangent_rhs
from .parts import Solution


class Steps(Protocol):
    spec: ProblemSpec
    handle: int

    def solve_forward(
        self, inputs: Inputs, warm_start: Tensor | None, chained: bool
    ) -> tuple[PortfolioBatch, Solution]: ...

    def solve_adjoint(
        self, problem: PortfolioBatch, solution: Solution, cotangent: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]: ...


class _Kept(NamedTuple):
    weights: Tensor
    support: Tensor
    inputs: Inputs

    @classmethod
    def of(cls, tensors: MaybeTensors) -> "_Kept":
        weights, support = cast(Sequence[Tensor], tensors[:2])
        return cls(weights, support, Inputs._make(tensors[2:]))

    def problem(self, spec: ProblemSpec) -> PortfolioBatch:
        return PortfolioBatch.of(spec, self.inputs.map(Tensor.double))


def _solve(layer: Steps, chained: bool, warm_start: Tensor | None, inputs: Inputs) -> tuple[Tensor, ...]:
    """The weights and support; then the covariance and holdings as the solver saw them. None of them is an input."""
    problem, solution = layer.solve_forward(inputs, warm_start, chained)
    matrix = problem.covariance if isinstance(problem.covariance, Tensor) else problem.covariance.loadings.clone()
    holdings = problem.holdings if chained else problem.holdings.clone()
    return solution.weights, solution.support, matrix, holdings


def _adjoint(layer: Steps, cotangent: Tensor, start: Tensor | None, *tensors: Tensor | None) -> tuple[Tensor, Tensor]:
    kept = _Kept.of([None if tensor is None else tensor.detach() for tensor in tensors])
    if start is not None:
        start = start.detach().double()
    solution = Solution(kept.weights, kept.support)
    return layer.solve_adjoint(kept.problem(layer.spec), solution, cotangent.detach(), start)


@dataclass(frozen=True)
class _PortfolioRule(Rule):
    """Its inputs are the warm start, and then the fields of `Inputs`."""

    layer: Steps
    chained: bool
    shares_covariance: bool
    is_compiling: bool = False

    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        return _solve(self.layer, self.chained, inputs[0], Inputs._make(inputs[1:]))

    def keep(self, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
        weights, support, matrix, holdings = outputs
        return weights, support, *Inputs._make(inputs[1:])._replace(matrix=matrix, holdings=holdings)

    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        u, to_holdings = self._adjoint(cotangent, None, kept)
        solved = _Kept.of(kept)
        problem = solved.problem(self.layer.spec)
        return None, *input_gradients(problem, solved.weights, u, to_holdings, wanted[1:], self.shares_covariance)

    def tangent(self, tangents: MaybeTensors, kept: MaybeTensors) -> Tensor:
        solved = _Kept.of(kept)
        problem = solved.problem(self.layer.spec)
        moves = Inputs._make(tangents[1:])
        start = moves.holdings if problem.spec.cost.has_kink else None
        return self._adjoint(tangent_rhs(problem, solved.weights, moves), start, kept)[0]

    def require_vmap(self) -> None:
        if self.chained:
            raise RuntimeError("solve_chain does not support vmap; loop over the chains")

    def _adjoint(self, cotangent: Tensor, start: Tensor | None, kept: MaybeTensors) -> Sequence[Tensor]:
        if self.is_compiling or is_legacy_batched(cotangent):
            return OPERATORS.adjoint(self.layer.handle, cotangent, start, *kept)
        found = autograd.first_order(partial(_adjoint, self.layer), cotangent, start, *kept, is_batched=True)
        return cast(Sequence[Tensor], found)


def solve(layer: Steps, inputs: Inputs, warm_start: Tensor | None, chained: bool) -> Tensor:
    """The weights, differentiable with respect to the inputs."""
    if torch.compiler.is_compiling():
        return OPERATORS.solve(layer.handle, chained, warm_start, *inputs)[0]
    rule = _PortfolioRule(layer, chained, shares_covariance=inputs.matrix.shape[1] == 1)
    return autograd.solve(rule, warm_start, *inputs)


def _solve_operator(handle: int, chained: bool, warm_start: Tensor | None, *parts: Tensor | None) -> tuple[Tensor, ...]:
    inputs = Inputs._make(parts)
    weights, support, matrix, holdings = _solve(owner_of(handle), chained, warm_start, inputs)
    return tuple(output.contiguous() for output in (weights, support, matrix.expand(inputs.matrix.shape), holdings))


def _solve_shapes(handle: int, chained: bool, warm_start: Tensor | None, *parts: Tensor | None) -> tuple[Tensor, ...]:
    inputs = Inputs._make(parts)
    likes = (inputs.forecast, inputs.matrix, inputs.holdings)
    weights, matrix, holdings = (like.new_empty(like.shape, dtype=torch.float64) for like in likes)
    return weights, torch.empty_like(weights, dtype=torch.bool), matrix, holdings


def _solve_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    handle, chained, *tensors = inputs
    shares_covariance = Inputs._make(tensors[1:]).matrix.shape[1] == 1
    rule = _PortfolioRule(owner_of(handle), chained, shares_covariance, is_compiling=True)
    autograd.remember(ctx, rule, tensors, output)


def _solve_backward(ctx: Context, cotangent: Tensor | None, *_: Tensor | None) -> MaybeTensors:
    return None, None, *autograd.backward(ctx, cotangent, ctx.needs_input_grad[2:])


def _adjoint_operator(handle: int, cotangent: Tensor, start: Tensor | None, *kept: Tensor | None) -> tuple[Tensor, ...]:
    return tuple(output.contiguous() for output in _adjoint(owner_of(handle), cotangent, start, *kept))


def _adjoint_shapes(handle: int, cotangent: Tensor, *_: Tensor | None) -> tuple[Tensor, Tensor]:
    return cotangent.new_empty(cotangent.shape), cotangent.new_empty(cotangent[:, 0].shape)


_INPUTS = "Tensor forecast, Tensor matrix, Tensor? specific, Tensor holdings, Tensor? risk_aversion, Tensor? penalty"
define(
    f"solve(int handle, bool chained, Tensor? warm_start, {_INPUTS}) -> (Tensor, Tensor, Tensor, Tensor)",
    _solve_operator,
    _solve_shapes,
    _solve_backward,
    _solve_context,
)
define(
    f"adjoint(int handle, Tensor cotangent, Tensor? start, Tensor weights, Tensor support, {_INPUTS}) "
    "-> (Tensor, Tensor)",
    _adjoint_operator,
    _adjoint_shapes,
)
