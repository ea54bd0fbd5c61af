"""A small project: a problem, and a layer that is made for it."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch

from layerbench.problems import CvxpyProblem


def problem(classes: int = 10) -> CvxpyProblem:
    """The shares that maximise their score plus their entropy."""
    shares, scores = cp.Variable(classes), cp.Parameter(classes, name="scores")
    model = cp.Problem(cp.Maximize(scores @ shares + cp.sum(cp.entr(shares))), [cp.sum(shares) == 1])
    return CvxpyProblem(model, [scores], [shares], inputs=[np.random.default_rng(0).standard_normal((4, classes))])


class Softmax(torch.nn.Module):
    """A layer is built from the problem and a tolerance, and is called as a CvxpyLayer is."""

    def __init__(self, spec: Any, tol: float) -> None:
        super().__init__()

    def forward(self, scores: torch.Tensor) -> tuple[torch.Tensor]:
        return (scores.softmax(-1),)
