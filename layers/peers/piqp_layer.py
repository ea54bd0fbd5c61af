"""PIQP, with its own derivative."""

import weakref
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems.specs import Spec
from ...problems.standard import Instance, Program, Structure
from ..general.gradients import part_gradients
from ..interface.autograd import attach
from ..interface.errors import ConvergenceError
from ..outside.piqp_solver import Piqp
from ..outside.pool import stacked
from .peer import Peer


class _Differentiable(Piqp):
    """It differentiates the last instance that it solved."""

    def __init__(self, structure: Structure, tol: float, defaults: bool, changes: Mapping[str, Any]) -> None:
        super().__init__(structure, tol)
        self.defaults = defaults
        self.changes = changes

    def _configure(self, settings: Any) -> None:
        settings.enable_derivatives = True
        if not self.defaults:
            super()._configure(settings)
        for name, value in self.changes.items():
            setattr(settings, name, value)

    def vjp(self, instance: Instance, cotangent: np.ndarray) -> np.ndarray:
        """The gradients to q, b and h, end to end."""
        status = self.solver.vjp(grad_x=cotangent)
        if status != self.backend.load().PIQP_SOLVED:
            raise ConvergenceError(f"PIQP's derivative ended with {status.name}")
        result = self.solver.vjp_result
        to_h = np.empty(len(instance.h))
        to_h[self.general] = result.h_u
        for to_limits, (rows, columns, entries) in zip((result.x_l, result.x_u), self.bounds, strict=True):
            to_h[rows] = to_limits[columns] / instance.G[entries]
        return np.concatenate([result.c, result.b, to_h])


class PiqpLayer(Peer):
    """Each member has a solver of its own until its backward pass can no longer run. Later calls then reuse it."""

    backend = Piqp.backend
    sparse = True
    _iterations: Tensor | None = None

    def __init__(
        self,
        spec: Spec,
        tol: float = 1e-6,
        defaults: bool = False,
        objective_scale: float = 1.0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """`settings` are PIQP's own, and come last."""
        super().__init__(spec, tol, defaults, objective_scale)
        self.settings = dict(settings or {})

    def solve_program(self, program: Program) -> Tensor:
        structure = program.structure
        instances = program.instances()
        idle = self._compiled.setdefault((structure, self.tol), [])
        make = partial(_Differentiable, structure, self.tol, self.defaults, self.settings)
        solvers = [idle.pop() if idle else make() for _ in instances]
        answers = [solver.follow_path(instance)[0] for solver, instance in zip(solvers, instances, strict=True)]
        self._iterations = torch.tensor([answer.iterations for answer in answers])
        x = torch.from_numpy(stacked(answers, "x"))
        dual = torch.from_numpy(np.hstack([stacked(answers, "y"), stacked(answers, "z")]))

        def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
            rows = cotangent.contiguous().numpy()
            found = torch.from_numpy(np.stack(list(map(_Differentiable.vjp, solvers, instances, rows))))
            to_q, to_limits = found.split([structure.variables, dual.shape[1]], 1)
            # PIQP's gradients to the matrices are these same products, but each would be copied out through SciPy.
            return part_gradients(structure, wanted, x, dual, -to_q, to_limits)

        weakref.finalize(gradients, idle.extend, solvers)
        return attach(x, gradients, *program.parts)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "piqp", self._iterations
