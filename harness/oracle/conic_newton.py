"""Newton's method on the optimality conditions of a cone program.

With v = s - y, each in its unit, the slack s is the projection of v onto the cones. Optimality is then
Px + q + C'y = 0 and Cx + s = d.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix
from .certificate import OracleError
from .frames import Frame
from .kkt import NullVector, Saddle
from .minimise import solve_on_face, tolerance
from .qp import largest, largest_term
from .scales import Scales, over
from .sensitivity import SAFETY

_NEWTON_STEPS = 40
_ROUNDING = 4e-15
_PROGRESS = 0.7  # a step that leaves more of the residual than this is a failure
_MOST_FAILURES = 5
_LONGEST_STEP = 0.1  # over the size of v
_FLAT_GROWTH = 1.5  # of the residual
_HALVINGS = 50
_GAP_PER_RESIDUAL = 1e3


class Jacobian:
    """The optimality conditions' derivative at v, as a symmetric system."""

    def __init__(self, frame: Frame, v: np.ndarray) -> None:
        self.qp = qp = frame.qp
        self.rotation, softness, free = frame.cones.linearise(v)
        self.rows: Matrix = sparse.hstack([self.rotation @ qp.C, free], "csr")
        height, width = self.rows.shape
        P = sparse.block_diag([qp.P, sparse.csr_matrix((free.shape[1],) * 2)], "csr")
        of_rows = largest_term(_pattern(self.rotation), frame.y)
        of_free = largest_term(_pattern(free.T), of_rows)
        scales = Scales(np.ones(width), np.append(frame.slope, of_free), np.ones(height), of_rows)
        shifts = (qp.least_shift, qp.least_shift)
        self.saddle = Saddle(P, self.rows, softness / of_rows, scales, shifts)

    def adjoint(self) -> "Jacobian":
        """The same system, in the units of a gradient."""
        other = copy.copy(self)
        other.saddle = self.saddle.adjoint()
        return other

    def _right(self, right: np.ndarray) -> np.ndarray:
        top, bottom = np.split(right, [len(self.qp.q)])
        return np.concatenate([top, np.zeros(self.saddle.n - len(top)), self.rotation @ bottom])

    def _spread(self, solved: np.ndarray) -> np.ndarray:
        return np.append(solved[: len(self.qp.q)], self.rotation.T @ solved[self.saddle.n :])

    def _solved(self, rotated: np.ndarray) -> np.ndarray:
        size = largest(rotated / self.saddle.equations) or 1.0
        return size * solve_on_face(self.qp, self.saddle, rotated / size, 0 * rotated)[0]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The move of (x, y) when -q and d move by `right`."""
        return self._spread(self._solved(self._right(right)))

    def solve_with_rounding(self, right: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As `solve`, with every term of every equation rounded at random, and more coarsely than it is."""
        rotated = self._right(right)
        solved = self._solved(rotated)
        return self._spread(solved + SAFETY * self.saddle.error(rotated, solved, rng))

    def error(self, right: np.ndarray) -> np.ndarray:
        """As `solve`, for a right side that is noise, and so need not be consistent."""
        return self._spread(self.saddle.response_to_noise(self._right(right)))

    def drift(self, right: np.ndarray) -> np.ndarray:
        """One solve with the shift left in. It goes far in any direction in which `right` cannot be met."""
        return self._spread(self.saddle.solve(self._right(right), 1))

    def null_vector(self, rng: np.random.Generator) -> NullVector:
        found = self.saddle.null_vector(rng)
        return found._replace(vector=self._spread(found.vector))


def _pattern(matrix: Matrix) -> Matrix:
    rows: Matrix = sparse.csr_matrix(matrix, copy=True)
    rows.data[:] = 1
    return rows


class Iterate(NamedTuple):
    frame: Frame
    x: np.ndarray
    v: np.ndarray
    s: np.ndarray
    y: np.ndarray
    residual: np.ndarray
    sizes: np.ndarray  # of each equation's terms

    @classmethod
    def at(cls, frame: Frame, x: np.ndarray, v: np.ndarray) -> "Iterate":
        qp = frame.qp
        s = frame.cones.project(v)[0]
        y = (s - v) * frame.y
        whole = frame.cones.largest(v)
        residual = np.append(qp.P @ x + qp.q + qp.columns @ y, qp.C @ x + s - qp.d)
        slopes = abs(qp.P) @ np.abs(x) + np.abs(qp.q) + abs(qp.columns) @ np.where(y != 0, whole * frame.y, 0.0)
        rows = abs(qp.C) @ np.abs(x) + np.where(s != 0, whole, 0.0) + np.abs(qp.d)
        return cls(frame, x, v, s, y, residual, np.append(slopes, rows))

    @property
    def mismatch(self) -> float:
        return float(np.nan_to_num(largest(self.residual / np.maximum(self.sizes, self.frame.equations)), nan=np.inf))

    @property
    def gap(self) -> float:
        """Between the primal and dual objectives, over their terms. A point far out along a ray has a large one."""
        qp = self.frame.qp
        terms = np.array([self.x @ (qp.P @ self.x), qp.q @ self.x, qp.d @ self.y])
        return abs(terms.sum()) / max(1.0, np.abs(qp.q) @ np.abs(self.x), largest(terms))

    @property
    def hidden_descent(self) -> float:
        """What the objective could still gain through a variable that only links cones, as cvxpy's for a power do.

        Near a cusp, a cone that does not bind may let it go far beyond its own size, and so beyond its unit.
        """
        qp = self.frame.qp
        cones = self.frame.cones
        in_cones = np.arange(len(qp.d)) >= cones.linear
        is_linked = (qp.q == 0) & (qp.P.diagonal() == 0) & (largest_term(qp.columns, 1.0 * ~in_cones) == 0)
        is_loose = cones.largest(self.y) == 0
        is_linked &= largest_term(qp.columns, 1.0 * ~is_loose) > 0
        room = over(1.0, largest_term(qp.columns, 1.0 * is_loose))
        slopes = np.abs(self.residual) + np.finfo(float).eps * self.sizes
        return largest((slopes[: len(self.x)] * room)[is_linked & (room < np.inf)])

    @property
    def is_certified(self) -> bool:
        limit = tolerance(self.frame.qp)
        return self.mismatch <= limit and max(self.gap, self.hidden_descent) <= _GAP_PER_RESIDUAL * limit

    def moved(self, move: np.ndarray, length: float = 1.0) -> "Iterate":
        """By a move of (x, y). The slack takes up what the rows lack."""
        qp = self.frame.qp
        (dx, dy) = np.split(move, [len(self.x)])
        lacking = self.residual[len(self.x) :]
        ds = np.where(qp.is_inequality, -lacking - qp.C @ dx, 0.0)
        return Iterate.at(self.frame, self.x + length * dx, self.v + length * (ds - dy / self.frame.y))


def _to_next_cone(point: Iterate) -> Iterate:
    """Down a slope that nothing binding opposes, to just past the first cone that does.

    An interior point leaves a variable with a tiny cost short of its cone, and no Newton step then moves it.
    """
    equations = point.frame.equations
    move = Jacobian(point.frame, point.v).drift(-point.residual)
    short = 0.0
    long = 1.0
    for _ in range(_HALVINGS):
        middle = (short + long) / 2
        if largest(point.moved(move, middle).residual / equations) <= _FLAT_GROWTH * largest(
            point.residual / equations
        ):
            short = middle
        else:
            long = middle
    return point.moved(move, long)


def _steps(point: Iterate) -> Iterate:
    """Whole steps, since one that changes the active cones often raises the residual first. Returns the best."""
    frame = point.frame
    best = point
    failures = 0
    for _ in range(_NEWTON_STEPS):
        is_well_certified = best.mismatch < 1e-3 * tolerance(frame.qp)
        if best.mismatch < _ROUNDING or failures >= (1 if is_well_certified else _MOST_FAILURES):
            break
        move = Jacobian(frame, point.v).solve(-point.residual)
        length = min(1.0, _LONGEST_STEP * max(1.0, largest(point.v)) / (largest(move / frame.unknowns) or 1.0))
        point = point.moved(move, length)
        if point.mismatch == np.inf:
            break
        failures = 0 if point.mismatch < _PROGRESS * best.mismatch else failures + 1
        best = min(best, point, key=lambda one: one.mismatch)
    return best


def refined(start: Iterate) -> Iterate:
    """The best point that Newton's method finds."""
    best = start
    try:
        best = _steps(start)
        if not best.is_certified:
            best = min(best, _steps(_to_next_cone(best)), key=lambda one: one.mismatch)
    except (OracleError, np.linalg.LinAlgError):  # a point that is not finite cannot be factorised
        pass
    return best
