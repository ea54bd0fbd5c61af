"""The way into the core. `Method.solve` takes arrays and gives a state, and `state.adjoint` differentiates that."""

from typing import NamedTuple

import numpy as np

from ...problems.standard import ArrayProgram, Structure
from ..outside.pool import Pool
from . import handover, stages
from .barrier import Barrier
from .batch import ProgramBatch
from .plan import Plans
from .records import Goals
from .state import State

_RESIDUAL_PER_TOL = 1e-4
_ERROR_PER_TOL = 1e-2  # an estimate is a sample, and a user's variable may be smaller than the others
_LEAST_RESIDUAL = 1e-13
_LEAST_ERROR = 1e-11
_INCONSISTENCY = 1e-6  # rounding to float32 can leave dependent equations this far apart
_ROUNDING = 1e-14
_ONLY_ROUNDING = 1e-13  # of a typical limit


class Request(NamedTuple):
    """What a caller asks of one solve."""

    tol: float
    sources: np.ndarray  # the entries of x and the multipliers that tol applies to, as contiguous int64
    is_single: bool = False  # whether any of the data came through float32
    starts: np.ndarray | None = None  # for each member, a contiguous row of an earlier `State.starts`, or of NaN

    @property
    def goals(self) -> Goals:
        enough = max(_RESIDUAL_PER_TOL * self.tol, _LEAST_RESIDUAL)
        error = max(_ERROR_PER_TOL * self.tol, _LEAST_ERROR)
        inconsistency = _INCONSISTENCY if self.is_single else min(self.tol, _INCONSISTENCY)
        return Goals(enough, error, max(self.tol, error), max(inconsistency, enough), _ROUNDING)


def _without_rounding(program: ArrayProgram, members: list[int]) -> ArrayProgram | None:
    """Zero for each linear limit that is only rounding, as in 0 x <= -1e-17. None if these members have none."""
    limits = np.hstack([program.h, program.b])
    inequalities = program.h.shape[1]
    is_rounding = np.zeros(limits.shape, bool)
    for member in members:
        sizes = np.abs(limits[member])
        if sizes.any():
            typical = np.quantile(sizes[sizes > 0], 0.5, method="lower")
            is_rounding[member] = (sizes > 0) & (sizes < _ONLY_ROUNDING * typical)
    is_rounding[:, program.structure.linear_rows : inequalities] = False  # a cone's may carry a gradient
    if not is_rounding.any():
        return None
    limits[is_rounding] = 0.0
    return program._replace(h=limits[:, :inequalities], b=limits[:, inequalities:])


class Method:
    """The method for one structure, with all that it works out once. Threads may share it.

    With `smoothing`, an answer is the point of the central path at that weight of the barrier. A `proposer` starts
    each answer in place of our interior-point method.
    """

    def __init__(self, structure: Structure, smoothing: float = 0.0, proposer: Pool | None = None) -> None:
        self.structure = structure
        self._proposer = proposer
        self.is_smoothed = smoothing > 0
        self._barrier = Barrier(structure, smoothing) if smoothing and structure.blocks else None
        if self._barrier is None:
            self.plans = Plans(structure, np.full(structure.linear_rows if smoothing else 0, smoothing))
        else:
            self.plans = Plans(self._barrier.lifted_structure, self._barrier.weights)

    @property
    def state_width(self) -> int:
        """Of a member's row of `State.starts`."""
        return sum(self.plans.structure.constraints.shape)

    def solve(self, program: ArrayProgram, request: Request) -> State:
        """For a batch of finite float64 arrays that is not empty. Raises a ValueError if a member is not convex."""
        if self._barrier is not None:
            program = self._barrier.lifted(program)
            request = request._replace(sources=request.sources[request.sources < self.structure.variables])
        return State(self._solved(program, request), self._barrier, self.is_smoothed)

    def _solved(self, program: ArrayProgram, request: Request) -> ProgramBatch:
        """Each of its members is solved, or is among its failures."""
        batch = ProgramBatch(self.plans.suited_to(program), program, request.sources, request.goals)
        if self._proposer is None:
            stages.solve(batch, request.is_single, request.starts)
        else:
            stages.prepare(batch, request.is_single)
            handover.hand_over(batch, batch.everyone, self._proposer, request.tol, reach=1.0)
        if batch.is_settled:
            return batch
        batch.failures = handover.complete(batch)
        cleaned = _without_rounding(program, list(batch.failures))
        return batch if cleaned is None else self._solved(cleaned, request)
