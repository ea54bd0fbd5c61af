"""Runs a one-instance solver over a batch, on as many threads as PyTorch has."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ...problems import ProblemSpec
from ...problems.portfolio.inputs import Problem
from ...problems.portfolio.objective import slope_scale, trades, turnover_curvature, with_next
from ..base import SolveInfo, gap_info
from ..parts import Solution
from .form import SCALED_SLOPE, Form, standard_data, standard_form

Result = TypeVar("Result")
_CHUNK_ENTRIES = 2**24


class Answer(NamedTuple):
    primal: np.ndarray  # x
    dual: np.ndarray  # of the bounds on the weights
    iterations: int
    solved: bool


def in_parallel(function: Callable[[int], Result], count: int) -> list[Result]:
    """[function(0), ..., function(count - 1)]."""
    threads = min(torch.get_num_threads(), count)
    if threads == 1:
        return [function(index) for index in range(count)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, range(count)))


def solve_each(
    name: str,
    solve_one: Callable[[Form, float, np.ndarray, np.ndarray, np.ndarray], Answer],
    spec: ProblemSpec,
    tol: float,
    problem: Problem,
) -> tuple[Solution, SolveInfo]:
    """Solve a batch with `solve_one(form, tol, values of P's upper triangle, q, b)`."""
    form, host = standard_form(spec, problem.covariance.shape[1], True), problem.cpu()
    chunk = torch.get_num_threads() * max(1, _CHUNK_ENTRIES // len(form.source))
    answers: list[Answer] = []
    for start in range(0, len(host.forecast), chunk):
        part = host.take(slice(start, start + chunk))
        data = [x.numpy() for x in standard_data(form, part.forecast, part.covariance, part.holdings)]
        answers += in_parallel(lambda b, data=data: solve_one(form, tol, *(x[b] for x in data)), len(data[0]))

    def stacked(values: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.stack(values)).to(problem.forecast).view_as(problem.forecast)

    weights = stacked([answer.primal[: form.n_weights] for answer in answers])
    dual = stacked([answer.dual for answer in answers])
    # A weight is held if it outweighs its dual, the two being made comparable by the Hessian's diagonal.
    curvature = turnover_curvature(spec, trades(weights, problem.holdings))
    stiffness = SCALED_SLOPE * (1 + with_next(curvature) / slope_scale(spec, problem.covariance))
    support = (weights * stiffness > dual) | (weights == weights.amax(-1, keepdim=True))
    info = gap_info(spec, tol, problem, weights, name, torch.tensor([answer.iterations for answer in answers]))
    info.converged.logical_and_(torch.tensor([answer.solved for answer in answers], device=weights.device))
    return Solution(weights, support), info
