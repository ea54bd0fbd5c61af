"""Small members of a batch are solved eight at a time. Each must get the answer that it gets alone."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import TURNOVERS, relative

from layerbench.harness.conformance.subject import Subject, differentiate
from layerbench.layers import ConvergenceError, make_layer, solve_chain

REGIONS = [{}, {"max_weight": 0.5}, {"min_weight": -0.2, "max_weight": 0.3, "budget": 0.0}, {"min_weight": -math.inf}]


def one_by_one(layer, case):
    return torch.cat([(one := case.take(slice(b, b + 1))).call(layer, one.inputs) for b in range(len(case.forecast))])


@pytest.mark.parametrize("turnover", TURNOVERS)
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("n", range(3, 9))
def test_each_member_gets_its_own_answer(n, region, turnover):
    case = Subject("mdfp", turnover).case(n=n, h=6, members=21, **region)
    costs = {
        "risk_aversion": torch.logspace(0, 3, 21).double(),
        "turnover_penalty": 1e-3 * (torch.arange(21.0 * n) % 5).double().view(21, n),
    }
    by_stage = case.covariance[:, None] * torch.linspace(0.5, 2, 6).double()[:, None, None]
    layer = make_layer("mdfp", case.spec, tol=1e-8)
    for batch in (case, case.changed(costs=costs, covariance=by_stage)):
        together, steps = batch.call(layer, batch.inputs), layer.info.iterations
        torch.testing.assert_close(together, one_by_one(layer, batch), atol=1e-7, rtol=0)
        assert steps.median() < 20  # so they did not merely fail, and go on alone


def test_no_digit_depends_on_the_other_members():
    case = Subject("mdfp").case(n=7, h=10, members=37)
    layer, order = make_layer("mdfp", case.spec), torch.arange(37).flip(0)[:9]
    assert torch.equal(layer(*case.inputs)[order], layer(*case.take(order).inputs))


def hard_case(members):
    """Weak forecasts and a sharp, high penalty: the active-set method gives up on many of these."""
    case = Subject("mdfp").case(n=7, h=50, members=members, turnover_penalty=0.01, smoothing=1e-8)
    return case.changed(forecast=0.02 * case.forecast)


def test_a_member_that_fails_abreast_goes_on_alone():
    case = hard_case(12)
    layer = make_layer("mdfp", case.spec)
    together, steps = layer(*case.inputs), layer.info.iterations
    assert steps.max() > 40
    torch.testing.assert_close(together, one_by_one(layer, case), atol=1e-7, rtol=0)


@pytest.mark.parametrize("members", [4, 8, 9, 17, 40])
@pytest.mark.parametrize("hard", [False, True])
def test_each_member_of_a_chain_holds_what_the_one_before_bought(members, hard):
    case = hard_case(members) if hard else Subject("mdfp").case(n=7, h=5, members=members, max_weight=0.4)
    layer, carried = make_layer("mdfp", case.spec), torch.ones(members, 7)
    carried[2, 1] = 0
    for start in (None, layer(*case.inputs)):
        chain = solve_chain(layer, *case.inputs[:2], case.holdings[0], carried=carried, warm_start=start)
        held = torch.cat([case.holdings[:1], chain[:-1, 0] * carried[1:]])
        torch.testing.assert_close(chain, one_by_one(layer, replace(case, holdings=held)), atol=1e-7, rtol=0)


def test_a_batch_without_a_minimum_leaves_nothing_behind():
    case = Subject("mdfp", "quadratic").case(n=4, members=10, min_weight=-math.inf, turnover_penalty=0.0)
    layer = make_layer("mdfp", case.spec)
    before = layer(*case.inputs)
    with pytest.raises(ConvergenceError, match="batch index 3"):
        layer(case.forecast, case.covariance * (torch.arange(10) != 3)[:, None, None], case.holdings)
    assert torch.equal(layer(*case.inputs), before)


def gradients(layer, case):
    return differentiate(case.call(layer, leaves := case.leaves()), leaves, case.cotangent)


@pytest.mark.parametrize("name", ["mdfp", "kkt"])
@pytest.mark.parametrize("turnover", TURNOVERS)
@pytest.mark.parametrize("region", REGIONS)
def test_gradients_abreast_agree_with_the_oracle(region, turnover, name):
    subject = Subject(name, turnover, max_weight_error=1e-7, max_gradient_error=1e-6)
    case = subject.case(n=7, h=5, members=11, **region)
    case.forecast[3, :, :2] += 0.5 * ("max_weight" in region)  # a face with no free weight
    subject.require_correct(case)


@pytest.mark.parametrize("size", [0.0, 1e-170, 1e170])
def test_gradients_abreast_are_linear_in_a_cotangent_of_any_size(size):
    case = Subject("mdfp").case(members=9)
    layer = make_layer("mdfp", case.spec)
    for found, unit in zip(
        gradients(layer, case.changed(cotangent=size * case.cotangent)), gradients(layer, case), strict=True
    ):
        torch.testing.assert_close(found / (size or 1), unit * bool(size), rtol=1e-7, atol=1e-8)


def test_a_riskless_asset_without_a_penalty_gets_the_gradient_that_it_gets_alone():
    """The sweep abreast inverts a singular matrix here, and must notice."""
    case = Subject("mdfp", "quadratic").case(members=8, turnover_penalty=0.0, min_weight=-math.inf)
    case.covariance[:, 0] = case.covariance[:, :, 0] = 0
    layer = make_layer("mdfp", case.spec)
    alone = torch.cat([gradients(layer, case.take(slice(b, b + 1)))[0] for b in range(8)])
    assert relative(gradients(layer, case)[0], alone) < 1e-7
