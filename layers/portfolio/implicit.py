"""A portfolio layer made of a forward solver and an adjoint."""

import math

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.arbitrage import first_unbounded
from ...problems.portfolio.covariance import screen_with_lapack
from ...problems.portfolio.inputs import Inputs, PortfolioBatch, checked_problem
from ...problems.portfolio.objective import turnover_curvature
from ...problems.portfolio.units import Rescaled
from ...problems.tensors import require_finite
from ..interface.base import SolveInfo
from ..interface.errors import ConvergenceError
from ..interface.operators import register
from ..interface.portfolio_layer import Layer
from . import rule
from .compiled import engine as compiled
from .parts import Adjoint, Solution
from .solvers import ThroughStandardForm, find_solver


class ImplicitLayer(Layer):
    """Solves with `solver` and differentiates the optimality conditions with `adjoint`.

    A `strict` layer raises ConvergenceError where the others only say so in `info`.
    """

    takes_extensions = True

    def __init__(self, spec: ProblemSpec, tol: float, *, solver: str, adjoint: Adjoint, strict: bool) -> None:
        super().__init__(spec, tol)
        self.solver_name = solver
        self.adjoint = adjoint
        self.strict = strict
        self.solver = find_solver(solver, spec)
        self.solves_on_host = solver != "torch"
        self.handle = register(self)
        self.rescaled = Rescaled.of(spec) if strict else None
        if self.rescaled is not None:
            self.inner = ImplicitLayer(self.rescaled.spec, tol, solver=solver, adjoint=adjoint, strict=strict)

    @property
    def backward_info(self) -> SolveInfo | None:
        return vars(self)["backward_info"] if self.rescaled is None else self.inner.backward_info

    @backward_info.setter
    def backward_info(self, info: SolveInfo | None) -> None:
        vars(self)["backward_info"] = info

    def _evaluate(self, inputs: Inputs, warm_start: Tensor | None, chained: bool = False) -> Tensor:
        if (self.solves_on_host and not inputs.forecast.is_cpu) or inputs.forecast.is_mps:
            warm_start = None if warm_start is None else warm_start.cpu()
            weights = self._evaluate(inputs.map(Tensor.cpu), warm_start, chained)
            return weights.to(inputs.forecast.dtype).to(inputs.forecast.device)
        if self.rescaled is None:
            return rule.solve(self, inputs, warm_start, chained)
        warm_start = None if warm_start is None else warm_start / self.rescaled.unit
        weights = self.inner._evaluate(self.rescaled.inputs(inputs, chained), warm_start, chained)
        self.info = self.inner.info
        return weights * self.rescaled.unit

    def solve_forward(
        self, inputs: Inputs, warm_start: Tensor | None, chained: bool
    ) -> tuple[PortfolioBatch, Solution]:
        """If `chained`, each member's holdings after the first are shares of the first step of the one before."""
        # Only a layer that compiles kernels anyway gets the compiled check.
        screen = compiled.screen if self.solver_name == "structured" else screen_with_lapack
        problem = checked_problem(self.spec, inputs, screen)
        if warm_start is not None:
            require_finite("warm_start", warm_start)
        unbounded = first_unbounded(problem) if self.strict else None
        if unbounded is not None:
            raise ConvergenceError(
                f"the problem at batch index {unbounded} has no minimum: assets without bounds offer a riskless "
                "gain; bound the weights, or add a ridge to covariance"
            )
        if chained:
            problem = problem._replace(holdings=problem.holdings.clone())
            solution, self.info = compiled.solve(self.tol, problem, warm_start, chained=True)
        elif isinstance(self.solver, ThroughStandardForm):
            self.solver.checks_answers = self.strict or self.checks_answers
            solution, info = self.solver(self.tol, problem, warm_start)
            if self.solver.checks_answers or self.info is None:
                self.info = info
        else:
            solution, self.info = self.solver(self.tol, problem, warm_start)
        self._require_convergence("forward solve", self.info)
        return problem, solution

    def solve_adjoint(
        self, problem: PortfolioBatch, solution: Solution, cotangent: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The gradients of sum(cotangent * weights) with respect to the forecast and the holdings."""
        # Like any PyTorch operation, pass a non-finite cotangent on: loss scalers rely on it.
        finite = None if math.isfinite(cotangent.sum()) else cotangent.sum((1, 2), keepdim=True).isfinite()
        cotangent = cotangent if finite is None else cotangent.where(finite, 0.0)
        adjoint, info, to_holdings = self.adjoint(self.tol, problem, solution, cotangent, start)
        self.backward_info = info  # pyright: ignore[reportIncompatibleVariableOverride]
        self._require_convergence("backward solve", info)
        if to_holdings is None:
            to_holdings = turnover_curvature(problem, solution.weights[:, :1])[:, 0] * adjoint[:, 0]
        if finite is None:
            return adjoint, to_holdings
        return adjoint.where(finite, torch.nan), to_holdings.where(finite[:, 0], torch.nan)

    def _require_convergence(self, what: str, info: SolveInfo) -> None:
        if not self.strict or info.converged.all():
            return
        index = int((~info.converged).nonzero()[0])
        message = (
            f"the {what} ({info.solver}) stopped at residual {float(info.residual[index]):.2g} at batch "
            f"index {index}, short of tol={self.tol:g}; raise tol or smoothing, or add a ridge to covariance"
        )
        region = self.spec.region
        if math.isinf(region.lower.sum()) and math.isinf(region.upper.sum()):
            message += ". Without bounds, a riskless gain leaves the problem with no minimum"
        raise ConvergenceError(message, status=info.status)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, solver={self.solver_name!r}"
