"""The compiled entry points. Each thread takes the next instance from a shared counter."""

import hashlib
from pathlib import Path
from typing import Any

from numba import njit, prange

from . import backward, conjugate, forward, screening
from .lanes import LANES, allocating, padded, take_ticket
from .workspace import Objective, aligned, allocate


@allocating
def _solve_share(counter: Any, objective: Objective, options: Any, inputs: Any, outputs: Any) -> None:
    tol, warm, chained = options
    forecast, covariance, holdings = inputs
    weights, report = outputs
    work = allocate(forecast.shape[1], forecast.shape[2], covariance.shape[1])
    b = take_ticket(counter)
    while b < len(forecast):
        if chained and b > 0:
            for i in range(forecast.shape[2]):  # on entry, the share of each weight that carries over
                holdings[b, i] *= weights[b - 1, 0, i]
        report[b, 0], report[b, 1], report[b, 2] = forward.solve(
            work, objective, tol, forecast[b], covariance[b], holdings[b], warm, weights[b]
        )
        b = take_ticket(counter)


@allocating
def _adjoint_share(counter: Any, objective: Objective, options: Any, inputs: Any, outputs: Any) -> None:
    tol, direct = options
    covariance, holdings, weights, support, cotangent = inputs
    adjoint, report = outputs
    work = allocate(weights.shape[1], weights.shape[2], covariance.shape[1])
    packed = conjugate.allocate(weights.shape[1], weights.shape[2])
    b = take_ticket(counter)
    while b < len(weights):
        damping = backward.prepare(work, objective, covariance[b], holdings[b], weights[b], support[b])
        steps, residual = backward.solve(work, cotangent[b], direct, tol, damping, packed, adjoint[b])
        report[b, 0], report[b, 1], report[b, 2] = steps, residual, residual <= tol
        b = take_ticket(counter)


@allocating
def _screen_share(counter: Any, matrices: Any, symmetric: Any, suspect: Any) -> None:
    n = matrices.shape[1]
    upper = aligned((n + 1) * (padded(n) + LANES)).reshape(n + 1, padded(n) + LANES)
    b = take_ticket(counter)
    while b < len(matrices):
        screening.symmetrise(matrices[b], symmetric[b])
        suspect[b] = not screening.is_definite(symmetric[b], upper)
        b = take_ticket(counter)


def _entry_points(sources: str) -> tuple[Any, Any, Any]:
    # Numba's disk cache watches only this file, but its key covers closure variables. Closing over a
    # digest of all the kernels keeps an edit to any of them from running stale code.

    @njit(parallel=True, cache=True, nogil=True)
    def solve(threads: int, counter: Any, objective: Objective, options: Any, inputs: Any, outputs: Any) -> str:
        for _ in prange(threads):
            _solve_share(counter, objective, options, inputs, outputs)
        return sources

    @njit(parallel=True, cache=True, nogil=True)
    def adjoint(threads: int, counter: Any, objective: Objective, options: Any, inputs: Any, outputs: Any) -> str:
        for _ in prange(threads):
            _adjoint_share(counter, objective, options, inputs, outputs)
        return sources

    @njit(parallel=True, cache=True, nogil=True)
    def screen(threads: int, counter: Any, matrices: Any, symmetric: Any, suspect: Any) -> str:
        for _ in prange(threads):
            _screen_share(counter, matrices, symmetric, suspect)
        return sources

    return solve, adjoint, screen


_HERE = Path(__file__).parent
_SOURCES = b"".join(path.read_bytes() for path in [*sorted(_HERE.glob("*.py")), _HERE.parent / "tolerances.py"])
solve, adjoint, screen = _entry_points(hashlib.sha256(_SOURCES).hexdigest())
