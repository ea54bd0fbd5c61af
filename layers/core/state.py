"""What a solve leaves: the answers, and all that the adjoint needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .backward import BackwardPass, differentiate
from .barrier import Barrier
from .batch import ProgramBatch
from .outcome import BatchOutcome


class State(NamedTuple):
    """It reads the arrays of its program, so those must not change before the adjoint."""

    batch: ProgramBatch
    barrier: Barrier | None  # if the batch is that of a lifted program
    is_smoothed: bool

    def solution(self, with_multipliers: bool = False) -> np.ndarray:
        """A new array of x, or of x and then the multipliers of A's and G's rows. A member that has failed has NaN."""
        whole = self.batch.solution if self.barrier is None else self.barrier.lowered(self.batch.solution)
        structure = self.batch.program.structure if self.barrier is None else self.barrier.structure
        return self._with_nan_where_failed(whole if with_multipliers else whole[:, : structure.variables])

    @property
    def starts(self) -> np.ndarray:
        """A new array, from whose rows a later solve can start."""
        return self._with_nan_where_failed(self.batch.solution)

    def _with_nan_where_failed(self, rows: np.ndarray) -> np.ndarray:
        found = rows.copy()
        if self.batch.failures:
            found[list(self.batch.failures)] = np.nan
        return found

    @property
    def outcome(self) -> BatchOutcome:
        batch = self.batch
        return BatchOutcome(batch.report, batch.failures, list(dict.fromkeys(batch.outside_solvers)), self.is_smoothed)

    def take(self, members: np.ndarray) -> "State":
        """Of these members, which may repeat."""
        if np.array_equal(members, self.batch.everyone):
            return self
        return self._replace(batch=self.batch.take(members))


def adjoint(state: State, cotangent: np.ndarray, wanted: Sequence[bool]) -> BackwardPass:
    """The gradients to those of the six parts that are wanted. The cotangent has the shape of either solution."""
    if state.barrier is None:
        return differentiate(state.batch, cotangent, wanted)
    found = differentiate(state.batch, state.barrier.lifted_cotangent(cotangent), wanted)
    return found._replace(gradients=state.barrier.lowered_gradients(found.gradients))
