"""Newton systems: a Riccati sweep, which costs the cube of the face's width, or else conjugate gradients."""

import numpy as np

from ..job import LONGEST_FOR_PATHS
from ..runtime.simd import inlined, kernel, padded
from ..workspace import Work
from . import cg, riccati, tridiagonal

_MOST_STEPS = 20_000.0
_FEWEST_STEPS_A_DIGIT = 4.0


@inlined
def _allowance(work: Work) -> float:
    """How many steps of conjugate gradients cost as much as a sweep; infinite if its blocks do not fit.

    Costs count multiplications, with the memory traffic beside them as measured.
    """
    h, width, factors, sweep, entries = work.horizon, padded(work.n), work.factors, 0.0, 0
    for k in range(1, h + 1):
        block = work.size[k] * padded(work.size[k])
        sweep, entries = sweep + block * (1.3 * work.size[k] + 20.0 + 3 * max(factors, 0)), entries + block
    if entries > work.blocks.size:
        return np.inf
    product = 2 * padded(factors) if factors >= 0 else work.n * (1 if len(work.risk) == 1 else 4)
    return (sweep - h * h * (2.0 * width + 1.3 * h)) / (h * (width * (product + 60.0) + 4 * h))


@kernel
def _prepare(work: Work, digits: float) -> None:
    """Factorise for the present face and model, in the way that should give this many digits soonest."""
    work.allowance = _allowance(work) if work.horizon <= LONGEST_FOR_PATHS and work.n > 16 else 0.0
    work.by_paths = work.allowance == np.inf or work.allowance > digits * max(work.needed, _FEWEST_STEPS_A_DIGIT)
    work.needed *= 0.9  # so that they are tried again in time
    if work.by_paths:
        tridiagonal.factor(work)
    else:
        riccati.factor(work)


@kernel
def _solve(work: Work, pull: np.ndarray, sign: float, step: np.ndarray, tol: float, checked: bool) -> tuple[int, float]:
    """Minimise step'G step / 2 - sign * pull'step. A sweep is taken as exact, unless it is to be `checked`."""
    steps = 0
    if work.by_paths:
        steps, residual = cg.solve(work, pull, sign, step, tol, min(2.0 * work.allowance, _MOST_STEPS))
        work.needed = steps / max(-np.log10(max(residual, tol)), 0.5)
        if residual <= (tol if checked else max(tol, 0.03)) or work.allowance == np.inf:
            return steps, residual
        work.by_paths = False
        riccati.factor(work)
    if checked:
        more, residual = cg.solve(work, pull, sign, step, tol, _MOST_STEPS)
        return steps + more, residual
    riccati.solve(work, pull, sign, step)
    return steps + 1, 0.0


@kernel
def newton(
    work: Work, pull: np.ndarray, sign: float, step: np.ndarray, tol: float, fresh: float, checked: bool
) -> tuple[int, float]:
    """As `_solve`. For a new system, `fresh` is the number of digits that will be asked of it in all; else zero."""
    if fresh > 0.0:
        _prepare(work, fresh)
    return _solve(work, pull, sign, step, tol, checked)
