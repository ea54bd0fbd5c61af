"""Tests of `kkt@cuda` against the host's `kkt`. A module that imports them gives the fixture `device`."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hard_models import kl_projection
from helpers import relative

from layerbench.harness.cell import Cell
from layerbench.layers import ConvergenceError, LayerUnavailableError, make_layer, solve_qp
from layerbench.layers.cuda import drivers
from layerbench.problems import CvxpyProblem
from layerbench.problems.qp import Projection

FAMILIES = {
    "random-qp": {"variables": 8},
    "matching": {"points": 5},
    "risk-cap": {"n_assets": 12, "risk_factors": 3},
    "max-cut": {"order": 4},
    "correlation": {"order": 4},
    "transport": {"points": 3},
    "trading": {"n_assets": 3, "horizon": 2},
}


@pytest.fixture
def launches(device, monkeypatch):
    """The threads of each."""
    driver, seen = drivers.driver_for(torch.empty(0, device=device).device), []
    launch = driver.launch
    monkeypatch.setattr(driver, "launch", lambda job, *shape: (seen.append(np.prod(shape)), launch(job, *shape)))
    return seen


def passes(call, inputs, device="cpu"):
    leaves = [torch.tensor(value, device=device, requires_grad=True) for value in inputs]
    found = call(*leaves)
    output = found[0] if isinstance(found, tuple) else found
    assert output.device == leaves[0].device
    loss = (output * torch.arange(output.numel(), device=device).sin().view_as(output)).sum()
    return [part.detach().cpu() for part in (output, *torch.autograd.grad(loss, leaves))]


def assert_agrees(spec, inputs, device, **options):
    layer = make_layer("kkt@cuda", spec, **options)
    expected = passes(make_layer("kkt", spec, **options), inputs)
    for own, right in zip(passes(layer, inputs, device), expected, strict=True):
        torch.testing.assert_close(own, right, atol=1e-7 * max(right.norm().item(), 1), rtol=0)
    return layer


def points(members):
    return [np.random.default_rng(members).standard_normal((members, 5))]


@pytest.mark.parametrize("problem", FAMILIES)
def test_every_cone_takes_one_launch_for_each_pass(problem, device, launches):
    family = Cell.of("kkt", problem, **FAMILIES[problem]).family
    layer = assert_agrees(family.layer_spec, list(family.batch(37).values()), device)
    assert launches == [64, 64]
    assert layer.info.solver == "interior"


def test_a_batch_too_large_for_the_device_goes_in_parts(device, launches, monkeypatch):
    driver = drivers.driver_for(torch.empty(0, device=device).device)
    monkeypatch.setattr(driver, "spare_bytes", lambda: 32 * 12_000)
    assert_agrees(Projection(5), points(100), device)
    assert launches == [32, 32]
    monkeypatch.setattr(driver, "spare_bytes", lambda: 1000)
    with pytest.raises(LayerUnavailableError, match="GPU's free memory"):
        assert_agrees(Projection(5), points(100), device)


def test_a_layer_takes_batches_that_grow_and_shrink(device):
    layer, on_host = make_layer("kkt@cuda", Projection(5)), make_layer("kkt", Projection(5))
    for members in (1, 70, 3):
        assert relative(passes(layer, points(members), device)[1], passes(on_host, points(members))[1]) < 1e-9


def test_hard_members_go_to_the_host(device):
    model = kl_projection(30)
    layer = assert_agrees(model.as_problem(), [model.draw(np.random.default_rng(0), 6)], device)
    assert "host" in layer.info.solver


@pytest.mark.filterwarnings("ignore:the problem at batch index")
def test_a_failed_member_keeps_its_own_index(device):
    x, top, point = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    problem = CvxpyProblem(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0, x <= top]), [top, point], [x])
    inputs = [np.array([1.0, 2, -1, 0.5]), np.array([3.0, 0.25])]
    layer = assert_agrees(problem, inputs, device, on_failure="skip")
    assert layer.info.status == ("solved", "solved", "infeasible", "solved")
    with pytest.raises(ConvergenceError, match="batch index 2 is infeasible"):
        passes(make_layer("kkt@cuda", problem), inputs, device)
    P = torch.stack([torch.eye(2), torch.eye(2), -torch.eye(2)]).to(device)
    with pytest.raises(ValueError, match="batch index 2 is not convex"):
        solve_qp(P, torch.ones(2, device=device), layer="kkt@cuda")


def test_a_cotangent_that_is_not_finite_is_passed_on_for_its_member_alone(device):
    leaf = torch.tensor(points(3)[0], device=device, requires_grad=True)
    cotangent = torch.ones_like(leaf)
    cotangent[1, 0] = torch.inf
    make_layer("kkt@cuda", Projection(5))(leaf).backward(cotangent)
    assert leaf.grad.isfinite().all(1).tolist() == [True, False, True]


def test_a_warm_start_takes_one_launch(device, launches):
    layer, given = make_layer("kkt@cuda", Projection(5)), torch.tensor(points(4)[0], device=device)
    cold = layer(1.001 * given)
    layer(given)
    torch.testing.assert_close(layer(1.001 * given, warm_start=True), cold)
    assert layer.info.solver == "warm" and len(launches) == 3
