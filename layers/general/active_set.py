"""A general layer made of a forward solver and one linear system on the active set."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...problems.specs import Spec
from ...problems.standard import Instance, Matrix, Program, Structure
from ..interface.autograd import attach
from ..interface.qp_layer import QPLayer
from ..outside.choice import make_pool
from ..outside.face import Face, solve_directly
from ..outside.pool import ENTRIES_FOR_SCIPY_THREADS, Answer, in_parallel, is_large, stacked
from .gradients import part_gradients


class ActiveSetLayer(QPLayer):
    """Differentiates by a direct solve of the KKT system, reduced to the active set."""

    sparse = True

    def __init__(self, spec: Spec, tol: float, solver: str) -> None:
        super().__init__(spec, tol)
        self.pool = make_pool(solver, self._outline)
        self._iterations: Tensor | None = None

    def find_face(self, structure: Structure, instance: Instance, answer: Answer) -> Face:
        return Face(structure, instance, answer.z > np.maximum(instance.h - structure.G.csr(instance.G) @ answer.x, 0))

    def solve_saddle(self, P: Matrix, C: Matrix, right: np.ndarray, start: np.ndarray) -> np.ndarray:
        return solve_directly(P, C, right, start)

    def solve_program(self, program: Program) -> Tensor:
        answers = self.pool.solve(self.tol, program.arrays())
        instances = program.instances()
        structure = program.structure
        x = torch.from_numpy(stacked(answers, "x"))
        self._iterations = torch.from_numpy(stacked(answers, "iterations"))

        def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
            size = cotangent.abs().amax(1, keepdim=True).clamp(min=1e-300)
            scaled = (cotangent / size).numpy()
            zeros = np.zeros(structure.constraints.shape[0])

            def solve_one(b: int) -> tuple[np.ndarray, np.ndarray]:
                return self.find_face(structure, instances[b], answers[b]).solve(scaled[b], zeros, self.solve_saddle)

            solved = in_parallel(solve_one, len(x), is_large(structure, ENTRIES_FOR_SCIPY_THREADS))
            u, w = (torch.from_numpy(np.stack(column)) * size for column in zip(*solved, strict=True))
            multipliers = torch.from_numpy(np.hstack([stacked(answers, "y"), stacked(answers, "z")]))
            return part_gradients(structure, wanted, x, multipliers, u, w)

        return attach(x, gradients, *program.parts)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return self.pool.name, self._iterations
