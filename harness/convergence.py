"""The gradient's error, step by step, under the Neumann series and under conjugate gradients."""

import numpy as np
import torch

from ..layers.inputs import Problem
from ..layers.parts import Solution
from ..layers.tensor.adjoint import conjugate_steps
from ..layers.tensor.neumann import partial_sums
from ..problems import ProblemSpec, Windows
from .accuracy import gradient_errors
from .oracle import Reference

STEPS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 300, 500, 1000, 2000)
_MOST_ENTRIES = 30_000


def trace_convergence(spec: ProblemSpec, windows: Windows, reference: Reference) -> dict[str, list[float]]:
    """The median error of the forecast's gradient after each of `STEPS`. Both start from the exact solution."""
    count = min(len(reference.weights), max(1, _MOST_ENTRIES // (spec.horizon * spec.n_assets)))
    reference = Reference(*(array[:count] for array in vars(reference).values()))
    arrays = (
        windows.forecast,
        windows.covariance[:, None],
        windows.holdings,
        windows.cotangent,
        reference.weights,
    )
    *inputs, cotangent, weights = (torch.from_numpy(array[:count]) for array in arrays)
    problem = Problem(*inputs)
    methods = {
        "neumann": partial_sums(spec, 0.0, problem, weights, cotangent, None),
        "conjugate_gradients": conjugate_steps(spec, 1e-14, problem, Solution(weights, weights > 0), cotangent),
    }
    trace: dict[str, list[float]] = {"steps": list(STEPS)}
    for name, iterates in methods.items():
        trace[name] = [
            float(np.median(gradient_errors(spec, reference, cotangent.numpy(), [state.adjoint])["forecast"]))
            for step, state in zip(range(1, STEPS[-1] + 1), iterates, strict=False)
            if step in STEPS
        ]
    return trace
