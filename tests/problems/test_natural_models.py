"""The natural way to write a model takes no more memory than the clever one."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpy.lin_ops.backends.coo_backend import CooTensor

from layerbench.layers import make_layer
from layerbench.problems import CvxpyProblem


def randn(*shape):
    return torch.from_numpy(np.random.default_rng(0).standard_normal(shape))


@pytest.mark.parametrize(
    "cost, solution",
    [
        (lambda C, X: cp.sum(cp.multiply(C, X)) + cp.sum_squares(X), lambda C: -C / 2),
        (lambda C, X: cp.sum_squares(cp.multiply(C, X) - 1), lambda C: 1 / C),
        (lambda C, X: cp.sum(cp.multiply(C, cp.square(X))) - cp.sum(X), lambda C: 0.5 / C),
        (lambda C, X: cp.trace(C @ X) + cp.sum_squares(X), lambda C: -C.T / 2),
    ],
)
def test_an_entrywise_product_takes_memory_for_its_entries(cost, solution):
    X, C = cp.Variable((100, 100)), cp.Parameter((100, 100), nonneg=True)
    before = CooTensor.tocoo
    tracemalloc.start()
    layer = make_layer("kkt", CvxpyProblem(cp.Problem(cp.Minimize(cost(C, X))), [C], [X]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6 and CooTensor.tocoo is before  # a byte for each pair of entries would be 100 MB
    given = 1 + randn(100, 100).abs()
    torch.testing.assert_close(layer(given)[0], solution(given))


def nearest_semidefinite(T):
    values, vectors = torch.linalg.eigh((T + T.mT) / 2)
    return vectors @ values.relu().diag_embed() @ vectors.mT


@pytest.mark.parametrize("cost", [cp.sum_squares, lambda E: 0.3 * cp.sum(cp.square(-2 * E))])
@pytest.mark.parametrize("attribute", ["PSD", "symmetric"])
def test_the_distance_to_a_semidefinite_matrix_adds_no_rows(attribute, cost):
    X, T = cp.Variable((30, 30), **{attribute: True}), cp.Parameter((30, 30))
    model = cp.Problem(cp.Minimize(cost(X - T)), [] if attribute == "PSD" else [X >> 0])
    layer = make_layer("kkt", CvxpyProblem(model, [T], [X]))
    given, cotangent = randn(30, 30).requires_grad_(), randn(30, 30).T.sin()
    found, exact = layer(given)[0], nearest_semidefinite(given)
    torch.testing.assert_close(found, exact)
    torch.testing.assert_close(*(torch.autograd.grad(own, given, cotangent)[0] for own in (found, exact)))
    (method,) = layer._compiled.values()
    (plan,) = method.plans._made.values()
    assert plan._bundles.values < 30**2


def test_the_other_rows_keep_their_multipliers():
    X, T, weight = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3)), cp.Parameter(nonneg=True)
    rules = [cp.trace(X) == 1, X[0, 0] >= 0.9, X >> 0]
    outputs = [X, *(rule.dual_variables[0] for rule in rules)]
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - T) + weight * cp.sum_squares(X - np.eye(3))), rules)
    found = make_layer("kkt", CvxpyProblem(model, [T, weight], outputs))(randn(3, 3), torch.tensor(0.5).double())
    T.value, weight.value = randn(3, 3).numpy(), 0.5
    model.solve(cp.SCS, eps=1e-10)
    for own, output in zip(found, outputs, strict=True):
        np.testing.assert_allclose(own, output.value, atol=1e-6)
