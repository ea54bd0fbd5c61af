"""`kkt` is right, or says that it is not, on problems whose condition is chosen and whose answers are known."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hard_models import MODELS, errors, kl_projection, rebalancing, snap_path
from helpers import relative
from scipy import special

from layerbench.layers import ConvergenceError, make_layer, solve_qp
from layerbench.layers.core import backward, handover, pivoted
from layerbench.problems import CvxpyProblem


def both_passes(layer, values):
    values = values.clone().requires_grad_()
    (found,) = layer(values)
    cotangent = torch.from_numpy(np.random.default_rng(1).normal(size=found.shape)).float().to(found)
    (gradient,) = torch.autograd.grad(found, values, cotangent)
    return found.detach(), cotangent, gradient


def drawn(model, members=12):
    """Values that both types hold exactly."""
    return torch.from_numpy(model.draw(np.random.default_rng(0), members)).float().double()


@pytest.mark.parametrize("name", [name for name in MODELS if not name.startswith("rebalancing")])
def test_a_hard_model_is_right_in_both_types_without_the_fallback(name):
    model = MODELS[name]()
    layer = make_layer("kkt", model.as_problem())
    values = drawn(model)
    found, cotangent, gradient = both_passes(layer, values)
    in_answer, in_gradient = errors(model.exact, values, found, cotangent, gradient)
    assert in_answer.max() < 1e-6
    assert in_gradient.max() < 1e-4
    assert "clarabel" not in layer.info.solver
    assert layer.backward_info.status == ("solved",) * len(values)
    in_singles, _, gradient_in_singles = both_passes(layer, values.float())
    assert torch.equal(in_singles, found.float())
    assert torch.equal(gradient_in_singles, gradient.float())


def test_a_portfolio_in_dollars_is_the_same_in_either_kind_of_cone():
    values = drawn(rebalancing(True), 64)
    layers = [make_layer("kkt", rebalancing(approx).as_problem()) for approx in (True, False)]
    (found, _, gradient), (other, _, other_gradient) = (both_passes(layer, values) for layer in layers)
    assert relative(found, other) < 1e-9
    assert relative(gradient, other_gradient) < 1e-6
    assert [layer.info.solver for layer in layers] == ["interior", "interior"]


@pytest.mark.parametrize("bits", [10, 20, 30, 36, 42])
@pytest.mark.parametrize("flat_directions", [1, 7])
def test_a_qp_of_a_chosen_condition(bits, flat_directions):
    """Hadamard's matrix and powers of two leave no rounding in P and q."""
    basis = torch.tensor([[1.0, 1], [1, -1]], dtype=torch.float64)
    basis = torch.kron(torch.kron(basis, basis), basis)
    curvatures = torch.ones(8, dtype=torch.float64)
    curvatures[:flat_directions] = 2.0 ** -torch.linspace(bits, 1, flat_directions).round()
    P = basis * curvatures @ basis / 8
    x = torch.tensor([3.0, -1, 2, 0, 1, 1, -2, 1], dtype=torch.float64)
    q = (-P @ x).requires_grad_()
    found = solve_qp(P, q, torch.eye(8).double(), torch.full((8,), 10.0).double())
    assert relative(found.detach(), x) < 1e-6
    assert relative(torch.autograd.grad(found @ x, q)[0], -(basis / curvatures) @ basis @ x / 8) < 1e-4


def test_a_problem_that_is_too_flat_for_float64_is_refused():
    model = snap_path(1500, "matrix")
    with pytest.raises(ConvergenceError, match="index 0 has not converged: it is so nearly flat"):
        make_layer("kkt", model.as_problem())(drawn(model, 1))


def test_a_gradient_that_cannot_be_found_is_refused_or_skipped():
    """The least prior of the second member is past what the path can resolve, though its answer is right."""
    model = kl_projection(1)
    values = drawn(model, 3)
    values[1, 0] = 1e-250
    with pytest.raises(ConvergenceError, match="the gradient at batch index 1") as raised:
        both_passes(make_layer("kkt", model.as_problem()), values)
    assert raised.value.status == ("solved", "not converged", "solved")
    layer = make_layer("kkt", model.as_problem(), on_failure="skip")
    with pytest.warns(RuntimeWarning, match="passes no gradient back"):
        found, _, gradient = both_passes(layer, values)
    assert relative(found, model.exact(values)) < 1e-9
    assert gradient.any(1).tolist() == layer.backward_info.converged.tolist() == [True, False, True]


def test_a_flat_gradient_is_refused_where_no_factorisation_finds_it(monkeypatch):
    model = snap_path(400)
    monkeypatch.setattr(backward, "_PIVOTED", [])
    with pytest.raises(ConvergenceError, match="the gradient at batch index 0"):
        both_passes(make_layer("kkt", model.as_problem()), drawn(model, 1))


def test_an_interruption_passes_through_the_kernels(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = snap_path(400)
    monkeypatch.setattr(pivoted, "splu", interrupt)
    with pytest.raises(KeyboardInterrupt):
        make_layer("kkt", model.as_problem())(drawn(model, 2))


def test_only_outputs_that_can_move_are_called_not_unique():
    x, target = cp.Variable(3), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.square(x[0] - target[0]) + cp.square(x[1] + x[2] - target[1])))
    layer = make_layer("kkt", CvxpyProblem(model, [target], [x]))
    targets = torch.ones(3, 2, dtype=torch.float64, requires_grad=True)
    layer(targets)[0].backward(torch.tensor([[1.0, 0, 0], [0, 1, 1], [0, 1, 0]], dtype=torch.float64))
    assert layer.backward_info.status == ("solved", "solved", "not unique")
    torch.testing.assert_close(targets.grad, targets.new_tensor([[1, 0], [0, 1], [0, 0.5]]))


@pytest.mark.parametrize("n", [20, 50])
@pytest.mark.parametrize("made_in, given_in", [("double", "double"), ("float", "float"), ("float", "double")])
def test_a_singular_matrix_keeps_a_modest_gradient_however_it_was_rounded(n, made_in, given_in):
    rng = np.random.default_rng(n)
    made_in, given_in = getattr(torch, made_in), getattr(torch, given_in)
    root = torch.tensor(rng.normal(size=(8, n, n // 2)), dtype=made_in)
    P = root @ root.mT
    P = (P + P.mT) / 2
    q = (P @ torch.tensor(rng.normal(size=(8, n, 1)), dtype=made_in))[..., 0].to(given_in).requires_grad_()
    solve_qp(P.to(given_in), q, torch.eye(n, dtype=given_in), torch.full((n,), 1e3, dtype=given_in)).sum().backward()
    assert q.grad.abs().max() < 1e3


@pytest.mark.parametrize("rows", ["equations", "inequalities"])
def test_limits_that_rounding_has_made_inconsistent_are_met_to_that_rounding(rows):
    x, caps = cp.Variable(8), cp.Parameter(8)
    limit = x == caps if rows == "equations" else x <= caps
    layer = make_layer(
        "kkt", CvxpyProblem(cp.Problem(cp.Minimize(cp.sum_squares(x)), [limit, cp.sum(x) == 1]), [caps], [x])
    )
    values = torch.from_numpy(special.softmax(np.random.default_rng(0).normal(size=(32, 8)), axis=1)).float()
    assert (values.double().sum(1) < 1).any()
    assert (layer(values)[0] - values).abs().max() < 1e-7
    assert "clarabel" not in layer.info.solver
    with pytest.raises(ConvergenceError, match="infeasible"):
        layer(0.9999 * values)


def test_a_weight_that_training_has_driven_to_nothing_gives_no_unit():
    orders = np.linspace(100, 5000, 20)
    z, chances = cp.Variable(), cp.Parameter(20, nonneg=True)
    short, over = cp.pos(orders - z), cp.pos(z - orders)
    cost = 10 * z + 1e-3 * cp.square(z) + chances @ (30 * short + 0.01 * cp.square(short) + 5 * over)
    layer = make_layer("kkt", CvxpyProblem(cp.Problem(cp.Minimize(cost), [z >= 0]), [chances], [z]))
    rng = np.random.default_rng(0)
    values = torch.from_numpy(rng.dirichlet(np.ones(20), 8))
    is_kept = torch.from_numpy(rng.uniform(size=values.shape) < 0.75)
    assert relative(layer(values.where(is_kept, 1e-13))[0], layer(values * is_kept)[0]) < 1e-7


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_point_that_has_run_off_to_infinity_is_not_solved_even_without_a_proof(monkeypatch):
    x, G, h, c = cp.Variable(6), cp.Parameter((9, 6)), cp.Parameter(9), cp.Parameter(6)
    s = h - G @ x
    model = cp.Problem(cp.Minimize(c @ x), [cp.norm(s[i + 1 : i + 3]) <= s[i] for i in (0, 3, 6)])
    layer = make_layer("kkt", CvxpyProblem(model, [G, h, c], [x]), on_failure="skip")
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(300, 9, 6)) * (rng.uniform(size=(300, 9, 6)) < 0.6)
    inputs = [torch.from_numpy(part) for part in (matrices, rng.normal(size=(300, 9)), rng.normal(size=(300, 6)))]
    layer(*inputs)
    infeasible = [member for member, status in enumerate(layer.info.status) if status == "infeasible"]
    assert len(infeasible) > 30
    monkeypatch.setattr(handover, "_to_clarabel", lambda *_: {})
    layer(*(part[infeasible] for part in inputs))
    assert not layer.info.converged.any()
