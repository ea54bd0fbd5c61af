"""A preconditioner for wide faces: the Newton system without its covariances between assets, solved exactly.

What is left is T, one tridiagonal system in time for each asset's path, and the budgets. Their prices solve
a dense H x H system whose matrix is the sum of the assets' T_i^-1.
"""

from typing import Any

import numpy as np

from ..job import LANES
from ..runtime.simd import inlined, kernel, load, maximum, splat, store, total, where
from ..workspace import Work
from .inverse import invert


@kernel
def _factor_paths(work: Work) -> None:
    """T = L D L'. Each pivot is a sum of positive terms, so a stiff trade cancels nothing."""
    c, free, variance, diagonal, line = work.curvature, work.free, work.variance, work.diagonal, work.line
    inverse_pivot, carry, floor = work.inverse_pivot, work.carry, 1e4 * work.damping
    for k in range(1, work.horizon + 1):
        for j in range(0, work.n, LANES):
            # `line` is how firmly the earlier stages hold the weight before this one.
            held = where(load(free, (k - 1, j)), load(line, j) * load(carry, (k - 1, j)), load(c, (k, j)))
            firmness = maximum(load(variance, (min(k, len(variance)) - 1, j)), floor) + load(diagonal, (k, j)) + held
            inverse = load(free, (k, j)) / (firmness + load(c, (k + 1, j)))
            store(line, j, firmness)
            store(inverse_pivot, (k, j), inverse)
            store(carry, (k, j), load(c, (k + 1, j)) * inverse * load(free, (k + 1, j)))


@kernel
def factor(work: Work) -> None:
    _factor_paths(work)
    h, n, budgets, width, carry, column = (
        work.horizon,
        work.n,
        work.budgets,
        work.prices.shape[1],
        work.carry,
        work.line,
    )
    own, inverse_pivot = work.krylov[3], work.inverse_pivot  # the diagonal of T^-1
    for at in range(h * width):
        budgets[at] = 0.0
    for last in range(h, 0, -1):
        entry = splat(0.0)
        for j in range(0, n, LANES):
            onward = load(carry, (last, j))
            value = load(inverse_pivot, (last, j)) + onward * onward * load(own, (last + 1, j))
            store(own, (last, j), value)
            store(column, j, value)
            entry += value
        budgets[(last - 1) * (width + 1)] = largest = total(entry)
        for k in range(last - 1, 0, -1):
            entry = splat(0.0)
            for j in range(0, n, LANES):
                value = maximum(load(column, j) * load(carry, (k, j)), 1e-150)  # subnormal numbers are slow
                store(column, j, value)
                entry += value
            budgets[(k - 1) * width + last - 1] = budgets[(last - 1) * width + k - 1] = total(entry)
            if total(entry) < 1e-18 * largest:
                break
    invert(budgets, 0, h, width, 1e-300, work.panel)


@inlined
def _sweep(work: Work, residual: np.ndarray, swept: np.ndarray) -> Any:
    """Take `prices[1]` off the residual. Then swept = T^-1 residual, with its stage sums in `prices[0]`."""
    n, carry, inverse_pivot, free, prices, norm = (
        work.n,
        work.carry,
        work.inverse_pivot,
        work.free,
        work.prices,
        splat(0.0),
    )
    for k in range(1, work.horizon + 1):
        for j in range(0, n, LANES):
            value = (load(residual, (k, j)) - prices[1, k - 1]) * load(free, (k, j))
            store(residual, (k, j), value)
            store(swept, (k, j), value + load(carry, (k - 1, j)) * load(swept, (k - 1, j)))
    for k in range(work.horizon, 0, -1):
        invested = splat(0.0)
        for j in range(0, n, LANES):
            scaled = load(swept, (k, j)) * load(inverse_pivot, (k, j))
            norm += scaled * load(swept, (k, j))
            value = scaled + load(carry, (k, j)) * load(swept, (k + 1, j))
            store(swept, (k, j), value)
            invested += value
        prices[0, k - 1] = total(invested)
    return total(norm)


@kernel
def apply(work: Work, residual: np.ndarray, swept: np.ndarray, corrections: int) -> float:
    """Take the budgets' prices off `residual`, and leave the move that it asks for in `swept`. Returns the product."""
    prices, budgets, width, norm = work.prices, work.budgets, work.prices.shape[1], 0.0
    for correction in range(corrections + 1):
        for j in range(0, width, LANES):
            price = splat(0.0)
            for k in range(work.horizon if correction else 0):
                price += load(budgets, k * width + j) * prices[0, k]
            store(prices, (1, j), price)
        norm = _sweep(work, residual, swept)
    return norm
