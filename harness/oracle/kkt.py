"""Sparse saddle-point systems that may be singular, solved in a problem's own units."""

import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix
from .factorise import factorise
from .qp import SHIFT, largest, largest_term
from .scales import Scales

_STALLED = 0.99  # refinement that leaves this share of the residual has stopped helping
_FEW_DIGITS = 1e-6
_INVERSE_ITERATIONS = 24
_NO_NULL_SPACE = 1e-12
_ZERO_PRODUCT = 1e-9  # of a row's largest entry, times a null vector's
_ZERO_PER_SHIFT = 30.0  # the same, for a shift that covers the data's own rounding


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """Scaling by these rounds nothing."""
    return np.ldexp(1.0, np.frexp(values)[1] - 1)


class NullVector(NamedTuple):
    """The shift hides slight curvature as it hides none, so each part is checked against the matrices themselves."""

    vector: np.ndarray
    moves_variables: bool  # whether P and C are zero on its variables
    moves_multipliers: bool  # whether C' and the softness are zero on its multipliers


class Saddle:
    """[[P, C'], [C, -diag(softness)]], with each equation and each unknown divided by its scale.

    It is factorised with the first of `shifts` added to the top and the second taken from the bottom, which makes
    it invertible. Refinement removes their effect wherever a solution exists, and leaves the starting point alone
    along the directions in which the solution is not unique.
    """

    def __init__(
        self, P: Matrix, C: Matrix, softness: np.ndarray | float, scales: Scales, shifts: tuple[float, float]
    ) -> None:
        self.n = P.shape[0]
        m = C.shape[0]
        self.unknowns = _power_of_two(np.append(scales.x, scales.y))
        self.equations = _power_of_two(np.append(scales.slope, scales.row))
        whole = sparse.bmat([[P, C.T], [C, sparse.diags(-softness * np.ones(m), shape=(m, m))]], "csr")
        self.matrix: Matrix = sparse.diags(1 / self.equations) @ whole @ sparse.diags(self.unknowns)
        self.shift = np.repeat([shifts[0], -shifts[1]], [self.n, m])
        self.substitute = factorise(self.matrix + sparse.diags(self.shift)).solve

    def adjoint(self) -> "Saddle":
        """The same symmetric system, in the units of a gradient."""
        other = copy.copy(self)
        other.unknowns = 1 / self.equations
        other.equations = 1 / self.unknowns
        other.matrix = self.matrix.T
        other._extended = self._extended.T
        other._magnitudes = self._magnitudes.T
        other.substitute = partial(self.substitute, trans="T")
        return other

    @cached_property
    def _extended(self) -> Matrix:
        return self.matrix.astype(np.longdouble)

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    def residual(self, right: np.ndarray, point: np.ndarray) -> np.ndarray:
        """In extended precision, where the processor has it."""
        return (right / self.equations - self._extended @ (point / self.unknowns)).astype(float) * self.equations

    def sizes(self, right: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The sum of the magnitudes of each equation's terms."""
        return np.abs(right) + (self._magnitudes @ np.abs(point / self.unknowns)) * self.equations

    def mismatch(self, right: np.ndarray, point: np.ndarray) -> float:
        """The worst residual, over its equation's scale or its terms."""
        return largest(self.residual(right, point) / np.maximum(self.equations, self.sizes(right, point)))

    def solve(self, right: np.ndarray, steps: int, start: np.ndarray | None = None, enough: float = 0.0) -> np.ndarray:
        """Refine until the residual stops falling or is this share of the right side, for at most `steps`."""
        goal = enough * np.linalg.norm(right / self.equations)
        point = np.zeros(len(right)) if start is None else start
        previous = np.inf
        for _ in range(steps):
            residual = self.residual(right, point) / self.equations
            size = float(np.linalg.norm(residual))
            if not goal < size < _STALLED * previous:
                break
            point = point + self.substitute(residual) * self.unknowns
            previous = size
        return point

    def response_to_noise(self, right: np.ndarray) -> np.ndarray:
        """A few digits of the solution for a right side that need not be consistent."""
        move = self.solve(right, 50, enough=_FEW_DIGITS)
        return self.solve(-self.residual(0 * move, move), 50, enough=_FEW_DIGITS)

    def without_drift(self, move: np.ndarray) -> np.ndarray:
        """Less its part in the null space, along which refinement drifts if dependent equations disagree."""
        return self.solve(-self.residual(0 * move, move), 50)

    def error(self, right: np.ndarray, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """How a solution moves under its own residual, and under a random rounding of every term of every equation."""
        rounding = np.finfo(float).eps * self.sizes(right, point) * rng.standard_normal(len(right))
        return self.response_to_noise(self.residual(right, point) + rounding)

    def _annihilates(self, part: slice, vector: np.ndarray) -> bool:
        """Whether each equation's entries in these columns are zero on the vector, whatever its other entries are."""
        block: Matrix = sparse.csr_matrix(self.matrix)[:, part]
        share = _ZERO_PER_SHIFT * self.shift[0] if self.shift[0] > SHIFT else _ZERO_PRODUCT
        allowed = share * largest(vector) * largest_term(block, np.ones(block.shape[1]))
        return bool((np.abs(block @ vector[part]) <= allowed).all())

    def null_vector(self, rng: np.random.Generator) -> NullVector:
        """A random vector of the null space, or nearly zero if there is none. It comes from inverse iteration."""
        vector = rng.standard_normal(len(self.shift))
        for _ in range(_INVERSE_ITERATIONS):
            vector = self.substitute(self.shift * vector)
            if largest(vector) < _NO_NULL_SPACE:
                break
        checks = (self._annihilates(part, vector) for part in (slice(self.n), slice(self.n, None)))
        return NullVector(vector * self.unknowns, *checks)
