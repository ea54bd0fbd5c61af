"""What a solve leaves: the answers, how each member went, and all that the adjoint needs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..interface.errors import SolveStatus
from .backward import BackwardPass, differentiate
from .barrier import Barrier
from .batch import ProgramBatch
from .records import ERROR, FROM_DAQP, FROM_PATH, RESIDUAL, START, STEPS

_OWN_STARTS = {FROM_DAQP: "daqp", FROM_PATH: "interior"}


class State(NamedTuple):
    """It reads the arrays of its program, so those must not change before the adjoint."""

    batch: ProgramBatch
    barrier: Barrier | None  # if the batch is that of a smoothed program

    def solution(self, with_multipliers: bool = False) -> np.ndarray:
        """A new array of x, or of x and then the multipliers of A's and G's rows. A member that has failed has NaN."""
        whole = self.batch.solution if self.barrier is None else self.barrier.lowered(self.batch.solution)
        structure = self.batch.program.structure if self.barrier is None else self.barrier.structure
        found = (whole if with_multipliers else whole[:, : structure.variables]).copy()
        if self.failures:
            found[list(self.failures)] = np.nan
        return found

    @property
    def failures(self) -> Mapping[int, SolveStatus]:
        return self.batch.failures

    @property
    def steps(self) -> np.ndarray:
        return self.batch.report[:, STEPS].astype(np.int64)

    @property
    def residuals(self) -> np.ndarray:
        return self.batch.report[:, RESIDUAL]

    @property
    def own_solvers(self) -> list[str]:
        starts = self.batch.report[:, START].tolist()
        return [name for start, name in _OWN_STARTS.items() if start in starts]

    @property
    def outside_solvers(self) -> list[str]:
        return list(dict.fromkeys(self.batch.outside_solvers))

    def take(self, members: np.ndarray) -> "State":
        """Of these members, which may repeat."""
        if np.array_equal(members, self.batch.everyone):
            return self
        return self._replace(batch=self.batch.take(members))

    def statuses(self, exceptions: Mapping[int, SolveStatus]) -> list[SolveStatus]:
        """Of every member, given those of a pass that are not simply solved."""
        return [exceptions.get(member, SolveStatus.SOLVED) for member in self.batch.everyone.tolist()]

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
        error = self.batch.report[member, ERROR]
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
        if self.barrier is not None:
            cause += (
                ". With smoothing, a problem needs a point strictly inside all its inequalities, and a bounded path"
            )
        return f"the problem at batch index {member} {cause}"


def adjoint(state: State, cotangent: np.ndarray, wanted: Sequence[bool]) -> BackwardPass:
    """The gradients to those of the six parts that are wanted. The cotangent has the shape of either solution."""
    if state.barrier is None:
        return differentiate(state.batch, cotangent, wanted)
    found = differentiate(state.batch, state.barrier.lifted_cotangent(cotangent), wanted)
    return found._replace(gradients=state.barrier.lowered_gradients(found.gradients))
