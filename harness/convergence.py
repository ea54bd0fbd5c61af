"""The gradient's error, step by step, under the Neumann series and under conjugate gradients."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch

from ..layers.compiled import engine as compiled
from ..layers.parts import Solution
from ..layers.tensor.adjoint import conjugate_steps
from ..layers.tensor.neumann import partial_sums
from ..problems import ProblemSpec, Windows
from ..problems.portfolio.inputs import Problem
from .accuracy import gradient_errors
from .oracle.portfolio import Reference

STEPS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 300, 500, 1000, 2000)
_MOST_ENTRIES = 30_000


def trace_convergence(spec: ProblemSpec, windows: Windows, reference: Reference) -> dict[str, list[list[float]]]:
    """For each method, pairs of steps and the median error of the forecast's gradient, at the exact solution."""
    count = min(len(reference.weights), max(1, _MOST_ENTRIES // (spec.horizon * spec.n_assets)))
    reference = Reference(*(array[:count] for array in vars(reference).values()))
    arrays = (windows.forecast, windows.covariance[:, None], windows.holdings, windows.cotangent, reference.weights)
    *inputs, cotangent, weights = (torch.from_numpy(array[:count]) for array in arrays)
    problem, solution = Problem(*inputs), Solution(weights, weights > 0)

    def point(steps: float, adjoint: torch.Tensor) -> list[float]:
        return [steps, float(np.median(gradient_errors(spec, reference, cotangent.numpy(), [adjoint])["forecast"]))]

    def sampled(iterates: Iterator[Any]) -> list[list[float]]:
        numbered = zip(range(1, STEPS[-1] + 1), iterates, strict=False)
        return [point(step, state.adjoint) for step, state in numbered if step in STEPS]

    # The compiled solver does not yield its iterates, so it is run to a series of tolerances.
    solves = (compiled.adjoint(spec, 10.0**-power, problem, solution, cotangent, False) for power in range(-1, 12))
    return {
        "neumann": sampled(partial_sums(spec, 0.0, problem, weights, cotangent, None)),
        "jacobi": sampled(conjugate_steps(spec, 1e-14, problem, solution, cotangent)),
        "tridiagonal": [point(float(np.median(cast(Any, info.iterations))), adjoint) for adjoint, info in solves],
    }
