"""Gradients of problems that are nearly flat, but have one minimiser. The references never square the matrix."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

from layerbench.layers import ConvergenceError, make_layer, solve_qp
from layerbench.layers.general import pivoted
from layerbench.problems import CvxpyProblem


def snap_path(steps, is_squared=False):
    """The smoothest path through four waypoints, and the matrix that takes them to it."""
    order = 4
    at = [steps // 4, steps // 2, 3 * steps // 4, steps - 1]
    path, waypoints = cp.Variable(steps), cp.Parameter(len(at))
    differences = np.diff(np.eye(steps), order, axis=0)
    cost = cp.sum_squares(cp.diff(path, order))
    if is_squared:
        cost = cp.quad_form(path, cp.psd_wrap(sparse.csr_matrix(differences.T @ differences)))
    model = cp.Problem(cp.Minimize(cost), [path[:order] == 0, path[at] == waypoints])
    free = [step for step in range(order, steps) if step not in at]
    jacobian = np.zeros((steps, len(at)))
    jacobian[at] = np.eye(len(at))
    jacobian[free] = -np.linalg.lstsq(differences[:, free], differences[:, at], rcond=1e-16)[0]
    return CvxpyProblem(model, [waypoints], [path]), jacobian


def trend(weight, days=600):
    """Hodrick and Prescott's filter, and its matrix."""
    smooth, series = cp.Variable(days), cp.Parameter(days)
    model = cp.Problem(cp.Minimize(cp.sum_squares(smooth - series) + weight * cp.sum_squares(cp.diff(smooth, 2))))
    _, singular, basis = np.linalg.svd(np.diff(np.eye(days), 2, axis=0))
    gains = 1 / (1 + weight * np.append(singular, [0, 0]) ** 2)
    return CvxpyProblem(model, [series], [smooth]), basis.T * gains @ basis


def gradients(problem, jacobian, **options):
    """The layer's, and the right one."""
    rng = np.random.default_rng(0)
    inputs = torch.tensor(rng.normal(size=(3, jacobian.shape[1])).cumsum(1), requires_grad=True)
    cotangent = rng.normal(size=(3, len(jacobian)))
    (found,) = make_layer("kkt", problem, **options)(inputs)
    found.backward(torch.from_numpy(cotangent))
    return inputs.grad.numpy(), cotangent @ jacobian


@pytest.mark.parametrize("build, sizes", [(snap_path, [200]), (snap_path, [400, True]), (trend, [1.1e11])])
def test_the_gradient_of_a_nearly_flat_problem_is_right(build, sizes):
    found, right = gradients(*build(*sizes))
    assert np.linalg.norm(found - right) < 1e-4 * np.linalg.norm(right)


def test_a_gradient_that_pivoting_cannot_find_is_refused_or_skipped(monkeypatch):
    monkeypatch.setattr(pivoted, "solve_adjoint", lambda *_, **__: pivoted.Failure.NOT_CONVERGED)
    with pytest.raises(ConvergenceError, match="the gradient at batch index 0"):
        gradients(*snap_path(200))
    with pytest.warns(RuntimeWarning, match="passes no gradient back"):
        found, _ = gradients(*snap_path(200), on_failure="skip")
    assert not found.any()


@pytest.mark.parametrize("n", [10, 50])
def test_many_minimisers_keep_a_modest_gradient(n):
    dtype = torch.float64
    rng = np.random.default_rng(n)
    root = torch.tensor(rng.normal(size=(8, n, n // 2)), dtype=dtype)
    P = root @ root.mT
    q = (P @ torch.tensor(rng.normal(size=(8, n, 1)), dtype=dtype))[..., 0].requires_grad_()
    solve_qp(P, q, torch.eye(n, dtype=dtype), torch.full((n,), 1e3, dtype=dtype)).sum().backward()
    assert q.grad.abs().max() < 1e4
