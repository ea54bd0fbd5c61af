"""A problem of your own: share a budget among six projects, with an entropy bonus and a cap on risk."""

import cvxpy as cp
import numpy as np

import layerbench
from layerbench.problems import CvxpyProblem


def allocation(projects: int = 6) -> CvxpyProblem:
    shares = cp.Variable(projects)
    payoff, exposure = cp.Parameter(projects), cp.Parameter((2, projects))
    objective = cp.Maximize(payoff @ shares + cp.sum(cp.entr(shares)))
    model = cp.Problem(objective, [cp.sum(shares) == 1, cp.norm(exposure @ shares) <= 0.1])

    rng = np.random.default_rng(0)
    exposures = rng.standard_normal((2, projects))
    sample = [rng.standard_normal((16, projects)), exposures - exposures.mean(1, keepdims=True)]
    return CvxpyProblem(model, parameters=[payoff, exposure], variables=[shares], inputs=sample)


if __name__ == "__main__":
    table = layerbench.benchmark(allocation(), layers=["cvxpylayers+defaults", "kkt"])
    print(table[["layer", "status", "forward_s", "backward_s", "payoff_gradient_error"]].to_string())
