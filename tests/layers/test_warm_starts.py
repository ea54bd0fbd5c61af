"""A warm start of a general layer changes its time, and never its answer."""

import copy
import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import relative

from layerbench.harness.cell import Cell
from layerbench.harness.workload import Workload
from layerbench.layers import LayerUnavailableError, QPLayer, make_layer
from layerbench.problems import CvxpyProblem
from layerbench.problems.qp import Projection

FAMILIES = {
    "random-qp": {},
    "mpc": {},
    "denoise": {"side": 6},
    "risk-cap": {"n_assets": 30, "risk_factors": 3},
    "correlation": {"order": 5},
    "transport": {"points": 4},
    "trading": {"n_assets": 3, "horizon": 2},
}


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def both_passes(family, layer, inputs, **options):
    leaf = inputs[family.predicted].clone().requires_grad_()
    found = family.call_layer(layer, inputs | {family.predicted: leaf}, **options)
    return found.detach(), *torch.autograd.grad(found, leaf, randn(*found.shape))


@pytest.mark.parametrize("move", [1e-4, 0.3])
@pytest.mark.parametrize("problem", FAMILIES)
def test_the_answer_and_the_gradient_are_the_cold_ones(problem, move):
    family = Cell.of("kkt", problem, **FAMILIES[problem]).family
    layer = make_layer("kkt", family.layer_spec)
    before = {name: torch.from_numpy(value) for name, value in family.batch(8).items()}
    predicted = before[family.predicted]
    after = before | {family.predicted: predicted * (1 + move * randn(*predicted.shape).tanh())}
    cold = both_passes(family, layer, after)
    both_passes(family, layer, before)
    for own, right in zip(both_passes(family, layer, after, warm_start=True), cold, strict=True):
        assert relative(own, right) < 1e-6
    assert move > 1e-3 or "warm" in layer.info.solver


@pytest.mark.parametrize("tie", [[1.0, 1, 2], [0.1 + 0.2, 0.3, 2], [0.3, 0.1 + 0.2, 2]])
def test_it_does_not_choose_among_many_minimisers(tie):
    x, cost = cp.Variable(3), cp.Parameter(3)
    layer = make_layer("kkt", CvxpyProblem(cp.Problem(cp.Minimize(cost @ x), [x >= 0, cp.sum(x) == 1]), [cost], [x]))
    tie = torch.tensor(tie, dtype=torch.float64)
    (cold,) = layer(tie)
    layer(tie - torch.tensor([0.1, 0, 0]))
    torch.testing.assert_close(layer(tie, warm_start=True)[0], cold)


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_rows_of_earlier_states_serve_a_shuffled_batch(smoothing):
    layer, points = make_layer("kkt", Projection(6), smoothing=smoothing), randn(10, 6)
    cold = layer(points)
    states, rows = layer.info.state.clone(), torch.tensor([7, 2, 2, 5])
    torch.testing.assert_close(layer(points[rows], warm_start=states[rows]), cold[rows])
    assert layer.info.solver == "warm" and not layer.info.iterations.any()
    states[2], states[5], states[7] = torch.nan, 1e300, 0
    torch.testing.assert_close(layer(points[rows], warm_start=states[rows].float()), cold[rows])
    with pytest.raises(ValueError, match=r"warm_start must be True, or rows of info.state with the shape \(4, 13\)"):
        layer(points[rows], warm_start=cold[rows])


def test_with_no_call_of_that_size_before_it_starts_cold():
    layer = make_layer("kkt", Projection(6))
    for members in (3, 4):
        layer(randn(members, 6), warm_start=True)
        assert "warm" not in layer.info.solver
    assert copy.deepcopy(layer)._kept_state is None


def test_it_passes_through_torch_compile():
    layer, points = make_layer("kkt", Projection(6)), randn(3, 6).requires_grad_()
    cold = layer(points)
    for start in (True, layer.info.state):
        found = torch.compile(layer, fullgraph=True, backend="aot_eager")(points, warm_start=start)
        torch.testing.assert_close(found, cold)
        assert layer.info.solver == "warm" and torch.autograd.grad(found[0, 0], points)[0].isfinite().all()


class Descent(QPLayer):
    takes_warm_start = True

    def start_from(self, state):
        self.x = state

    def solve(self, P, q, G, h, A, b):
        start = torch.zeros_like(q) if self.x is None else self.x
        self.x = (start - q) / 2
        return self.x

    def last_state(self):
        return self.x


def test_a_users_layer_receives_one():
    layer, points = Descent(Projection(2)), torch.ones(1, 2)
    assert layer(points, warm_start=True)[0, 0] == 0.5
    first = layer.info.state
    assert layer(points, warm_start=True)[0, 0] == 0.75
    assert layer(points, warm_start=first)[0, 0] == 0.75
    assert layer(points)[0, 0] == 0.5


def test_a_layer_that_takes_none_says_so():
    with pytest.warns(UserWarning, match="warm_start has no effect"):
        make_layer("piqp", Projection(3))(randn(1, 3), warm_start=True)
    with pytest.raises(LayerUnavailableError, match="takes no warm start"):
        Workload(Cell.of("piqp+warm", "projection"))
    with pytest.raises(LayerUnavailableError, match="no warm start"):
        Workload(Cell.of("piqp+warm", turnover="quadratic"))


@pytest.mark.parametrize(
    "name, problem",
    [*itertools.product(["kkt", "moreau", "cvxpylayers-moreau"], ["mpc", "socp"]), ("moreau", "portfolio")],
)
def test_a_warm_cell_starts_near_its_answer(name, problem):
    pytest.importorskip("moreau")
    work = Workload(Cell.of(f"{name}+warm", problem, windows=3))
    cold = work.forward()
    cold_steps = work.layer.info.iterations if work.layer.info else None
    before = work.predicted()
    work.epoch()
    work.start_warm(1e-2 * (work.predicted() - before))
    work.layer.checks_answers = True
    assert relative(work.forward(), cold) < 1e-3
    assert cold_steps is None or work.layer.info.iterations.sum() < cold_steps.sum()
