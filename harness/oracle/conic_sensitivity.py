"""What is unique at a certified solution of a cone program, its gradients, and how far rounding may move either."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix, Outputs, Structure
from .certificate import NEAR_DEGENERATE, OracleError
from .conic_newton import Iterate, Jacobian
from .kkt import NullVector
from .qp import Qp, largest
from .scales import Scales, are_free, judging_scales, noise_of_free
from .sensitivity import SAFETY, SAMPLES, Gradients, Parts, part_gradients

_ZERO_TERM = 1e-9
_MOST_ERROR = 1e-4
_MOST_ERROR_PER_PRECISION = 1e5
_MOST_GROWTH = 1e3  # of the adjoint across a kink; more is cut down, so that it spoils no entry that does exist


@dataclass(frozen=True)
class ConicSensitivity:
    """Its vectors run over (x, y), in the data's own units."""

    structure: Structure
    solution: Iterate

    def require_conditioning(self, sources: np.ndarray) -> None:
        """Of these entries of (x, y). An estimate of the error holds only while it is small, since a cone is curved."""
        error = max(largest((error / self.solution.frame.unknowns)[sources]) for error in self._errors)
        if not error <= max(_MOST_ERROR, _MOST_ERROR_PER_PRECISION * self.solution.frame.qp.precision):
            raise OracleError(f"the problem is so ill-conditioned that rounding may move its solution by {error:.0e}")

    @cached_property
    def _to_data(self) -> Matrix:
        return self.solution.frame.to_data()

    def _whole(self, point: Iterate) -> np.ndarray:
        return self._to_data @ np.append(point.x, point.y)

    @property
    def point(self) -> np.ndarray:
        return self._whole(self.solution)

    @property
    def multipliers(self) -> np.ndarray:
        return self.point[self.structure.variables :]

    @property
    def x_units(self) -> np.ndarray:
        return self.solution.frame.units.x

    @property
    def residual(self) -> float:
        return self.solution.mismatch

    @property
    def active_rows(self) -> int:
        return int((self.solution.y[self.solution.frame.qp.equalities :] != 0).sum())

    def _step_over_kinks(self, reach: float) -> np.ndarray:
        """A step into those cones whose projection has a kink within this distance."""
        cones = self.solution.frame.cones
        v = self.solution.v
        step = reach * cones.centre * np.maximum(cones.largest(v), 1)
        crosses = cones.project(v - step)[1] != cones.project(v + step)[1]
        return np.where(crosses, step, 0.0)

    @cached_property
    def _step(self) -> np.ndarray:
        return self._step_over_kinks(self.solution.frame.qp.weak)

    @property
    def is_at_a_kink(self) -> bool:
        return bool(self._step.any())

    @cached_property
    def margin(self) -> float:
        """Only which of the two thresholds it is under."""
        if self.is_at_a_kink:
            return 0.0
        return NEAR_DEGENERATE / 2 if self._step_over_kinks(NEAR_DEGENERATE).any() else 1.0

    @cached_property
    def _jacobian(self) -> Jacobian:
        """At a kink, that of the side on which the constraint binds."""
        return Jacobian(self.solution.frame, self.solution.v - self._step)

    @cached_property
    def _loose_jacobian(self) -> Jacobian:
        """That of the other side. A minimiser may move off a constraint that has no multiplier."""
        return Jacobian(self.solution.frame, self.solution.v + self._step) if self.is_at_a_kink else self._jacobian

    @cached_property
    def _null_vector(self) -> NullVector:
        return self._loose_jacobian.null_vector(np.random.default_rng(0))

    @property
    def is_drift_proved(self) -> bool:
        return self._null_vector.moves_variables

    @cached_property
    def drift(self) -> np.ndarray:
        return self._to_data @ self._null_vector.vector

    @cached_property
    def _errors(self) -> list[np.ndarray]:
        """In the solution's frame."""
        point = self.solution
        rng = np.random.default_rng(2)
        roundings = np.finfo(float).eps * point.sizes * rng.standard_normal((SAMPLES, len(point.sizes)))
        return [SAFETY * self._jacobian.error(rounding - point.residual) for rounding in roundings]

    @property
    def errors(self) -> list[np.ndarray]:
        return [self._to_data @ error for error in self._errors]

    def _in_frame(self, change: Qp) -> Qp:
        return self.solution.frame.units.applied(change, self.solution.frame.cones)

    def _response(self, change: Qp) -> np.ndarray:
        return self._jacobian.error(-self._in_frame(change).residual(self.solution.x, self.solution.y))

    def response(self, change: Qp) -> np.ndarray:
        """How the point moves under a small change of the data."""
        return self._to_data @ self._response(change)

    def fixed_rows(self) -> Matrix:
        """These are zero on a move from one minimiser to another, given some values in the columns after x's."""
        qp = self.solution.frame.qp
        rows = self._loose_jacobian.rows
        spare = rows.shape[1] - len(qp.q)
        curved = sparse.hstack([qp.P, sparse.csr_matrix((len(qp.q), spare))])
        return sparse.vstack([curved, rows]) @ sparse.diags(np.append(1 / self.x_units, np.ones(spare)))

    @property
    def tight(self) -> np.ndarray:
        frame = self.solution.frame
        return (frame.cones.largest(self.solution.y) > 0) | (self._step != 0) | ~frame.qp.is_inequality

    def judging_scales(self, outputs: Outputs | None) -> Scales:
        frame = self.solution.frame
        x = self.solution.x
        noise = np.abs(self._errors).max(0)[: len(x)] / SAFETY
        is_free = are_free(self.drift[: len(x)], self.x_units)
        noise = np.maximum(noise, noise_of_free(is_free, x))
        scales = judging_scales(frame.qp, frame.cones, x, self.tight, noise, outputs, self.x_units)
        return frame.units.restored(scales._replace(y=np.minimum(scales.y, frame.y)), frame.cones)

    def _other_adjoint(self, right: np.ndarray, adjoint: np.ndarray, size: float) -> np.ndarray:
        """One that is as good: from the far side of each kink."""
        frame = self.solution.frame
        other = adjoint
        if self.is_at_a_kink:
            other = self._loose_jacobian.adjoint().solve(right)
            own_size = largest(adjoint * frame.equations)
            if own_size > _ZERO_TERM * size:
                other = other * min(1.0, _MOST_GROWTH * own_size / largest(other * frame.equations))
        return other

    def gradients(self, cotangent: np.ndarray, changes: Sequence[Qp]) -> Gradients:
        point = self.solution
        frame = point.frame
        rng = np.random.default_rng(1)
        right = self._to_data.T @ cotangent

        def parts(at: np.ndarray, adjoint: np.ndarray) -> Parts:
            return part_gradients(self.structure, at, self._to_data @ adjoint / frame.units.objective)

        def less_value(other: Parts) -> Parts:
            return [a - b for a, b in zip(other, value, strict=True)]

        adjoint = self._jacobian.adjoint().solve(right)
        value = parts(self.point, adjoint)
        size = max(largest(right * frame.unknowns), largest(adjoint * frame.equations))
        # The curvature of a cone depends on the point, so the point's error needs a Jacobian of its own.
        moved = point.moved(max(self._errors, key=lambda error: largest(error / frame.unknowns)))
        shaken = Jacobian(frame, moved.v - self._step).adjoint().solve_with_rounding(right, rng)
        error = less_value(parts(self._whole(moved), shaken))

        def response(change: Qp) -> Parts:
            moved = point.moved(self._response(change))
            pushed = self._in_frame(change).times(*np.split(adjoint, [len(point.x)]))
            other = Jacobian(frame, moved.v - self._step).adjoint().solve(right - pushed)
            return less_value(parts(self._whole(moved), other))

        free = self._jacobian.adjoint().null_vector(rng)
        other = self._other_adjoint(right, adjoint, size)
        jump = less_value(parts(self.point, other)) if self.is_at_a_kink else None
        ambiguity = less_value(parts(self.point + self.drift, other + size * free.vector))
        is_proved = self.is_at_a_kink or (self._null_vector.moves_variables and self._null_vector.moves_multipliers)
        return Gradients(value, [error], ambiguity, is_proved, list(map(response, changes)), jump)
