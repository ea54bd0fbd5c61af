"""How autograd and torch.func solve and differentiate a program in the core.

A transform may hand a derivative other members than were solved, as when a Jacobian repeats each member for each of
its rows. So a solve also gives each member's number, by which a derivative finds its state.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ...problems.standard import PARTS, Program
from ...problems.torch_private import is_legacy_batched, unwrapped
from ..core.backward import BackwardPass
from ..core.method import Method, Request
from ..core.outcome import BatchOutcome
from ..core.state import State, adjoint
from ..interface.autograd import MaybeTensors, Rule, first_order
from ..interface.operators import OPERATORS, register

_VECTORS = [part in ("q", "h", "b") for part in PARTS]


class SolvingRule(Rule):
    """For one call. Its inputs are the six parts, and `report` is told of each backward pass."""

    outcome: BatchOutcome
    starts: Tensor
    """What the solve has left for a later one to start from."""

    def __init__(
        self,
        method: Method,
        request: Request,
        starts: Tensor | None,
        with_multipliers: bool,
        report: Callable[[BatchOutcome, BackwardPass], None],
    ) -> None:
        self._method = method
        self._request = request
        self._given_starts = starts
        self._with_multipliers = with_multipliers
        self._report = report

    def keep(self, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
        return *outputs, *inputs  # the state reads the inputs' memory, so autograd must notice a change in place


class ProgramRule(SolvingRule):
    state: State

    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        program = Program(self._method.structure, *cast(Sequence[Tensor], inputs))
        request = self._request
        if self._given_starts is not None and len(self._given_starts) == len(program.q):  # vmap adds members
            request = request._replace(starts=unwrapped(self._given_starts).numpy())
        self.state = self._method.solve(program.arrays(), request)
        self.outcome = self.state.outcome
        self.starts = torch.from_numpy(self.state.starts)
        solution = self.state.solution(self._with_multipliers)
        return torch.from_numpy(solution), torch.from_numpy(np.arange(len(solution)))

    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        def step(cotangent: Tensor, solution: Tensor, members: Tensor) -> MaybeTensors:
            return self._pulled_back(self.state.take(members.numpy()), cotangent, wanted)

        if is_legacy_batched(cotangent):
            return self._row_by_row(cotangent, wanted)
        return first_order(step, cotangent, *kept[:2], is_batched=True)

    def _row_by_row(self, cotangent: Tensor, wanted: Sequence[bool]) -> MaybeTensors:
        """`jacobian(vectorize=True)` can batch only an operator from one tensor to one, which it calls for each row."""

        def side_by_side(row: Tensor) -> Tensor:
            return torch.cat([part for part in self._pulled_back(self.state, row, wanted) if part is not None], 1)

        widths = list(compress(self._method.structure.entries.values(), wanted))
        parts = iter(OPERATORS.apply(register(side_by_side), cotangent).split(widths, 1))
        return [next(parts) if is_wanted else None for is_wanted in wanted]

    def tangent(self, tangents: MaybeTensors, kept: MaybeTensors) -> Tensor:
        return cast(Tensor, first_order(self._moved, *kept[:2], *tangents, is_batched=True)[0])

    def require_vmap(self) -> None:
        pass

    def _pulled_back(self, state: State, cotangent: Tensor, wanted: Sequence[bool]) -> MaybeTensors:
        found = adjoint(state, cotangent.numpy(force=True), wanted)
        self._report(state.outcome, found)
        return [None if gradient is None else torch.from_numpy(gradient) for gradient in found.gradients]

    def _moved(self, solution: Tensor, members: Tensor, *tangents: Tensor | None) -> MaybeTensors:
        """The KKT system is symmetric, so the backward pass solves for a move too."""
        structure = self._method.structure
        state = self.state.take(members.numpy())
        x, y = torch.from_numpy(state.solution(with_multipliers=True)).tensor_split([structure.variables], 1)
        pairs = zip(structure.entries.values(), tangents, strict=True)
        move = Program(structure, *(x.new_zeros(len(x), size) if moved is None else moved for size, moved in pairs))
        of_rows = torch.cat([move.A, move.G], 1)
        rows, columns = structure.constraints.positions(x)
        slopes = (structure.P.times(move.P, x) + move.q).index_add(1, columns, of_rows * y[:, rows])
        limits = torch.cat([move.b, move.h], 1) - structure.constraints.times(of_rows, x)
        _, q, _, h, _, b = cast(Sequence[Tensor], self._pulled_back(state, torch.cat([-slopes, limits], 1), _VECTORS))
        return (torch.cat([-q, b, h], 1)[:, : solution.shape[1]],)
