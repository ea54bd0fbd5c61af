"""`KktSolver` in cvxpylayers' own layers."""

import pickle
import re
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from atoms import MODELS
from cvxpylayers.torch import CvxpyLayer

from layerbench.layers import ConvergenceError, KktSolver, LayerUnavailableError, make_layer
from layerbench.problems import CvxpyProblem

pytest.importorskip("cvxpylayers.interfaces.base")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def ball(radius=1.0):
    x, point = cp.Variable(2), cp.Parameter(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= radius]), [point], [x]


def every_cone():
    """With a parameter in P, an infinite limit, and the multipliers of three kinds of constraint."""
    X, y = cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    target, weight = cp.Parameter((3, 3)), cp.Parameter(nonneg=True)
    constraints = [X >> 0, cp.sum(y) == 1, y <= np.array([0.3, np.inf, 2]), cp.norm(y) <= 0.9]
    constraints.append(cp.PowCone3D(y[0], y[1], X[0, 0] - 0.9, 0.3))
    cost = cp.sum_squares(X - target) + weight * cp.sum_squares(y) - cp.sum(cp.entr(y)) - target[0] @ y
    duals = [constraint.dual_variables[0] for constraint in constraints[:3]]
    return cp.Problem(cp.Minimize(cost), constraints), [target, weight], [X, y, *duals]


def both_passes(layer, values):
    leaves = [torch.tensor(value, requires_grad=True) for value in values]
    found = torch.cat([output.flatten() for output in layer(*leaves)])
    return found, *torch.autograd.grad(found, leaves, torch.arange(len(found)).cos().double())


VALUES = [np.random.default_rng(0).standard_normal((4, 3, 3)), np.array(0.7)]


MISREAD = ["constraint PowConeND", "attribute diag", "attribute sparsity"]


@pytest.mark.parametrize("name", MISREAD)
def test_what_the_layer_would_misread_is_refused(name):
    with pytest.raises(ValueError, match="KktSolver cannot return"):
        CvxpyLayer(*MODELS[name](np.random.default_rng(0))[:3], solver=KktSolver())


def test_a_geometric_program():
    x, y, area = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x + y), [x * y >= area]), [area], [x], gp=True, solver=KktSolver())
    assert [value.item() for value in both_passes(layer, [np.array(4.0)])] == pytest.approx([2, 0.25])


@pytest.mark.parametrize("name", [name for name in MODELS if name not in MISREAD])
def test_it_agrees_with_kkt_on_every_atom_that_cvxpylayers_takes(name):
    model = MODELS[name](np.random.default_rng(0))
    try:
        found = both_passes(CvxpyLayer(*model[:3], gp=model.geometric, solver=KktSolver()), model.values)
    except ValueError as error:
        with pytest.raises(ValueError, match=re.escape(str(error).split(". ")[0])):
            both_passes(CvxpyLayer(*model[:3], gp=model.geometric, solver="DIFFCP"), model.values)
        return
    expected = both_passes(make_layer("kkt", CvxpyProblem(*model[:3], gp=model.geometric)), model.values)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)


def test_a_batch_with_every_cone_and_dual_variables():
    found = both_passes(CvxpyLayer(*every_cone(), solver=KktSolver()), VALUES)
    torch.testing.assert_close(found, both_passes(make_layer("kkt", CvxpyProblem(*every_cone())), VALUES))


def test_one_solver_serves_several_layers_and_their_copies():
    solver = KktSolver()
    small, large = (CvxpyLayer(*ball(radius), solver=solver) for radius in (1, 2))
    point = torch.tensor([3.0, 4.0])
    torch.testing.assert_close(small(point)[0], point / 5)
    for layer in (large, pickle.loads(pickle.dumps(large))):
        torch.testing.assert_close(layer(point)[0], point / 2.5)


def test_a_member_with_no_solution_or_with_nan_is_named():
    x, cap = cp.Variable(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= 0, x <= cap]), [cap], [x], solver=KktSolver())
    with pytest.raises(ConvergenceError, match="index 1 is infeasible") as caught:
        layer(torch.tensor([1.0, -1.0]))
    assert caught.value.status == ("solved", "infeasible")
    with pytest.raises(ValueError, match="NaN or Inf at batch index 2"):
        layer(torch.tensor([1.0, 1.0, torch.nan]))


@pytest.mark.parametrize("is_double", [False, True])
def test_jax_gets_what_pytorch_gets(is_double):
    jax = pytest.importorskip("jax")
    from cvxpylayers.jax import CvxpyLayer as JaxLayer

    _, *expected = both_passes(CvxpyLayer(*every_cone(), solver=KktSolver()), VALUES)
    with jax.enable_x64(is_double):
        layer = JaxLayer(*every_cone(), solver=KktSolver())

        def loss(*values):
            found = jax.numpy.concatenate([output.flatten() for output in layer(*values)])
            return found @ np.cos(np.arange(len(found), dtype=np.float32))

        values = [jax.numpy.asarray(value) for value in VALUES]
        for found, right in zip(jax.grad(loss, (0, 1))(*values), expected, strict=True):
            np.testing.assert_allclose(found, right, atol=1e-6 if is_double else 1e-4)
        with pytest.raises(LayerUnavailableError, match=r"cannot run under jax\.jit"):
            jax.jit(loss)(*values)


def test_jax_needs_no_pytorch():
    pytest.importorskip("jax")
    program = """
import sys, cvxpy as cp, jax
from cvxpylayers.jax import CvxpyLayer
from layerbench.layers import KktSolver
x, point = cp.Variable(2), cp.Parameter(2)
layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0]), [point], [x], solver=KktSolver())
print(jax.grad(lambda point: layer(point)[0].sum())(jax.numpy.array([1.0, -1.0])).round(5) + 0)
"""
    blocked = "import sys; sys.modules['torch'] = None"
    assert subprocess.check_output([sys.executable, "-c", blocked + program], text=True) == "[1. 0.]\n"
