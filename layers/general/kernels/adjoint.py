"""The backward pass: one solve of the Newton system, and the gradients to the six parts from it."""

import numpy as np

from . import newton, system
from .workspace import Workspace, add_multiple, kernel, row_of

_SOLVED, _NO_SLACK = 1e-10, 1e-12


@kernel
def solve(work: Workspace, shift: float, units: np.ndarray, cotangent: np.ndarray) -> None:
    """Leaves (u, w) in `work.move`, in the data's own units."""
    n, objective = work.n, units[work.n + work.m]
    newton.find_multipliers(work)
    for i in range(work.equalities, work.linear):  # among dependent rows, one that binds may have no multiplier
        if 0 <= work.point[n + i] <= _NO_SLACK:
            work.y[i] = _NO_SLACK
    system.assemble(work)
    for k in range(n + work.m):
        work.residual[k] = cotangent[k] * (units[k] if k < n else objective / units[k])
    system.set_right(work, work.residual, 1.0)
    for attempt in range(3):
        system.factorise(work, shift * (1e-4 if attempt == 1 else 1.0))  # less, for a nearly singular system
        if system.refine(work) <= _SOLVED * 1e3**attempt:
            break
        if attempt == 2:  # the solution is not unique: what cannot be met is left out, and the gradient stays finite
            for _ in range(2):
                add_multiple(work.right, -1.0, work.correction[: work.size])
                system.refine(work)
    system.read_move(work)
    for k in range(n + work.m):
        work.move[k] *= units[k] / objective if k < n else 1 / units[k]


@kernel
def _outer(
    target: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    factor: float,
    dual: np.ndarray,
    w: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
) -> None:
    """A multiple of dual u' + w x', on some rows of a pattern."""
    for i in range(len(starts) - 1):
        own, a, b = target[starts[i] - starts[0] : starts[i + 1] - starts[0]], factor * dual[i], factor * w[i]
        if len(own) == len(x):
            for j in range(len(own)):
                own[j] = a * u[j] + b * x[j]
        else:
            for k in range(len(own)):
                own[k] = a * u[columns[starts[i] + k]] + b * x[columns[starts[i] + k]]


@kernel
def write_gradients(work: Workspace, addresses: np.ndarray, b: int, solution: np.ndarray) -> None:
    n, m, split = work.n, work.m, work.equalities
    x, y, u, w = solution[:n], solution[n:], work.move[:n], work.move[n:]
    matrices = (
        (work.P_starts, work.P_columns, -0.5, x, u),
        (work.C_starts[split:], work.C_columns, -1.0, y[split:], w[split:]),
        (work.C_starts[: split + 1], work.C_columns, -1.0, y, w),
    )
    for k, (starts, columns, factor, dual, adjoint) in enumerate(matrices):
        if addresses[2 * k]:
            _outer(row_of(addresses[2 * k], starts[-1] - starts[0], b), starts, columns, factor, dual, adjoint, x, u)
    for k, (start, stop, sign) in enumerate(((0, n, -1.0), (n + split, n + m, 1.0), (n, n + split, 1.0))):
        target = row_of(addresses[2 * k + 1], stop - start, b)
        for i in range(len(target) * (addresses[2 * k + 1] != 0)):
            target[i] = sign * work.move[start + i]
