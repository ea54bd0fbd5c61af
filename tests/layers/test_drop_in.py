"""What a training script needs of `kkt`: failed members, smoothing, torch.func, and CvxpyLayer's habits."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from layerbench.harness.cell import Cell
from layerbench.layers import ConvergenceError, make_layer, solve_qp
from layerbench.problems import CvxpyProblem, ProblemSpec, make_windows

skips_quietly = pytest.mark.filterwarnings("ignore:the problem at batch index")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def box_problem(**options):
    """Infeasible if the cap is negative, and unbounded if the price is."""
    x, spare = cp.Variable(2), cp.Variable()
    point, cap, price = cp.Parameter(2), cp.Parameter(), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point) + price * spare), [x >= 0, cp.sum(x) <= cap, spare >= 0])
    return CvxpyProblem(model, [point, cap, price], [x], **options)


def test_a_failed_member_gets_zeros_and_the_others_train():
    point, caps, prices = tensor([1.0, 2.0]), tensor([2.0, -1, 2, 5]), tensor([1.0, 1, -1, 1])
    layer = make_layer("kkt", box_problem(), on_failure="skip")
    with pytest.warns(RuntimeWarning, match="batch index 1 is infeasible") as caught:
        (x,) = layer(point, caps, prices)
        layer(point, caps, prices)
    assert len(caught) == 1
    assert layer.info.status == ("solved", "infeasible", "unbounded", "solved")
    assert layer.info.converged.tolist() == [True, False, False, True]
    torch.testing.assert_close(x, tensor([[0.5, 1.5], [0, 0], [0, 0], [1, 2]]))
    x[:, 0].sum().backward()
    assert point.grad.tolist() == pytest.approx([1.5, -0.5]) and caps.grad.tolist() == pytest.approx([0.5, 0, 0, 0])
    with pytest.raises(ConvergenceError) as raised:
        make_layer("kkt", box_problem())(point, caps, prices)
    assert raised.value.status == layer.info.status == pickle.loads(pickle.dumps(raised.value)).status


@skips_quietly
def test_a_failed_geometric_program_gets_zeros_and_no_ones():
    x, cap = cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = make_layer(
        "kkt", CvxpyProblem(cp.Problem(cp.Maximize(x), [x <= cap, x >= 1]), [cap], [x], gp=True), on_failure="skip"
    )
    caps = tensor([2.0, 0.5])
    (found,) = layer(caps)
    found.sum().backward()
    assert found.tolist() == pytest.approx([2, 0]) and caps.grad.tolist() == pytest.approx([1, 0])
    assert layer(tensor(0.5))[0].item() == 0


@skips_quietly
def test_solve_qp_skips_and_smooths():
    P, G, h = tensor([[1.0]]), tensor([[1.0], [-1]]), tensor([[1.0, 0], [-1, 0]])
    x = solve_qp(P, tensor([-3.0]), G, h, on_failure="skip")
    x.sum().backward()
    assert x.flatten().tolist() == pytest.approx([1, 0]) and G.grad.flatten().tolist() == pytest.approx([-1, 0])
    smooth = solve_qp(P, tensor([-3.0]), G, h[0], smoothing=0.1).item()
    assert smooth == pytest.approx(brentq(lambda x: x - 3 + 0.1 / (1 - x) - 0.1 / x, 1e-9, 1 - 1e-9), abs=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("kkt", {"on_failure": "ignore"}, "on_failure must be"),
        ("kkt", {"smoothing": -1}, "smoothing"),
        ("kkt@cuda", {"smoothing": 0.1}, "takes no smoothing"),
        ("bpqp", {"on_failure": "skip"}, "on_failure"),
    ],
)
def test_a_bad_option_is_named(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_layer(name, box_problem(), **options)


def test_a_portfolio_takes_the_options_too():
    spec = ProblemSpec(3, 2, turnover="quadratic")
    windows = make_windows(spec, 2)
    inputs = [torch.as_tensor(part) for part in (windows.forecast, windows.covariance, windows.holdings)]
    plain = make_layer("kkt", spec)
    torch.testing.assert_close(make_layer("kkt", spec, on_failure="skip")(*inputs), plain(*inputs), atol=1e-6, rtol=0)
    assert plain.info.status == ("solved", "solved")


# A constraint on a vector of three, and its barrier.
BARRIERS = {
    "non-negative": (lambda x: x >= 0, lambda x: x.log().sum()),
    "second-order": (lambda x: cp.SOC(x[0], x[1:]), lambda x: (x[0] ** 2 - x[1:].square().sum()).log()),
    "semidefinite": (lambda x: cp.bmat([[x[0], x[2]], [x[2], x[1]]]) >> 0, lambda x: (x[0] * x[1] - x[2] ** 2).log()),
    "exponential": (lambda x: cp.ExpCone(*x), lambda x: (x[1] * (x[2] / x[1]).log() - x[0]).log() + x[1:].log().sum()),
    "power": (
        lambda x: cp.PowCone3D(*x, 0.3),
        lambda x: (x[0] ** 0.6 * x[1] ** 1.4 - x[2] ** 2).log() + 0.7 * x[0].log() + 0.3 * x[1].log(),
    ),
}


@pytest.mark.parametrize("weight", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("cone", BARRIERS)
def test_smoothing_gives_the_central_path_and_its_gradient(cone, weight):
    constraint, barrier = BARRIERS[cone]
    x, point = cp.Variable(3), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point) / 2), [constraint(x)])
    layer = make_layer("kkt", CvxpyProblem(model, [point], [x]), smoothing=weight)
    points = tensor([0.6, -0.3, 1.2])
    found = layer(points)[0].detach()
    torch.testing.assert_close(found - points, weight * torch.func.grad(barrier)(found), atol=1e-7, rtol=0)
    assert torch.autograd.gradcheck(lambda points: layer(points)[0], points, eps=1e-5, atol=1e-6, rtol=1e-5)


def test_a_smoothed_multiplier_is_the_weight_over_the_slack():
    x, cost = cp.Variable(3), cp.Parameter(3)
    positive = x >= 0
    model = cp.Problem(cp.Minimize(cost @ x), [positive, cp.sum(x) == 1])
    layer = make_layer("kkt", CvxpyProblem(model, [cost], [x, positive.dual_variables[0]]), smoothing=0.01)
    found, multipliers = layer(tensor([[1.0, 2, 3], [3, 1, 1]]))
    torch.testing.assert_close(found * multipliers, torch.full_like(found, 0.01))


def test_a_knapsack_learns_only_with_smoothing():
    from knapsack import regret_after_training

    before, after = regret_after_training(smoothing=0.0, steps=10)
    assert after == pytest.approx(before, abs=0.02)
    assert regret_after_training(smoothing=0.1, steps=40)[1] < 0.3 * before


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
@pytest.mark.parametrize(
    ("problem", "sizes"), [("random-qp", {"variables": 4}), ("socp", {"variables": 3, "cones": 1})]
)
def test_torch_func_agrees_with_autograd(problem, sizes, smoothing):
    family = Cell.of("kkt", problem, **sizes).family
    layer = make_layer("kkt", family, smoothing=smoothing)
    batch = family.batch(2)
    inputs = tuple(map(torch.from_numpy, batch.values()))
    every = tuple(range(len(inputs)))

    def solve(*inputs):
        return family.call_layer(layer, dict(zip(batch, inputs, strict=True)))

    expected = torch.autograd.functional.jacobian(solve, inputs)
    torch.testing.assert_close(torch.func.jacrev(solve, every)(*inputs), expected)
    torch.testing.assert_close(torch.func.jacfwd(solve, every)(*inputs), expected)
    gradients = torch.func.grad(lambda *inputs: solve(*inputs).sum(), every)(*inputs)
    torch.testing.assert_close(gradients, tuple(part.sum((0, 1)) for part in expected))

    def alone(*member):
        return solve(*(value[None] for value in member))[0]

    torch.testing.assert_close(torch.vmap(alone)(*inputs), solve(*inputs))
    torch.testing.assert_close(torch.vmap(torch.func.grad(lambda *one: alone(*one).sum(), every))(*inputs), gradients)
    with pytest.raises(RuntimeError, match=r"first derivatives only|does not support"):
        torch.func.hessian(lambda first: solve(first, *inputs[1:]).square().sum())(inputs[0])


@skips_quietly
def test_torch_func_skips_a_failed_member_and_names_a_bad_input():
    layer = make_layer("kkt", box_problem(), on_failure="skip")
    point, caps, price = (value.detach() for value in (tensor([1.0, 2.0]), tensor([2.0, -1]), tensor(1.0)))

    def solve(cap):
        return layer(point, cap, price)[0]

    assert torch.vmap(torch.func.jacrev(solve))(caps).flatten().tolist() == pytest.approx([0.5, 0.5, 0, 0])
    assert torch.func.jvp(solve, (caps,), (torch.ones_like(caps),))[1].flatten().tolist() == pytest.approx(
        [0.5, 0.5, 0, 0]
    )
    with pytest.raises(ValueError, match="cap has NaN or Inf"):
        torch.vmap(solve)(caps * torch.nan)


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_cvxpylayers_arguments_and_type_are_taken():
    problem = box_problem(
        solver="DIFFCP", solver_args={"eps": 1e-3}, verbose=False, canon_backend=None, dtype="float64"
    )
    layer = copy.deepcopy(make_layer("kkt", problem))
    (x,) = layer(torch.ones(2), torch.tensor(1.0), torch.tensor(1.0), solver_args={"max_iters": 1}, warm_start=True)
    assert x.dtype == torch.float64 and x.tolist() == pytest.approx([0.5, 0.5])
    with pytest.raises(ValueError, match="dtype must be"):
        box_problem(dtype=np.int32)


def test_a_checkpoint_with_a_cvxpylayer_loads_after_the_switch():
    cvxpylayers = pytest.importorskip("cvxpylayers.torch")
    problem = box_problem()
    before = torch.nn.Sequential(torch.nn.Linear(2, 2), cvxpylayers.CvxpyLayer(*problem.statement.arguments))
    after = torch.nn.Sequential(torch.nn.Linear(2, 2), make_layer("kkt", problem))
    saved = before.state_dict()
    after.load_state_dict(saved)
    assert "1.A" in saved and torch.equal(after[0].weight, before[0].weight)
    with pytest.raises(RuntimeError, match="Unexpected key"):
        after.load_state_dict(saved | {"1.other": torch.ones(1)})


@pytest.mark.filterwarnings("ignore:.*gets zeros")
def test_solve_qp_says_which_members_failed_in_each_call():
    P, q, G = torch.eye(1), torch.ones(2, 1), torch.tensor([[1.0], [-1.0]])
    first = solve_qp(P, q, G, torch.tensor([[1.0, 1], [-1, -1]]), on_failure="skip", return_info=True)
    second = solve_qp(P, q, G, torch.tensor([[-2.0, 1], [3, 0.5]]), on_failure="skip", return_info=True)
    assert (first[0].flatten().tolist(), first[1].status) == ([-1, 0], ("solved", "infeasible"))
    assert (second[0].flatten().tolist(), second[1].status) == ([0, -0.5], ("infeasible", "solved"))
    assert solve_qp(P, q[:0], G, torch.ones(0, 2), on_failure="skip", return_info=True)[1].status == ()
    assert solve_qp(P, q, G, torch.ones(2), layer="piqp", return_info=True)[1].status == ("solved", "solved")
