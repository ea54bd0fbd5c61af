"""What the adapters of third-party layers share."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ...problems.cones import KINDS
from ...problems.problem import Model, Returned, Stated
from ...problems.specs import Spec
from ...problems.standard import Program
from ...problems.validation import require_number
from ..interface.backend import Backend
from ..interface.errors import LayerUnavailableError
from ..interface.qp_layer import QPLayer
from ..outside.roots import Roots
from .cvxpy_model import model_of, through_q

CVXPY = Backend("cvxpy", "cvxpy")
_RIDGE = 1e-9  # over P's largest entry


class Peer(QPLayer):
    """With `defaults`, the library runs at its own settings, and `tol` is not passed on.

    The library gets the objective multiplied by `objective_scale`, which changes no solution.
    """

    objective_scale = 1.0

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False, objective_scale: float = 1.0) -> None:
        super().__init__(spec, tol)
        self.defaults = defaults
        self.objective_scale = require_number("objective_scale", objective_scale, positive=True)
        if objective_scale != 1 and self._outline.returns_multipliers:
            raise LayerUnavailableError("scaling the objective would change the dual variables")

    def _solution(self, program: Program) -> Tensor:
        if self.objective_scale != 1:
            program = program._replace(P=self.objective_scale * program.P, q=self.objective_scale * program.q)
        return super()._solution(program)

    @property
    def library(self) -> ModuleType:
        assert self.backend is not None
        return self.backend.load()

    def tuned(self, **settings: Any) -> dict[str, Any]:
        """These settings, or none at all with `defaults`."""
        return {} if self.defaults else settings

    def with_ridge(self, P: Tensor, G: Tensor | None = None) -> Tensor:
        """For a solver that needs P, or else P + G'G, to be definite. Only a member where it is not gets a ridge."""
        if self.defaults:
            return P
        with self._untimed(P.device), torch.no_grad():
            needed = P if G is None else P + G.mT @ G
            factor, failed = torch.linalg.cholesky_ex(needed)
            pivots = factor.diagonal(dim1=1, dim2=2) ** 2
            diagonal = needed.diagonal(dim1=1, dim2=2)
            is_singular = (failed > 0) | (pivots < _RIDGE * diagonal).any(1)
            if not is_singular.any():
                return P
        sizes = P.detach().abs().amax((1, 2))
        return P + torch.diag_embed((_RIDGE * is_singular * sizes.where(sizes > 0, 1.0))[:, None].expand(P.shape[:2]))


class ModelPeer(Peer):
    """A peer that is built from a cvxpy model: the problem's own, or else one of its standard form."""

    sparse = True
    takes_cones = KINDS
    _gives_multipliers = True

    def build_layer(self, model: Model, stated: Stated) -> nn.Module:
        """The library's layer."""
        raise NotImplementedError

    def call(self, layer: nn.Module, model: Model) -> Sequence[Tensor]:
        return layer(*model.values)

    def forward(self, *inputs: Any, **options: Any) -> Returned:
        self._refuse_tracing()
        problem = self._general_problem
        if not problem.has_model:
            return super().forward(*inputs, **options)
        warm_start = self._take_warm_start(options)
        with self._blaming_transforms():
            checked = problem.check(self.solves_on_host, *inputs, **options)
            if checked.members == 0:
                return super().forward(*inputs, **options)
            model = problem.model(checked, self.objective_scale)
            self._begin(warm_start, torch.empty(model.members, device=model.device))
            variables = self._solve_model(model)
        residual = problem.model_residual(checked, variables) if self.checks_answers else None
        if residual is not None:
            self._report(residual)
        self._keep_state(model.device)
        return problem.outputs(checked, variables)

    def _solve_model(self, model: Model) -> Sequence[Tensor]:
        self._require_memory(self._outline.variables, self._outline.constraints, model.members)
        key = (model.key, model.device)
        if key not in self._compiled:
            try:
                self._compiled[key] = self.build_layer(model, model.build(CVXPY.load()))
            except (ValueError, NotImplementedError) as error:
                raise LayerUnavailableError(f"its library refuses the model: {error}") from error
        return self.call(self._compiled[key], model)

    def solve_program(self, program: Program) -> Tensor:
        if program.structure not in self._compiled:
            self._compiled[program.structure] = Roots(program.structure.P)
        roots = self._compiled[program.structure]
        return through_q(lambda given: self._solve_model(model_of(given, roots))[0], program)


def with_an_inequality(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """0 x <= 1 in place of no rows, for libraries that need one."""
    pad = torch.nn.functional.pad
    return (G, h) if h.shape[1] else (pad(G, (0, 0, 0, 1)), pad(h, (0, 1), value=1.0))
