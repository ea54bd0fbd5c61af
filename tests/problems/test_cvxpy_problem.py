import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch
from models import KNOWN, least_squares, softmax

from layerbench.harness.cell import Cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import LayerUnavailableError, make_layer
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.files import read_problem, write_problem
from layerbench.problems.parametric.sampled import as_family


def assert_solves(layer, known, error=1e-7, gradient_error=1e-6):
    (x, _, gradients), (found, _, own) = known.answer(), known.answer(layer)
    np.testing.assert_allclose(found, x, rtol=0, atol=error)
    for pair in zip(own, gradients, strict=True):
        np.testing.assert_allclose(*pair, rtol=0, atol=gradient_error)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("layer", ["kkt", "kkt@clarabel"])
def test_kkt_takes_every_cone(name, layer):
    known = KNOWN[name]()
    assert_solves(make_layer(layer, known.problem), known)


@pytest.mark.parametrize("name", KNOWN)
def test_a_file_and_a_pickle_keep_the_problem_and_its_model(name, tmp_path):
    known = KNOWN[name]()
    write_problem(tmp_path / "kept.npz", as_family(CvxpyProblem(*known.problem.statement[:3], inputs=known.values)))
    kept = pickle.loads(pickle.dumps(read_problem(tmp_path / "kept.npz")))
    assert all(array.dtype != object for array in np.load(tmp_path / "kept.npz", allow_pickle=False).values())
    assert kept.statement is not None and list(kept.feeds) == list(known.family.feeds)
    assert_solves(make_layer("kkt", kept), known)


@pytest.mark.parametrize("layer", ["cvxpylayers", "moreau", "lpgd"])
@pytest.mark.parametrize("name", ["second-order boundary", "repeated eigenvalues", "geometric", "attributes"])
def test_peers_get_the_same_problem(layer, name):
    pytest.importorskip("moreau" if layer == "moreau" else "diffcp")
    known = KNOWN[name]()
    assert_solves(make_layer(layer, known.problem, tol=1e-7), known, 1e-4, 5e-2)


def test_a_layer_that_lacks_a_cone_says_which():
    with pytest.raises(LayerUnavailableError, match="exponential"):
        make_layer("osqp", softmax().problem)


def test_shared_and_batched_inputs_in_float32():
    known = least_squares()
    A, B = (leaf.float().detach() for leaf in known.leaves())
    A, B = A.requires_grad_(), torch.stack([B, 2 * B, -B])
    (X,) = make_layer("kkt", known.problem)(A, B)
    torch.testing.assert_close(X, expected := known.solve(A, B))
    torch.testing.assert_close(torch.autograd.grad(X.sum(), A), torch.autograd.grad(expected.sum(), A))


@pytest.mark.parametrize("problem", ["socp", "sudoku", "transport", "correlation", "risk-budget", "trading"])
def test_kkt_is_right_on_each_family(problem):
    work = Workload(cell := Cell.of("kkt", problem, windows=3))
    work.adopt(reference := cell_reference(cell))
    errors = work.errors(reference, x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-7 and errors["gradient_error"] < 1e-6


def test_mistakes_are_named():
    x, whole, p = cp.Variable(2), cp.Variable(2, integer=True), cp.Parameter(2, name="point")
    good = cp.Problem(cp.Minimize(cp.sum_squares(x - p)))
    for arguments, cause in (
        ((cp.Problem(cp.Minimize(cp.sum_squares(x - p[0] * p[1] * x))), [p], [x]), "DPP"),
        ((cp.Problem(cp.Minimize(cp.sum_squares(whole - p))), [p], [whole]), "integer"),
        ((good, [p, cp.Parameter(name="stray")], [x]), "stray is not in"),
        ((good, [p], [x], [np.ones((4, 3))]), r"point must have shape \(2,\)"),
        ((good, [p], [x], [[1, np.nan]]), "point has NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            CvxpyProblem(*arguments)


def test_a_large_parameter_takes_memory_in_proportion_to_its_size():
    """The variables times the parameters are 4e8, in the objective and again in the cones."""
    x, c = cp.Variable(20_000), cp.Parameter(20_000)
    model = cp.Problem(cp.Maximize(c @ x - cp.sum_squares(x)), [cp.norm(x - c) <= 1])
    tracemalloc.start()
    try:
        problem = CvxpyProblem(model, [c], [x])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e8
    given = torch.linspace(-1, 1, 20_000, dtype=torch.float64)
    torch.testing.assert_close(make_layer("kkt", problem)(given)[0], given - given / given.norm())
