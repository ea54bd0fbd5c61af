"""How a solve went for each member of a batch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..interface.errors import SolveStatus
from .backward import BackwardPass
from .records import ERROR, FROM_ACTIVE_SET, FROM_DAQP, FROM_PATH, FROM_WARM, RESIDUAL, START, STEPS

_OWN_STARTS = {FROM_DAQP: "daqp", FROM_ACTIVE_SET: "active-set", FROM_WARM: "warm", FROM_PATH: "interior"}


class BatchOutcome(NamedTuple):
    report: np.ndarray
    failures: Mapping[int, SolveStatus]
    outside_solvers: Sequence[str]
    is_smoothed: bool

    @property
    def steps(self) -> np.ndarray:
        return self.report[:, STEPS].astype(np.int64)

    @property
    def residuals(self) -> np.ndarray:
        return self.report[:, RESIDUAL]

    @property
    def own_solvers(self) -> list[str]:
        starts = self.report[:, START].tolist()
        return [name for start, name in _OWN_STARTS.items() if start in starts]

    def statuses(self, exceptions: Mapping[int, SolveStatus]) -> list[SolveStatus]:
        """Of every member, given those of a pass that are not simply solved."""
        return [exceptions.get(member, SolveStatus.SOLVED) for member in range(len(self.report))]

    def why_no_gradient(self, found: BackwardPass) -> str:
        """Of the first member that was solved and has none. It is empty if there is no such member."""
        failed = [member for member in found.failed if member not in self.failures]
        if not failed:
            return ""
        return (
            f"the gradient at batch index {min(failed)} has not converged: "
            "the problem is too nearly flat, or too badly scaled, for float64"
        )

    def why_failed(self, tol: float) -> str:
        """Of the first member that has."""
        member = min(self.failures)
        residual = self.residuals[member]
        error = self.report[member, ERROR]
        if self.failures[member] != SolveStatus.NOT_CONVERGED:
            cause = f"is {self.failures[member]}"
        elif residual > tol:
            cause = f"has not converged: its scaled KKT residual is {residual:.2g}, above tol={tol:g}"
        else:
            amount = f"{error:.0e}" if error < np.inf else "any amount"
            cause = (
                "has not converged: it is so nearly flat, or so badly scaled, that its answer may be off by "
                f"{amount}, above tol={tol:g}"
            )
        if self.is_smoothed:
            cause += (
                ". With smoothing, a problem needs a point strictly inside all its inequalities, and a bounded path"
            )
        return f"the problem at batch index {member} {cause}"
