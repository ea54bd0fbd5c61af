"""How torch.func and forward mode solve and differentiate a program.

They hand a rule other batches than the one that it solved, as when a Jacobian repeats each member for each of its rows.
Such a batch is solved afresh, and ordinary autograd then does the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...problems.standard import Program, Structure
from ..core.batch import ProgramBatch
from ..interface.autograd import MaybeTensors, Rule, first_order


class Solved(NamedTuple):
    solution: Tensor  # NaN for a member that has failed
    batch: ProgramBatch


class _Graph(NamedTuple):
    program: Program  # of leaves
    solved: Solved

    def pull_back(self, cotangent: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(self.solved.solution, self.program.parts, cotangent, retain_graph=True)


class ProgramRule(Rule):
    """Its inputs are the six parts. `solve_program` gives x and the multipliers, with an ordinary backward pass."""

    def __init__(self, structure: Structure, solve_program: Callable[[Program], Solved]) -> None:
        self._structure = structure
        self._solve_program = solve_program
        self._last: _Graph | None = None

    @property
    def batch(self) -> ProgramBatch:
        """The last that it solved."""
        assert self._last is not None
        return self._last.solved.batch

    def _graph(self, parts: Sequence[Tensor]) -> _Graph:
        if self._last is None or not all(map(torch.equal, parts, self._last.program.parts)):
            with torch.enable_grad():
                program = Program(self._structure, *(part.detach().requires_grad_() for part in parts))
                self._last = _Graph(program, self._solve_program(program))
        return self._last

    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        return (self._graph(cast(Sequence[Tensor], inputs)).solved.solution.detach().clone(),)

    def keep(self, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
        return inputs

    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        def step(cotangent: Tensor, *parts: Tensor) -> MaybeTensors:
            return self._graph(parts).pull_back(cotangent)

        return first_order(step, cotangent, *kept, is_batched=True)

    def tangent(self, tangents: MaybeTensors, kept: MaybeTensors) -> Tensor:
        step = partial(self._moved, len(kept))
        return cast(Tensor, first_order(step, *kept, *tangents, is_batched=True)[0])

    def _moved(self, count: int, *tensors: Tensor | None) -> MaybeTensors:
        """The KKT system is symmetric, so the backward pass solves for a move too."""
        structure = self._structure
        parts = cast(Sequence[Tensor], tensors[:count])
        graph = self._graph(parts)
        pairs = zip(parts, tensors[count:], strict=True)
        move = Program(structure, *(torch.zeros_like(part) if moved is None else moved for part, moved in pairs))
        x, y = graph.solved.solution.detach().tensor_split([structure.variables], 1)
        of_rows = torch.cat([move.A, move.G], 1)
        rows, columns = structure.constraints.positions(x)
        slopes = (structure.P.times(move.P, x) + move.q).index_add(1, columns, of_rows * y[:, rows])
        limits = torch.cat([move.b, move.h], 1) - structure.constraints.times(of_rows, x)
        found = Program(structure, *graph.pull_back(torch.cat([-slopes, limits], 1)))
        return (torch.cat([-found.q, found.b, found.h], 1),)

    def require_vmap(self) -> None:
        pass
