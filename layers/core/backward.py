"""The backward pass of a solved batch, and how it went for each member."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..interface.errors import SolveStatus
from .batch import ProgramBatch, Stage
from .records import DIFFERENTIATE, LOST, MET, NOT_UNIQUE, RESIDUAL, START, UNMET, Attempt
from .stages import PIVOTED_SHIFTS, SMALLER_SHIFTS

_MOST_LOST = 1e-4
IN_KERNELS = Stage.of(DIFFERENTIATE, Attempt(), *(Attempt(shift=shift) for shift in SMALLER_SHIFTS))
_PIVOTED = [Stage.of(DIFFERENTIATE, Attempt(shift=shift), row_shift=of_rows) for shift, of_rows in PIVOTED_SHIFTS]


class BackwardPass(NamedTuple):
    gradients: list[np.ndarray | None]  # to the six parts; zero for a member that has failed
    residuals: np.ndarray
    statuses: dict[int, SolveStatus]  # of the members that are not simply solved

    @property
    def failed(self) -> list[int]:
        return [member for member, status in self.statuses.items() if status == SolveStatus.NOT_CONVERGED]


def _fill_members(gradients: Sequence[np.ndarray | None], members: np.ndarray | list[int], value: float) -> None:
    for gradient in gradients:
        if gradient is not None:
            gradient[members] = value


def differentiate(batch: ProgramBatch, cotangent: np.ndarray, wanted: Sequence[bool]) -> BackwardPass:
    pairs = zip(batch.parts, wanted, strict=True)
    gradients = [np.empty(part.shape) if is_wanted else None for part, is_wanted in pairs]
    addresses = np.array([0 if gradient is None else gradient.ctypes.data for gradient in gradients], np.int64)
    given = np.zeros_like(batch.solution)
    given[:, : cotangent.shape[1]] = cotangent
    if batch.failures:
        given[list(batch.failures)] = 0.0  # their answers are NaN, and so may their cotangents be
    report = batch.report.copy()

    def run(stage: Stage, members: np.ndarray) -> None:
        batch.run(stage, members, given=given, gradients=addresses, report=report)

    solved = np.delete(batch.everyone, list(batch.failures)) if batch.failures else batch.everyone
    run(IN_KERNELS, solved)
    outcomes = report[:, START]
    if batch.is_settled and (outcomes == MET).all():
        return BackwardPass(gradients, report[:, RESIDUAL], {})

    is_finite = np.asarray(np.isfinite(given).all(1))
    members = solved[is_finite[solved]]
    for stage in _PIVOTED:
        run(stage, members[outcomes[members] == UNMET])
    is_spoilt = (report[members, LOST] > _MOST_LOST) & given[members].any(1)
    unmet = members[(outcomes[members] == UNMET) | is_spoilt]
    statuses = dict.fromkeys(members[outcomes[members] == NOT_UNIQUE].tolist(), SolveStatus.NOT_UNIQUE)
    statuses |= dict.fromkeys([*unmet.tolist(), *batch.failures], SolveStatus.NOT_CONVERGED)
    _fill_members(gradients, [*unmet.tolist(), *batch.failures], 0.0)
    # Like any operation of a framework, pass a non-finite cotangent on: loss scalers rely on it.
    _fill_members(gradients, np.flatnonzero(~is_finite), np.nan)
    return BackwardPass(gradients, report[:, RESIDUAL], statuses)
