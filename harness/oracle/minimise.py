"""Finds a minimiser of a QP, and certifies it in the QP's own units.

An interior-point method ends in the relative interior of the optimal set, so its last iterates tell the strictly
active rows from the others. A solve on those rows then removes the barrier's error.
"""

from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .central_path import central_path
from .certificate import CERTIFIED, NoSolutionError, OracleError
from .interior import interior_point
from .kkt import Saddle
from .product import Product
from .qp import SHIFT, Point, Qp, largest
from .scales import Scales, are_free, at_solution, before_solving, beyond_noise, grown, noise_of_free
from .units import Units

_NOISE = 1e-14  # a value under this share of its unit is zero
_ROUNDING = 1e-15
_SHIFT_FOR_DEPENDENT_ROWS = 1e-15
_SHIFT_AGAINST_DRIFT = 1e-6  # a solve drifts along a null space by the rounding over the shift
_NEARLY_SOLVED = 1e-5  # with a larger residual the face is wrong, and its signs and units tell nothing
_AGREEING_DECADES = 1.5
_MOST_BLOCKINGS = 20
_MOST_CORRECTIONS = 5
_MOST_RESCALINGS = 3
_MOST_LATE_ITERATES = 25
_MOST_GROWTHS = 6
_FLOAT32_SHIFT_FACTOR = 1e4
_WORTH_A_QUICK_START = 500  # entries
_CLARABEL_ACCURACY = 1e-12
_CLARABEL_STEPS = 50
_CLEARLY_OVER = 100  # times the tolerance


class _Guess(Enum):
    """Of the units."""

    BEFORE_SOLVING = auto()
    FROM_THE_LAST_ITERATE = auto()
    TIMID = auto()
    AS_WRITTEN = auto()


# The guess, the regularisation, and how many units away a row may be and still count.
_ATTEMPTS = (
    (_Guess.BEFORE_SOLVING, 1e-10, 1e6),
    (_Guess.FROM_THE_LAST_ITERATE, 1e-10, 1e6),
    (_Guess.AS_WRITTEN, 1e-10, 1e6),
    (_Guess.BEFORE_SOLVING, 1e-13, 1e12),
    (_Guess.TIMID, 1e-13, 1e6),
    (_Guess.BEFORE_SOLVING, 1e-8, 1e12),
)


class QpSolution(NamedTuple):
    point: Point
    scales: Scales
    face: Saddle  # the optimality conditions on the active rows
    right: np.ndarray  # their right side
    residual: float
    nearest: np.ndarray  # a minimiser of small norm, which differs from `point.x` only if there are many
    free_noise: np.ndarray  # what drift may have left in each free variable of `nearest`


def tolerance(qp: Qp) -> float:
    """The largest residual that is certified."""
    return max(CERTIFIED, 16 * qp.precision)


def face_of(qp: Qp, rows: np.ndarray, scales: Scales, row_shift: float = SHIFT) -> Saddle:
    """The optimality conditions on these rows."""
    shifts = (qp.least_shift, row_shift if qp.least_shift == SHIFT else qp.least_shift)
    return Saddle(qp.P, qp.C[rows], 0.0, scales.of_rows(rows), shifts)


def solve_on_face(qp: Qp, face: Saddle, right: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution nearest to `start`, and the right side that it is held to.

    Rounding to float32 leaves dependent equations inconsistent, so there the right side loses what cannot be met.
    """
    solved = face.solve(right, 50, start)
    if qp.is_single:
        for _ in range(3):
            if _ROUNDING < face.mismatch(right, solved) < tolerance(qp):
                right = right - face.residual(right, solved)
                solved = face.solve(right, 50, start)
    steady = start + face.without_drift(solved - start)
    if face.mismatch(right, steady) <= max(2 * face.mismatch(right, solved), _ROUNDING):
        return steady, right
    return solved, right


def _as_point(solved: np.ndarray, face: Saddle, active: np.ndarray) -> Point:
    solved = np.where(np.abs(solved) < _NOISE * face.unknowns, 0.0, solved)
    y = np.zeros(len(active))
    y[active] = solved[face.n :]
    return Point(solved[: face.n], y, active)


def _feasible_towards(qp: Qp, inside: Point, x: np.ndarray) -> np.ndarray:
    """x, or the point on the way from it to `inside` that meets every row."""
    excess = qp.C @ x - qp.d
    room = np.maximum(qp.d - qp.C @ inside.x, 0.0)
    broken = ~inside.active & (excess > 0)
    return x + (excess[broken] / (excess + room)[broken]).max(initial=0.0) * (inside.x - x)


class _OnFace(NamedTuple):
    residual: float
    face: Saddle
    solved: np.ndarray
    right: np.ndarray


def _towards_least_norm(
    qp: Qp, active: np.ndarray, scales: Scales, right: np.ndarray, earlier: QpSolution | None
) -> np.ndarray:
    """Where to start the solve for a minimiser of small norm, if there are many.

    One found `earlier` on these rows is kept. In smaller units the least norm would be smaller again, without end.
    """
    if earlier is not None:
        return np.where(beyond_noise(earlier.nearest, earlier.free_noise) > 0, earlier.nearest, 0.0)
    shift = max(qp.least_shift, _SHIFT_AGAINST_DRIFT)
    damped = Saddle(qp.P, qp.C[active], 0.0, scales.of_rows(active), (shift, shift))
    return damped.solve(right, 50)[: damped.n]


def _on_rows(qp: Qp, near: Point, scales: Scales, earlier: QpSolution | None) -> QpSolution:
    """The solution with `near`'s active rows as equalities, and the units that it gives."""
    active = near.active
    given = np.append(-qp.q, qp.d[active])

    def with_shift(shift: float) -> _OnFace:
        face = face_of(qp, active, scales, shift)
        solved, right = solve_on_face(qp, face, given, np.append(near.x, near.y[active]))
        return _OnFace(face.mismatch(right, solved), face, solved, right)

    found = with_shift(SHIFT)
    if _NOISE < found.residual < 1e-6 and not qp.has_rounded_matrices:
        sharper = with_shift(_SHIFT_FOR_DEPENDENT_ROWS)
        if sharper.residual < 0.01 * found.residual:
            found = sharper
    residual, face, solved, right = found
    point = _as_point(solved, face, active)
    if not residual < _NEARLY_SOLVED:
        return QpSolution(point, scales, face, right, residual, point.x, 0 * point.x)

    multipliers = solved[face.n :]
    null_vector = face.null_vector(np.random.default_rng(0)).vector
    is_free = are_free(null_vector[: face.n], scales.x)
    start = _towards_least_norm(qp, active, scales, given, earlier) if is_free.any() else 0 * near.x
    of_least_norm, _ = solve_on_face(qp, face, given, np.append(start, multipliers))
    least = _as_point(of_least_norm, face, active)
    nearest = _feasible_towards(qp, point, least.x)
    rng = np.random.default_rng(0)
    errors = [face.error(right, np.append(nearest, multipliers), rng)[: face.n] for _ in range(2)]
    free_noise = noise_of_free(is_free, nearest / scales.x) * scales.x
    noise = np.max([*np.abs(errors), 1e-16 * np.abs(point.x - least.x), free_noise], axis=0)
    own_scales = at_solution(qp, nearest, active, noise, scales)
    return QpSolution(point, own_scales, face, right, residual, nearest, free_noise)


def _agree(old: Scales, new: Scales) -> bool:
    return all(largest(np.log10(before / after)) < _AGREEING_DECADES for before, after in zip(old, new, strict=True))


def _blocked(qp: Qp, solution: QpSolution) -> Point | None:
    """Where the objective still falls along a flat direction of the face: the first row met on the way, made active."""
    point = solution.point
    face = solution.face
    residual = face.residual(solution.right, np.append(point.x, point.y[point.active])) / face.equations
    if largest(residual[face.n :]) > 1e-3 * largest(residual):
        return None
    direction = (face.substitute(face.shift * face.substitute(residual)) * face.unknowns)[: face.n]
    rates = (qp.C @ direction) / solution.scales.row
    approaching = np.flatnonzero(~point.active & (rates > 1e-9 * largest(direction / solution.scales.x)))
    lengths = ((qp.d - qp.C @ point.x) / solution.scales.row)[approaching].clip(min=0) / rates[approaching]
    if not len(lengths):
        return None
    met = np.isin(np.arange(len(qp.d)), approaching[lengths <= lengths.min() * (1 + 1e-6)])
    return Point(point.x + lengths.min() * direction, point.y, point.active | met)


def _residual_in_its_own_units(qp: Qp, solution: QpSolution) -> float:
    """One that is small in other units proves nothing."""
    x, y, active = solution.point
    return face_of(qp, active, solution.scales).mismatch(np.append(-qp.q, qp.d[active]), np.append(x, y[active]))


def _polish(qp: Qp, near: Point, scales: Scales) -> QpSolution:
    """Solve on the active rows, correct them by their signs, and take new units from the answer, until all stand."""
    corrections = rescalings = blockings = 0
    earlier = None
    while True:
        solution = _on_rows(qp, near, scales, earlier)
        earlier = None
        point = solution.point
        is_rescaled = not _agree(scales, solution.scales)
        scales = solution.scales
        signs = np.where(point.active, point.y / scales.y, (qp.d - qp.C @ point.x) / scales.row) * qp.is_inequality
        wrong = signs < -tolerance(qp) / _CLEARLY_OVER - qp.precision
        may_be_blocked = solution.residual > tolerance(qp) and blockings < _MOST_BLOCKINGS
        blocked = _blocked(qp, solution) if may_be_blocked else None
        if blocked is not None:
            near = blocked
            blockings += 1
        elif solution.residual < _NEARLY_SOLVED and wrong.any() and corrections < _MOST_CORRECTIONS:
            near = Point(point.x, np.where(wrong, 0.0, point.y), point.active ^ wrong)
            corrections += 1
        elif is_rescaled and rescalings < _MOST_RESCALINGS and not wrong.any():
            near = point
            earlier = solution
            rescalings += 1
        else:
            residual = max(solution.residual, -signs.min(initial=0.0))
            if is_rescaled and residual <= tolerance(qp):
                residual = max(residual, _residual_in_its_own_units(qp, solution))
            return solution._replace(residual=residual)


def _attempt(qp: Qp, scales: Scales, shift: float, reach: float) -> tuple[QpSolution | None, Point | None]:
    """The best solution that one run of the interior-point method leads to, and that run's last iterate."""
    best = None
    last = None
    tried = []
    for last, is_late in central_path(qp, scales, shift, reach):
        if not is_late:
            continue
        if sum(np.array_equal(last.active, active) for active in tried) < 2:
            solution = _polish(qp, last, scales)
            if best is None or solution.residual < best.residual:
                best = solution
        tried.append(last.active)
        if len(tried) == _MOST_LATE_ITERATES or (best is not None and best.residual <= tolerance(qp)):
            break
    return best, last


def _from_clarabel(qp: Qp, scales: Scales) -> QpSolution | None:
    """Several times quicker than our own path. It is taken only if no row is near to changing sides."""
    cones = Product(qp.equalities, len(qp.d), ())
    units = Units(scales.x, scales.row, largest(scales.x * scales.slope))
    start = interior_point(units.applied(qp, cones), cones, _CLARABEL_ACCURACY, max_iter=_CLARABEL_STEPS)
    if start.fault or not np.isfinite(np.concatenate(start[:3])).all():
        return None
    active = ~qp.is_inequality | (start.y > start.s)
    solution = _polish(qp, Point(start.x * units.x, start.y * active * units.objective / units.row, active), scales)
    point = solution.point
    margins = np.maximum((qp.d - qp.C @ point.x) / solution.scales.row, point.y / solution.scales.y)
    is_clear = (margins[qp.is_inequality] > _CLEARLY_OVER * qp.weak).all()
    return solution if is_clear and solution.residual <= tolerance(qp) else None


def minimise(qp: Qp) -> QpSolution:
    """Raises OracleError unless the KKT residuals certify an answer. Each attempt guesses the units in another way."""
    guess = before_solving(qp)
    quick = _from_clarabel(qp, guess) if qp.P.nnz + qp.C.nnz > _WORTH_A_QUICK_START else None
    if quick is not None:
        return quick
    residual = np.inf
    last = None
    for way, shift, reach in _ATTEMPTS:
        scales = guess
        if way is _Guess.TIMID:
            scales = before_solving(qp, timid=True)
        elif way is _Guess.AS_WRITTEN:
            scales = before_solving(qp, as_written=True)
        elif way is _Guess.FROM_THE_LAST_ITERATE and last is not None:
            scales = at_solution(qp, last.x, last.active, 1e-16 * guess.x, guess)
        if qp.has_rounded_matrices:
            shift *= _FLOAT32_SHIFT_FACTOR
        for _ in range(_MOST_GROWTHS):
            best, last = _attempt(qp, scales, shift, reach)
            if best is not None:
                if best.residual <= tolerance(qp):
                    return best
                residual = min(residual, best.residual)
            if last is None or largest(last.x / scales.x) < reach / 10:
                break
            scales = grown(qp, scales, last.x)
    raise OracleError(f"its KKT residual is {residual:.2g}, above {tolerance(qp):g}")


def diagnose(qp: Qp) -> str | None:
    """Whether the QP is infeasible or unbounded, from two QPs that are neither. Both are in the QP's own units."""
    scales = before_solving(qp)
    n = len(qp.q)
    m = len(qp.d)
    to_x = sparse.diags(scales.x)
    C = sparse.csr_matrix(sparse.diags(1 / scales.row) @ qp.C @ to_x)
    d = qp.d / scales.row
    # The least squared violation of the rows.
    weights = sparse.diags(np.repeat([0.0, 1.0], [n, m])).tocsr()
    elastic = sparse.hstack([C, -sparse.eye(m)], "csr")
    weights.eliminate_zeros()
    violations = minimise(Qp(weights, np.zeros(n + m), elastic, d, qp.equalities)).point.x[n:]
    if largest(violations) > _CLEARLY_OVER * tolerance(qp):
        return "the QP is infeasible"
    # The steepest direction that stays feasible for ever, and meets no curvature.
    rows = sparse.vstack([sparse.diags(1 / scales.slope) @ qp.P @ to_x, C], "csr")
    rays = Qp(sparse.eye(n, format="csr"), qp.q / scales.slope, rows, np.zeros(n + m), n + qp.equalities)
    return "the QP is unbounded" if largest(minimise(rays).point.x) > _CLEARLY_OVER * tolerance(qp) else None


def certified(qp: Qp) -> QpSolution:
    """As `minimise`, but the error says so if the QP has no solution."""
    try:
        return minimise(qp)
    except OracleError as error:
        reason = None
        with suppress(OracleError):
            reason = diagnose(qp)
        raise NoSolutionError(reason) if reason else error from None
