"""What the adapters of third-party layers share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...problems.cones import KINDS
from ...problems.general import Model
from ...problems.standard import Program
from ..backend import Backend
from ..errors import LayerUnavailableError
from ..general.roots import Roots
from ..qp_layer import QPLayer, Spec
from .cvxpy_model import model_of


class Peer(QPLayer):
    """With `defaults`, the library runs at its own settings, and `tol` is not passed on."""

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False) -> None:
        super().__init__(spec, tol)
        self.defaults = defaults

    @property
    def library(self) -> Any:
        assert self.backend is not None
        return self.backend.load()

    def tuned(self, **settings: Any) -> dict[str, Any]:
        """These settings, or none at all with `defaults`."""
        return {} if self.defaults else settings


class ModelPeer(Peer):
    """A peer that is built from a cvxpy model: the problem's own, or else one of its standard form."""

    sparse = True
    takes_cones = KINDS

    def compile(self, model: Model, stated: tuple[Any, list[Any], list[Any]]) -> Any:
        """The library's layer, for CvxpyLayer's three arguments."""
        raise NotImplementedError

    def call(self, layer: Any, model: Model) -> Sequence[Tensor]:
        return layer(*model.values)

    def _solve_model(self, model: Model) -> Sequence[Tensor]:  # pyright: ignore[reportIncompatibleVariableOverride]
        self._require_memory(self._outline.variables, self._outline.constraints, model.members)
        if model.key not in self._compiled:
            try:
                self._compiled[model.key] = self.compile(model, model.build(Backend("cvxpy", "cvxpy").load()))
            except (ValueError, NotImplementedError) as error:
                raise LayerUnavailableError(f"its library refuses the model: {error}") from error
        return self.call(self._compiled[model.key], model)

    def solve_program(self, program: Program) -> Tensor:
        if program.structure not in self._compiled:
            self._compiled[program.structure] = Roots(program.structure.P)
        return self._solve_model(model_of(program, self._compiled[program.structure]))[0]


def with_an_inequality(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """0 x <= 1 in place of no rows, for libraries that need one."""
    pad = torch.nn.functional.pad
    return (G, h) if h.shape[1] else (pad(G, (0, 0, 0, 1)), pad(h, (0, 1), value=1.0))
