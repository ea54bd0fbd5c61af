"""Run on a release, this saves its layers as `torch.save(model)` does, each with inputs and its answer to them.

Usage: FILE. It passes over what the release lacks.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import torch

from layerbench import problems
from layerbench.layers import layer_names, make_layer
from layerbench.problems import ProblemSpec, make_windows

VARIANTS = ["kkt@torch", "kkt@piqp", "mdfp@clarabel", "bpqp+defaults", "bpqp@osqp", "bpqp@structured"]


def ball():
    x, point, radius = cp.Variable(3), cp.Parameter(3, name="point"), cp.Parameter(name="radius")
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= radius]), [point, radius], [x]


def projection():
    from layerbench.problems.qp import Projection

    return Projection(3)


def cases():
    """The name, what makes the problem, the options and the inputs."""
    data = make_windows(ProblemSpec(3, 2), 2)
    portfolio = [torch.tensor(part) for part in (data.forecast, data.covariance, data.holdings)]
    points = [torch.randn(2, 3, dtype=torch.float64)]
    in_a_ball = [points[0].float(), torch.tensor(0.5)]
    for name in [*layer_names(), *VARIANTS]:
        if name != "cvxpygen":  # it needs a compiler
            yield name, lambda: ProblemSpec(3, 2, turnover="quadratic"), {}, portfolio
    yield "mdfp", lambda: ProblemSpec(3, 2), {}, portfolio
    yield "mdfp", lambda: ProblemSpec(3, 2, turnover="l1", max_weight=[0.5, 0.6, 0.7]), {}, portfolio
    yield "mdfp", lambda: ProblemSpec(3, 2, risk_aversion=0.05, turnover="quadratic", budget=1000.0), {}, portfolio
    yield "mdfp-paper", lambda: ProblemSpec(3, 2), {"max_terms": 5}, portfolio
    for name in ("kkt", "kkt@piqp", "kkt@osqp", "bpqp", "bpqp+defaults", "active_set:ActiveSet"):
        yield name, projection, {}, points
    for options in ({}, {"on_failure": "skip", "smoothing": 0.1}):
        yield "kkt", lambda: problems.CvxpyProblem(*ball()), options, in_a_ball
    yield "kkt", lambda: problems.CvxpyProblem(*ball(), in_a_ball, dtype="float64"), {}, in_a_ball
    yield "cvxpylayers", lambda: problems.CvxpyProblem(*ball()), {}, in_a_ball


if __name__ == "__main__":
    torch.manual_seed(0)
    saved = []
    for name, problem, options, inputs in cases():
        try:
            layer = make_layer(name, problem(), **options)
            leaf = inputs[0].clone().requires_grad_()
            answer = layer(leaf, *inputs[1:])
            (gradient,) = torch.autograd.grad(answer[0].square().sum(), leaf)
            saved.append((name, pickle.dumps(layer), inputs, answer[0].detach(), gradient))
        except Exception as error:
            print(f"{name} is passed over: {error!r}"[:200])
    Path(sys.argv[1]).write_bytes(pickle.dumps(saved))
