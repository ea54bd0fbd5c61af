import numpy as np
import pytest
from helpers import TURNOVERS, arrays_of

from layerbench.harness.conformance import Subject
from layerbench.harness.conformance.constrained import with_learnt_costs
from layerbench.harness.measure.accuracy import describe_instances, measure_errors
from layerbench.harness.oracle import OracleError, solve_reference, stages

STEPS = {"covariance": 1e-10, "specific": 1e-10, "holdings": 1e-6, "risk_aversion": 1e-4}


def assert_central_differences(case):
    inputs, cotangent, rng = arrays_of(case), case.cotangent.numpy(), np.random.default_rng(0)
    reference = solve_reference(case.spec, inputs, cotangent)
    for name, value in inputs.items():
        direction, step = rng.normal(size=value.shape) * ~np.isnan(reference.gradients[name]), STEPS.get(name, 1e-8)
        ahead, behind = (
            solve_reference(case.spec, inputs | {name: value + move * direction}, cotangent) for move in (step, -step)
        )
        found = ((ahead.weights - behind.weights) * cotangent).sum() / (2 * step)
        assert found == pytest.approx(np.nansum(reference.gradients[name] * direction), rel=1e-5, abs=1e-7), name
    return reference


@pytest.mark.parametrize("turnover", TURNOVERS)
@pytest.mark.parametrize("per_stage", [False, True])
def test_sensitivities_match_central_differences(turnover, per_stage):
    case = Subject("mdfp", turnover).case(n=6, h=5, members=1)
    if per_stage:
        case = case.changed(
            covariance=case.covariance[:, None] * case.forecast.new_tensor([1, 2, 3, 4, 5])[:, None, None] / 2
        )
    assert (assert_central_differences(case).weights == 0).any()


@pytest.mark.parametrize("turnover", [*TURNOVERS, "l1"])
@pytest.mark.parametrize("factors, formed", [(0, 200), (2, 200), (2, 0)])
def test_constrained_sensitivities_match_central_differences(turnover, factors, formed, monkeypatch):
    monkeypatch.setattr(stages, "_MOST_FORMED", formed)
    case = Subject("mdfp", turnover).case(n=8, h=5, members=2, factors=factors, min_weight=-0.02, max_weight=0.25)
    reference = assert_central_differences(with_learnt_costs(case))
    assert (reference.weights == 0.25).any() and np.nanmax(np.abs(reference.gradients["holdings"])) > 0.01


def test_holdings_have_no_gradient_where_nothing_is_traded():
    case = Subject("mdfp", "l1").case(turnover_penalty=0.5)
    reference = solve_reference(case.spec, arrays_of(case), case.cotangent.numpy())
    assert np.isnan(reference.gradients["holdings"]).all() and np.abs(reference.gradients["forecast"]).max() < 1e-12


def test_an_uncertified_answer_is_refused(monkeypatch):
    factorise = stages.Stages.factorise
    monkeypatch.setattr(stages.Stages, "factorise", lambda *system: lambda rhs: 0.3 * factorise(*system)(rhs))
    case = Subject("mdfp").case()
    with pytest.raises(OracleError, match="batch index 0"):
        solve_reference(case.spec, arrays_of(case), case.cotangent.numpy())


def test_vertices_are_counted_and_kinks_not_judged():
    subject = Subject("kkt", "quadratic")
    case = subject.case(n=2, h=1, turnover_penalty=0.0)
    case.covariance[:] = case.covariance.new_tensor([[1e-4, 0], [0, 1e-4]])
    # A vertex; the edge of that vertex; an interior point.
    case.forecast[:, 0] = case.forecast.new_tensor([[1.0, 0], [5e-3, 0], [0, 0]])
    weights, gradient, *_ = subject.run(case)
    reference = solve_reference(case.spec, arrays_of(case), case.cotangent.numpy())
    facts = describe_instances(reference, "forecast")
    assert (facts["near_degenerate_windows"], facts["zero_gradient_windows"]) == (1, 1)
    gradient[1] = 1e6
    errors = measure_errors(reference, weights, {"forecast": gradient})
    assert errors["weight_error"] < 1e-9 and errors["gradient_error"] < 1e-9
