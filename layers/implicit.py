"""A layer made of a forward solver and an adjoint."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problems import ProblemSpec
from ..problems.portfolio.inputs import Problem, checked_problem
from ..problems.portfolio.objective import turnover_curvature
from .base import Layer, SolveInfo
from .compiled import engine as compiled
from .errors import ConvergenceError
from .parts import Adjoint, Solution
from .solvers import ON_DEVICE, find_solver


class _FirstOrderOnly(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it raises and never gives zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        raise RuntimeError("layerbench layers have first derivatives only: double backward is not supported")


def _covariance_gradient(spec: ProblemSpec, adjoint: Tensor, weights: Tensor, shared: bool) -> Tensor:
    """-risk_aversion * the symmetric part of u_k z_k', summed over the stages if they share a covariance."""
    outer = (adjoint.mT @ weights)[:, None] if shared else adjoint[..., None] * weights[..., None, :]
    return (outer + outer.mT).mul_(-spec.risk_aversion / 2)


class _Differentiate(torch.autograd.Function):
    """Attaches an adjoint to a solution. The three input tensors only route the gradients."""

    @staticmethod
    def forward(ctx: Any, layer: "ImplicitLayer", problem: Problem, solution: Solution, *inputs: Tensor) -> Tensor:
        ctx.layer, ctx.shared = layer, inputs[1].shape[1] == 1
        weights = solution.weights.detach()
        ctx.save_for_backward(problem.forecast, problem.covariance, problem.holdings, weights, solution.support)
        return weights

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *data, weights, support = ctx.saved_tensors
        problem, spec, (cotangent,) = Problem(*data), ctx.layer.spec, cotangents
        with torch.no_grad():
            solution = Solution(weights.detach(), support)
            adjoint = ctx.layer.solve_adjoint(problem, solution, cotangent.detach())
            gradients = [adjoint, None, None]
            if ctx.needs_input_grad[4]:
                gradients[1] = _covariance_gradient(spec, adjoint, weights, ctx.shared)
            if ctx.needs_input_grad[5]:
                gradients[2] = turnover_curvature(spec, weights[:, 0] - problem.holdings) * adjoint[:, 0]
        if torch.is_grad_enabled():
            gradients = [g if g is None else _FirstOrderOnly.apply(g, weights, cotangent) for g in gradients]
        return None, None, None, *gradients


class ImplicitLayer(Layer):
    """Solves with `solver` and differentiates the optimality conditions with `adjoint`.

    A `strict` layer raises ConvergenceError where the others only say so in `info`.
    """

    def __init__(
        self, spec: ProblemSpec, tol: float, *, solver: str, adjoint: Adjoint, strict: bool, on_device: bool
    ) -> None:
        super().__init__(spec, tol)
        self.solver_name, self.adjoint, self.strict = solver, adjoint, strict
        self.solver = find_solver(solver, spec)
        self.solves_on_host = not (on_device and solver in ON_DEVICE)

    def _check(self, inputs: tuple[Tensor, Tensor, Tensor]) -> Problem:
        # Only a layer that compiles kernels anyway gets the compiled check.
        return checked_problem(*inputs, compiled.screen) if self.solver_name == "structured" else super()._check(inputs)

    def _evaluate(self, inputs: tuple[Tensor, ...], problem: Problem, warm_start: Tensor | None) -> Tensor:
        return self.attach(inputs, problem, *self.solver(self.spec, self.tol, problem, warm_start))

    def attach(self, inputs: tuple[Tensor, ...], problem: Problem, solution: Solution, info: SolveInfo) -> Tensor:
        """The solution's weights, differentiable with respect to `inputs`."""
        self.info = info
        self._require_convergence("forward solve", info)
        apply: Callable[..., Any] = _Differentiate.apply
        return apply(self, problem, solution, *inputs)

    def solve_adjoint(self, problem: Problem, solution: Solution, cotangent: Tensor) -> Tensor:
        """The gradient of sum(cotangent * weights) with respect to the forecast."""
        # Like any PyTorch operation, pass a non-finite cotangent on: loss scalers rely on it.
        finite = None if math.isfinite(cotangent.sum()) else cotangent.sum((1, 2), keepdim=True).isfinite()
        cotangent = cotangent if finite is None else cotangent.where(finite, 0.0)
        adjoint, self.backward_info = self.adjoint(self.spec, self.tol, problem, solution, cotangent)
        self._require_convergence("backward solve", self.backward_info)
        return adjoint if finite is None else adjoint.where(finite, torch.nan)

    def _require_convergence(self, what: str, info: SolveInfo) -> None:
        if self.strict and not info.converged.all():
            index = int((~info.converged).nonzero()[0])
            raise ConvergenceError(
                f"the {what} ({info.solver}) stopped at residual {float(info.residual[index]):.2g} at batch "
                f"index {index}, short of tol={self.tol:g}; raise tol or smoothing, or add a ridge to covariance"
            )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, solver={self.solver_name!r}"
