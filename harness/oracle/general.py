"""The certified solution of one sparse QP, its sensitivities, and which of those exist.

An interior-point method ends in the relative interior of the optimal set, so its last iterate tells the
strictly active rows from the weakly active and the slack ones. A solve on the active rows then removes the
barrier's error. Everything is measured after the rows, columns and objective are scaled to about one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.standard import PARTS, Instance, Matrix, Structure
from .certificate import CERTIFIED, WEAK, OracleError
from .kkt import Saddle, largest

_SHIFT = 1e-10


@dataclass(frozen=True)
class Solved:
    x: np.ndarray
    gradients: dict[str, np.ndarray]  # of cotangent'x, for the parts that have one
    missing: str  # why the others have none
    unique: bool
    residual: float
    margin: float  # of strict complementarity: the smallest max(slack, multiplier)
    active: int


class _Point(NamedTuple):
    x: np.ndarray
    dual: np.ndarray  # of the equalities, then the inequalities
    active: np.ndarray  # rows taken as equalities


class _Scaled:
    """The rows are C x = d for the first `equalities`, and C x <= d after. x is in units of `columns`."""

    def __init__(self, P: Matrix, q: np.ndarray, C: Matrix, d: np.ndarray, equalities: int) -> None:
        n, scale = len(q), np.ones(len(q) + len(d))
        whole: Matrix = abs(
            sparse.bmat([[P / (largest(P.data) or 1.0), C.T], [C, sparse.csr_matrix((len(d),) * 2)]], "csr")
        )
        for _ in range(12):  # Ruiz's equilibration
            sizes = (whole @ sparse.diags(scale)).max(axis=1).toarray().ravel() * scale
            scale /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self.columns, self.rows, self.equalities = scale[:n], scale[n:], equalities
        stretch = sparse.diags(self.columns)
        P, q = stretch @ P @ stretch, self.columns * q
        self.cost = 1 / (max(largest(P.data), largest(q)) or 1.0)
        self.P, self.q = self.cost * P, self.cost * q
        self.C, self.d = sparse.csr_matrix(sparse.diags(self.rows) @ C @ stretch), self.rows * d
        self.loose = np.arange(len(d)) >= equalities

    def measures(self, x: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrangian's slopes and the rows' slacks, each over the size of its own terms or 1."""
        slopes = (self.P @ x + self.q + self.C.T @ dual) / self.slope_sizes(x, dual)
        return slopes, (self.d - self.C @ x) / (1 + abs(self.C) @ np.abs(x))

    def slope_sizes(self, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        return 1 + abs(self.P) @ np.abs(x) + abs(self.C.T) @ np.abs(dual)

    def residual(self, point: _Point) -> float:
        slopes, slack = self.measures(point.x, point.dual)
        signs = np.minimum(np.minimum(slack, point.dual), 0)[self.loose]
        return float(np.max([largest(slopes), largest(slack[point.active]), largest(signs)]))

    def face(self, active: np.ndarray, shift: float = _SHIFT) -> Saddle:
        return Saddle(self.P, self.C[active], 0.0, shift)


def _room(values: np.ndarray, changes: np.ndarray) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)), 1e-9)


def _central_path(qp: _Scaled, shift: float) -> Iterator[_Point]:
    """Mehrotra's method. Yields its late iterates, each with the rows whose slack is vanishing."""
    n, loose = len(qp.q), qp.loose
    start = Saddle(qp.P, qp.C, 1.0 * loose, 1e-6).solve(np.append(-qp.q, qp.d), 1)
    x, dual = start[:n], start[n:]
    slack = np.abs(dual[loose]) + 1 + np.abs(dual[loose]).sum() / max(loose.sum(), 1)
    dual[loose] = slack
    for _ in range(150):
        z, softness, gaps = dual[loose], np.zeros(len(dual)), qp.d - qp.C @ x
        softness[loose], mu = slack / z, float(slack @ z) / max(len(z), 1)
        system, slopes = Saddle(qp.P, qp.C, softness, shift), qp.P @ x + qp.q + qp.C.T @ dual
        goal, step, ds, length = np.zeros(len(z)), start, z, 0.0
        for predicting in (True, False):
            right = gaps.copy()
            right[loose] -= goal / z
            step = system.solve(np.append(-slopes, right), 3)
            dz = step[n:][loose]
            ds = goal / z - slack - softness[loose] * dz
            length = min(1.0, 0.99 * _room(slack, ds), 0.99 * _room(z, dz))
            if predicting and mu > 0:
                reached = float((slack + length * ds) @ (z + length * dz)) / len(z)
                goal = max((reached / mu) ** 3, 1e-3) * mu - ds * dz * (length > 0.1)
        x, dual, slack = x + length * step[:n], dual + length * step[n:], slack + length * ds
        if not np.isfinite(step).all() or max(largest(x), largest(dual)) > 1e15 or 0 < mu < 1e-40:
            return
        if mu < 1e-11:
            active = ~loose
            active[loose] = dual[loose] > slack
            yield _Point(x, dual, active)


def _polish(qp: _Scaled, near: _Point) -> _Point:
    """Solve with the active rows as equalities, from a nearby point, and correct the rows by their signs."""
    point, active = near, near.active
    for _ in range(4):
        solved = qp.face(active).solve(np.append(-qp.q, qp.d[active]), 20, np.append(near.x, near.dual[active]))
        dual = np.zeros(len(active))
        dual[active] = solved[len(qp.q) :]
        point = _Point(solved[: len(qp.q)], dual, active)
        if qp.residual(point) <= CERTIFIED / 100:
            break
        active = ~qp.loose | np.where(active, dual >= 0, qp.measures(point.x, dual)[1] < -CERTIFIED / 100)
        if np.array_equal(active, point.active):
            break
    return point


def _minimise(qp: _Scaled) -> _Point:
    best = np.inf
    for shift in (1e-10, 1e-13, 1e-8):
        for _, near in zip(range(25), _central_path(qp, shift), strict=False):
            point = _polish(qp, near)
            if (residual := qp.residual(point)) <= CERTIFIED:
                return point
            best = min(best, residual)
    raise OracleError(f"its KKT residual is {best:.2g}, above {CERTIFIED:g}")


def _diagnose(qp: _Scaled) -> str | None:
    """Whether the QP is infeasible or unbounded, from two QPs that are neither."""
    n, m = len(qp.q), len(qp.d)
    # The least squared violation of the rows.
    weights = sparse.diags(np.repeat([0.0, 1.0], [n, m])).tocsr()
    elastic = _Scaled(weights, np.zeros(n + m), sparse.hstack([qp.C, -sparse.eye(m)]), qp.d, qp.equalities)
    if m and largest((_minimise(elastic).x * elastic.columns)[n:]) > 1e-8:
        return "the QP is infeasible"
    # The steepest direction that stays feasible for ever, and meets no curvature.
    rays = _Scaled(sparse.eye(n).tocsr(), qp.q, sparse.vstack([qp.P, qp.C]), np.zeros(n + m), n + qp.equalities)
    return "the QP is unbounded" if largest(_minimise(rays).x * rays.columns) > 1e-8 else None


def _adjoint(qp: _Scaled, active: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """u and w from P u + C'w = rhs and C u = 0 on the active rows, and the residual."""
    right, size = np.append(rhs, np.zeros(active.sum())), largest(rhs) or 1.0
    solved, residual = right, np.inf
    for shift in (_SHIFT, 1e-13):
        face = qp.face(active, shift)
        solved = face.solve(right, 50)
        if (
            residual := largest((face.matrix @ solved - right) / (size + abs(face.matrix) @ np.abs(solved)))
        ) <= CERTIFIED:
            break
    w = np.zeros(len(active))
    w[active] = solved[len(rhs) :]
    return solved[: len(rhs)], w, residual


def solve_qp(structure: Structure, instance: Instance, cotangent: np.ndarray) -> Solved:
    """Raises OracleError, with the reason, unless the KKT residuals certify the answer."""
    n, equalities, rows = structure.variables, len(instance.b), structure.constraints
    matrices = structure.P.csr(instance.P), rows.csr(np.append(instance.A, instance.G))
    qp = _Scaled(matrices[0], instance.q, matrices[1], np.append(instance.b, instance.h), equalities)
    try:
        point = _minimise(qp)
    except OracleError as error:
        raise OracleError(_diagnose(qp) or str(error)) from None
    x, dual, residual = point.x * qp.columns, point.dual * qp.rows / qp.cost, qp.residual(point)
    slack, counts = qp.measures(point.x, point.dual)[1], np.diff(qp.C.indptr) > 0
    margin = float(np.maximum(slack, point.dual)[qp.loose & counts].min(initial=1.0))
    tight = point.active | (slack < WEAK)
    facts = (residual, margin, int((tight & qp.loose).sum()))
    if qp.face(tight, 1e-12).is_singular(slice(0, n)):
        return Solved(x, {}, "no unique minimiser", False, *facts)
    if margin < WEAK:
        return Solved(x, {}, "weak complementarity", True, *facts)
    u, w, mismatch = _adjoint(qp, point.active, cotangent * qp.columns)
    if not mismatch <= CERTIFIED:
        return Solved(x, {}, "too ill-conditioned to certify a gradient", True, *facts)
    u, w = u * qp.columns * qp.cost, w * qp.rows
    i, j = structure.P.rows, structure.P.columns
    gradients = {"P": -(u[i] * x[j] + x[i] * u[j]) / 2, "q": -u}
    facts = (max(residual, mismatch), *facts[1:])
    if Saddle(sparse.eye(n), qp.C[tight], 0.0, 1e-12).is_singular(slice(n, None)):
        return Solved(x, gradients, "dependent active constraints", True, *facts)
    to_A, to_G = np.split(-(dual[rows.rows] * u[rows.columns] + w[rows.rows] * x[rows.columns]), [len(instance.A)])
    gradients |= dict(zip(PARTS[2:], (to_G, w[equalities:], to_A, w[:equalities]), strict=True))
    return Solved(x, gradients, "", True, *facts)
