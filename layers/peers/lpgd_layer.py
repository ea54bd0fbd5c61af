"""Lagrangian proximal gradient descent (Paulus et al., 2024) in diffcp: the gradient from two perturbed solves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problems.cones import EXPONENTIAL, SECOND_ORDER, SEMIDEFINITE, lower_triangle_order
from ...problems.specs import Spec
from ...problems.standard import Program
from ...problems.validation import require_number
from ..general.gradients import part_gradients
from ..interface.autograd import attach
from ..interface.backend import Backend
from ..outside.clarabel_solver import tuned_settings
from ..outside.pool import in_parallel
from .peer import Peer

_STEP_PER_TOL = 10


class _ConeSolution(NamedTuple):
    """What diffcp's `solve_and_derivative` returns."""

    x: np.ndarray
    dual: np.ndarray
    slack: np.ndarray
    derivative: Callable
    adjoint: Callable


class LpgdLayer(Peer):
    """diffcp is called directly, because only so does it take P as it is.

    `step` is the size of the perturbation, which is ten times `tol` unless it is given.
    """

    backend = Backend("diffcp", "diffcp")
    sparse = True
    takes_cones = (SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL)
    step: float | None = None

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False, step: float | None = None) -> None:
        super().__init__(spec, tol, defaults)
        self.step = None if step is None else require_number("step", step, positive=True)

    def solve_program(self, program: Program) -> Tensor:
        structure = program.structure
        instances = program.instances()
        cones = {
            "z": structure.A.shape[0],
            "l": structure.linear_rows,
            "q": [cone.rows for cone in structure.blocks if cone.kind == SECOND_ORDER],
            "s": [cone.order for cone in structure.blocks if cone.kind == SEMIDEFINITE],
            "ep": sum(cone.kind == EXPONENTIAL for cone in structure.blocks),
        }
        order = lower_triangle_order(cones["z"] + cones["l"], structure.blocks)
        back = np.argsort(order)
        # The step has no default. It balances the solver's error over the step against the kinks within it.
        step = {"tau": self.step or _STEP_PER_TOL * self.tol, "rho": 0.0}
        settings = self.tuned(solve_method="Clarabel", **tuned_settings(self.tol, structure.staged))
        settings.setdefault("solve_method", "SCS")

        def solve_one(b: int) -> _ConeSolution:
            own = instances[b]
            rows = structure.constraints.csc(np.append(own.A, own.G))
            limits = np.append(own.b, own.h)
            solved = self.library.solve_and_derivative(
                rows[order] if cones["s"] else rows,
                limits[order],
                own.q,
                cones,
                P=structure.upper_triangle(own.P),
                mode="lpgd",
                derivative_kwargs=step,
                **settings,
            )
            return _ConeSolution(*solved)

        solved = in_parallel(solve_one, len(instances))
        x = torch.from_numpy(np.stack([member.x for member in solved]))
        dual = torch.from_numpy(np.stack([member.dual for member in solved]))

        def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
            size = cotangent.abs().amax(1, keepdim=True).clamp(min=1e-300)
            scaled = (cotangent / size).numpy()
            zeros = np.zeros(dual.shape[1])
            found = in_parallel(lambda b: solved[b].adjoint(scaled[b], zeros, zeros), len(solved))
            to_limits, to_q = (torch.from_numpy(np.stack([member[at] for member in found])) * size for at in (1, 2))
            # diffcp's own gradient to P holds only the diagonal, so the matrices' come from the vectors'.
            return part_gradients(structure, wanted, x, dual[:, back], -to_q, to_limits[:, back])

        return attach(x, gradients, *program.parts)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "scs+lpgd" if self.defaults else "clarabel+lpgd", None
