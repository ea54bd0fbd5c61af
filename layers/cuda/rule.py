"""Solves and differentiates on a device. A member that the first launch does not settle goes to the host."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ...problems.standard import Program
from ..core import stages
from ..core.backward import IN_KERNELS, BackwardPass
from ..core.batch import unsettled_in
from ..core.method import Method, Request
from ..core.outcome import BatchOutcome
from ..core.plan import Plan
from ..core.records import NOT_UNIQUE, RESIDUAL, START, UNMET
from ..core.state import State, adjoint
from ..general.rule import SolvingRule
from ..interface.autograd import MaybeTensors, first_order
from ..interface.errors import SolveStatus
from .batch import DeviceBatch, DevicePlan


def _renumbered(statuses: Mapping[int, SolveStatus], members: np.ndarray) -> dict[int, SolveStatus]:
    return {int(members[place]): status for place, status in statuses.items()}


class DeviceRule(SolvingRule):
    _batch: DeviceBatch
    _on_host: np.ndarray
    _host_state: State | None = None

    def __init__(
        self,
        method: Method,
        on_device: Callable[[Plan], DevicePlan],
        request: Request,
        starts: Tensor | None,
        with_multipliers: bool,
        report: Callable[[BatchOutcome, BackwardPass], None],
    ) -> None:
        super().__init__(method, request, starts, with_multipliers, report)
        self._on_device = on_device

    def _solved_on_host(self, members: np.ndarray) -> State:
        rows = torch.from_numpy(members)
        parts = (part[rows].cpu() for part in self._batch.parts)
        try:
            return self._method.solve(Program(self._method.structure, *parts).arrays(), self._request)
        except stages.NotConvexError as error:
            raise stages.NotConvexError(int(members[error.member])) from None

    def _first_launches(self) -> np.ndarray:
        members = np.arange(len(self._batch.solution))
        if self._given_starts is not None:
            report = self._batch.run(stages.WARM_START, members, given=self._given_starts)
            members = unsettled_in(report, members)
        return self._batch.run(stages.first_stage(self._method.structure), members)

    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        program = Program(self._method.structure, *cast(Sequence[Tensor], inputs))
        self._batch = DeviceBatch(self._on_device(self._method.plans.suited_to(program)), program, self._request)
        report = self._first_launches()
        self.outcome = BatchOutcome(report, {}, [], is_smoothed=False)
        self.starts = self._batch.solution.clone()
        self._on_host = unsettled_in(report, np.arange(len(report)))
        if len(self._on_host):
            self._host_state = self._solved_on_host(self._on_host)
            of_host = self._host_state.outcome
            report[self._on_host] = of_host.report
            failures = _renumbered(of_host.failures, self._on_host)
            self.outcome = BatchOutcome(report, failures, ["host", *of_host.outside_solvers], is_smoothed=False)
            self.starts[torch.from_numpy(self._on_host)] = torch.from_numpy(self._host_state.starts).to(self.starts)
        solution = self.starts if self._with_multipliers else self.starts[:, : program.structure.variables]
        return (solution.clone(),)

    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        def step(cotangent: Tensor, solution: Tensor) -> MaybeTensors:
            return self._pulled_back(cotangent.detach(), wanted)

        return first_order(step, cotangent, kept[0], is_batched=False)

    def _pulled_back(self, cotangent: Tensor, wanted: Sequence[bool]) -> MaybeTensors:
        batch = self._batch
        pairs = zip(batch.parts, wanted, strict=True)
        gradients = [part.new_empty(part.shape) if is_wanted else None for part, is_wanted in pairs]
        given = torch.zeros_like(batch.solution)
        given[:, : cotangent.shape[1]] = cotangent
        members = np.delete(np.arange(len(given)), self._on_host)
        report = batch.run(IN_KERNELS, members, gradients, given=given, report=batch.report.clone())
        outcomes = report[members, START]
        statuses = dict.fromkeys(members[outcomes == NOT_UNIQUE].tolist(), SolveStatus.NOT_UNIQUE)

        unmet = members[outcomes == UNMET]
        of_unmet = self._solved_on_host(unmet) if len(unmet) else None
        for own, state in ((self._on_host, self._host_state), (unmet, of_unmet)):
            if state is None:
                continue
            rows = torch.from_numpy(own)
            found = adjoint(state, cotangent[rows].numpy(force=True), wanted)
            report[own, RESIDUAL] = found.residuals
            statuses |= _renumbered(found.statuses, own)
            for gradient, of_host in zip(gradients, found.gradients, strict=True):
                if gradient is not None:
                    gradient[rows] = torch.from_numpy(of_host).to(gradient)
        self._report(self.outcome, BackwardPass([], report[:, RESIDUAL], statuses))
        return gradients
