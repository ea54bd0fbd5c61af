"""What is unique at a certified solution, its gradients, and how far rounding may have moved either."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix, Outputs, Structure
from .feasible_move import feasible_move
from .kkt import NullVector, Saddle
from .minimise import QpSolution, face_of, solve_on_face
from .product import Product
from .qp import Qp, largest
from .scales import Scales, are_free, judging_scales
from .units import Units

Parts = list[np.ndarray]  # an array for each of P, q, G, h, A and b
SAMPLES = 3
SAFETY = 10.0


class Gradients(NamedTuple):
    value: Parts
    errors: list[Parts]  # samples, already multiplied by a safety factor
    ambiguity: Parts  # the change from one choice of the multipliers to another
    is_ambiguity_proved: bool
    responses: list[Parts]  # to each of some changes of the data
    jump: Parts | None  # the change from one side of a kink to the other


def part_gradients(structure: Structure, point: np.ndarray, adjoint: np.ndarray, with_vectors: bool = True) -> Parts:
    """The gradients from a solution (x, y) and an adjoint (u, w). Those to the matrices are bilinear in the two."""
    (x, y), (u, w) = (np.split(both, [structure.variables]) for both in (point, adjoint))
    i = structure.P.rows
    j = structure.P.columns
    rows = structure.constraints
    equalities = structure.A.shape[0]
    to_A, to_G = np.split(-(y[rows.rows] * u[rows.columns] + w[rows.rows] * x[rows.columns]), [len(structure.A)])
    to_P = -(u[i] * x[j] + x[i] * u[j]) / 2
    if not with_vectors:
        u = np.zeros_like(u)
        w = np.zeros_like(w)
    return [to_P, -u, to_G, w[equalities:], to_A, w[:equalities]]


def gradient_units(structure: Structure, scales: Scales, tight: np.ndarray) -> Parts:
    """For each entry, one over the change in it that would alter one of its equations by that equation's size."""
    i = structure.P.rows
    j = structure.P.columns
    rows = structure.constraints
    equalities = structure.A.shape[0]
    to_P = np.maximum(scales.x[j] / scales.slope[i], scales.x[i] / scales.slope[j])
    on_slopes = (scales.y * tight)[rows.rows] / scales.slope[rows.columns]
    to_A, to_G = np.split(np.maximum(scales.x[rows.columns] / scales.row[rows.rows], on_slopes), [len(structure.A)])
    return [to_P, 1 / scales.slope, to_G, 1 / scales.row[equalities:], to_A, 1 / scales.row[:equalities]]


@dataclass(frozen=True)
class QpSensitivity:
    structure: Structure
    qp: Qp
    solution: QpSolution

    @property
    def point(self) -> np.ndarray:
        return self.solution.point.x

    @property
    def multipliers(self) -> np.ndarray:
        return self.solution.point.y

    @property
    def x_units(self) -> np.ndarray:
        return self.solution.scales.x

    @property
    def residual(self) -> float:
        return self.solution.residual

    @property
    def active_rows(self) -> int:
        return int((self.tight & self.qp.is_inequality).sum())

    def judging_scales(self, outputs: Outputs | None) -> Scales:
        scales = self.solution.scales
        if outputs is None:  # the solve has already found them, by the same rule
            return scales
        cones = Product(self.qp.equalities, len(self.qp.d), ())
        units = Units(scales.x, scales.row, largest(scales.x * scales.slope))
        x = self.solution.nearest / units.x
        noise = np.maximum(np.abs(self.errors).max(0) / SAFETY, self.solution.free_noise) / units.x
        return units.restored(
            judging_scales(units.applied(self.qp, cones), cones, x, self.tight, noise, outputs, units.x), cones
        )

    def fixed_rows(self) -> Matrix:
        """These are zero on a move from one minimiser to another."""
        return sparse.vstack([self.qp.P, self.qp.C[self.binding]], "csr")

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each inequality's slack and multiplier, in its units."""
        qp = self.qp
        point = self.solution.point
        scales = self.solution.scales
        counts = qp.is_inequality & (np.diff(qp.C.indptr) > 0)
        slack = np.where(counts, (qp.d - qp.C @ point.x) / scales.row, np.inf)
        return slack, np.where(qp.is_inequality, point.y / scales.y, np.inf)

    @cached_property
    def binding(self) -> np.ndarray:
        """The equalities, and the inequalities whose multipliers are positive."""
        return self._rows[1] > self.qp.weak

    @cached_property
    def tight(self) -> np.ndarray:
        return self.binding | (self._rows[0] < self.qp.weak)

    def _face(self, rows: np.ndarray) -> Saddle:
        same = np.array_equal(rows, self.solution.point.active)
        return self.solution.face if same else face_of(self.qp, rows, self.solution.scales)

    @cached_property
    def _binding_face(self) -> Saddle:
        return self._face(self.binding)

    @cached_property
    def _null_vector(self) -> NullVector:
        return self._binding_face.null_vector(np.random.default_rng(0))

    @property
    def is_drift_proved(self) -> bool:
        return self._null_vector.moves_variables

    @cached_property
    def drift(self) -> np.ndarray:
        """A random direction in which x can move and stay optimal, of about one unit. It is zero if x is unique."""
        free = self._null_vector.vector[: len(self.qp.q)]
        weak = self.tight & ~self.binding
        if not weak.any() or not self.is_drift_proved or not are_free(free, self.x_units).any():
            return free
        return feasible_move(free, self.fixed_rows(), self.qp.C[weak], self.x_units)

    @cached_property
    def margin(self) -> float:
        """Of strict complementarity: the smallest max(slack, multiplier), but for rows that the binding ones imply."""
        margins = np.maximum(*self._rows)
        scales = self.solution.scales
        face = self._binding_face
        weak = self.tight & ~self.binding
        if weak.any():
            slopes = np.random.default_rng(0).standard_normal(face.n) * scales.slope
            move = face.solve(np.append(slopes, np.zeros(self.binding.sum())), 50)[: face.n]
            implied = np.abs(self.qp.C @ move) / scales.row < 1e-9 * max(1.0, largest(move / scales.x))
            margins[weak & implied] = np.inf
        return float(margins.min(initial=1.0))

    @property
    def is_at_a_kink(self) -> bool:
        return self.margin <= self.qp.weak

    @cached_property
    def _errors(self) -> list[np.ndarray]:
        solution = self.solution
        point = np.append(solution.point.x, solution.point.y[solution.point.active])
        return [self._spread(error, solution.point.active) for error in _errors(solution.face, solution.right, point)]

    @property
    def errors(self) -> list[np.ndarray]:
        return [error[: len(self.qp.q)] for error in self._errors]

    def _spread(self, solved: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """With a multiplier for every row."""
        whole = np.zeros(len(self.qp.q) + len(rows))
        whole[np.append(np.ones(len(self.qp.q), bool), rows)] = solved
        return whole

    def _response(self, change: Qp) -> np.ndarray:
        x, y, active = self.solution.point
        kept = np.append(np.ones(len(x), bool), active)
        return self._spread(self.solution.face.response_to_noise(-change.residual(x, y)[kept]), active)

    def response(self, change: Qp) -> np.ndarray:
        """How the point moves under a small change of the data."""
        return self._response(change)[: len(self.qp.q)]

    def _adjoint(self, transposed: Saddle, cotangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It solves P u + C'w = cotangent and C u = 0 on a face. Also the right side that it is held to."""
        right = np.pad(cotangent, (0, len(transposed.unknowns) - len(cotangent)))
        return solve_on_face(self.qp, transposed, right, 0 * right)

    def gradients(self, cotangent: np.ndarray, changes: Sequence[Qp]) -> Gradients:
        """Of cotangent'x, on the tight rows. At a kink, the other side is where those with no multiplier are let go."""
        face = self._face(self.tight)
        rng = np.random.default_rng(1)
        size = largest(cotangent * self.solution.scales.x)
        direction = cotangent / (size or 1.0)
        transposed = face.adjoint()
        solved, right = self._adjoint(transposed, direction)
        point = np.append(*self.solution.point[:2])
        adjoint = self._spread(size * solved, self.tight)

        jump = None
        if self.is_at_a_kink:
            loose, _ = self._adjoint(self._binding_face.adjoint(), direction)
            jump = part_gradients(self.structure, point, self._spread(size * loose, self.binding) - adjoint)

        def change(of_point: np.ndarray, of_adjoint: np.ndarray) -> Parts:
            moved = part_gradients(self.structure, point, self._spread(size * of_adjoint, self.tight))
            return [a + b for a, b in zip(part_gradients(self.structure, of_point, adjoint, False), moved, strict=True)]

        def response(of_data: Qp) -> Parts:
            kept = np.append(np.ones(face.n, bool), self.tight)
            pushed = of_data.times(*np.split(self._spread(solved, self.tight), [face.n]))[kept]
            return change(self._response(of_data), transposed.response_to_noise(-pushed))

        of_point = face.null_vector(rng)
        of_adjoint = transposed.null_vector(rng)
        # A null direction has no size of its own, so it is given the adjoint's, against which it will be judged.
        reach = max(1.0, largest(solved / transposed.unknowns))
        return Gradients(
            part_gradients(self.structure, point, adjoint),
            list(map(change, self._errors, _errors(transposed, right, solved))),
            change(self._spread(of_point.vector, self.tight), reach * of_adjoint.vector),
            of_point.moves_variables and of_point.moves_multipliers,
            list(map(response, changes)),
            jump,
        )


def _errors(face: Saddle, right: np.ndarray, solved: np.ndarray) -> list[np.ndarray]:
    """Samples of a solution's error, as in Kenney and Laub's statistical condition estimate."""
    rng = np.random.default_rng(2)
    return [SAFETY * face.error(right, solved, rng) for _ in range(SAMPLES)]
