"""Checks a solver's proof that an instance has no solution. Such a proof is a ray, and its length means nothing."""

import numpy as np

from ...problems.cones import SECOND_ORDER, SEMIDEFINITE, Cone, triangle
from ...problems.standard import Instance, Matrix, Structure
from ..interface.errors import SolveStatus
from ..outside.pool import Answer

_CANCELLED = 1e-6  # the share of its terms that a sum may keep and count as zero
_ROUNDING = 1e-12


def _widths(matrix: Matrix) -> np.ndarray:
    """The sum of each row's magnitudes."""
    return abs(matrix) @ np.ones(matrix.shape[1])


def _is_inside(cone: Cone, s: np.ndarray, margin: float) -> bool:
    """Whether s would be in the cone, if each entry might move by the margin."""
    if cone.kind == SECOND_ORDER:
        return bool(np.linalg.norm(s[1:]) <= s[0] + margin)
    if cone.kind == SEMIDEFINITE:
        rows, columns, factors = triangle(cone.order)
        matrix = np.zeros((cone.order, cone.order))
        matrix[rows, columns] = s / factors
        return bool(np.linalg.eigvalsh(matrix, "U")[0] >= -margin)
    if cone.exponent:
        x, y = s[:2] + margin
        return bool(min(x, y) >= 0 and x**cone.exponent * y ** (1 - cone.exponent) >= abs(s[2]) - margin)
    height, top = s[1:] + margin
    if min(height, top) <= 0:
        return bool(min(height, top) == 0 and s[0] <= margin)
    return bool(s[0] - margin <= height * np.log(top / height))


def _proves_infeasible(structure: Structure, instance: Instance, answer: Answer) -> bool:
    """Multipliers in the dual cones with C'y = 0 and d'y < 0. An interior-point solver keeps them in those cones."""
    y = np.append(answer.y, answer.z)
    C = structure.constraints.csr(np.append(instance.A, instance.G))
    d = np.append(instance.b, instance.h)
    shortfall = -float(d @ y)
    if not shortfall > _ROUNDING * float(abs(d) @ abs(y)):
        return False
    left = abs(C.T @ y)
    cancels = (left <= _CANCELLED * _widths(C.T) * abs(y).max()).all()
    return bool(cancels or left.max() <= _CANCELLED * shortfall)


def _proves_unbounded(structure: Structure, instance: Instance, x: np.ndarray) -> bool:
    """A direction with Px = 0 and q'x < 0, along which no constraint is ever broken, however far its limit."""
    if not -instance.q @ x > _ROUNDING * (abs(instance.q) @ abs(x)):
        return False
    share = _CANCELLED * abs(x).max()
    for matrix in (structure.P.csr(instance.P), structure.A.csr(instance.A)):
        if (abs(matrix @ x) > share * _widths(matrix)).any():
            return False
    G = structure.G.csr(instance.G)
    slack = -(G @ x)
    margins = share * _widths(G)
    first = structure.linear_rows
    if (slack[:first] < -margins[:first]).any():
        return False
    for cone in structure.blocks:
        rows = slice(first, first + cone.rows)
        if not _is_inside(cone, slack[rows], margins[rows].sum()):
            return False
        first += cone.rows
    return True


def proves_no_solution(structure: Structure, instance: Instance, answer: Answer) -> bool:
    if answer.status == SolveStatus.INFEASIBLE:
        return _proves_infeasible(structure, instance, answer)
    if answer.status == SolveStatus.UNBOUNDED:
        return _proves_unbounded(structure, instance, answer.x)
    return False
