import numpy as np
import pytest
import torch
from helpers import TURNOVERS, problem_of
from scipy import stats

from layerbench.harness.conformance import Subject
from layerbench.layers import make_layer
from layerbench.problems import ProblemSpec, make_windows, synthetic_returns
from layerbench.problems.portfolio import objective
from layerbench.problems.portfolio.windows import ewma_covariance


@pytest.mark.parametrize(
    "field, value",
    [
        ("n_assets", 0),
        ("n_assets", 10**6),
        ("horizon", 2.5),
        ("horizon", True),
        ("risk_aversion", -1),
        ("turnover_penalty", float("nan")),
        ("smoothing", 0),
        ("turnover", "l2"),
    ],
)
def test_a_bad_spec_names_the_field(field, value):
    with pytest.raises(ValueError, match=field):
        ProblemSpec(**{"n_assets": 3, "horizon": 2, field: value})


def test_oversized_problems_are_refused():
    with pytest.raises(ValueError, match="at most"):
        ProblemSpec(5000, 1000)
    with pytest.raises(ValueError, match="fewer windows"):
        make_windows(ProblemSpec(100, 150), 10**6)


@pytest.mark.parametrize("turnover", TURNOVERS)
def test_derivatives_match_autograd(turnover):
    case = Subject("mdfp", turnover).case(members=1, smoothing=1e-3)
    spec, problem, point = case.spec, problem_of(case), case.cotangent.softmax(-1)

    def value(z):
        d = z - torch.cat([case.holdings[:, None], z[:, :-1]], 1)
        cost = d**2 if turnover == "quadratic" else (d**2 + spec.smoothing).sqrt()
        risk = torch.einsum("bki,bij,bkj", z, case.covariance, z)
        return 25 * risk - (case.forecast * z).sum() + 1e-3 * cost.sum()

    torch.testing.assert_close(objective.value(problem, point)[0], value(point))
    found = objective.gradient(problem, point)
    torch.testing.assert_close(found, torch.func.grad(value)(point), rtol=1e-10, atol=1e-15)
    curvature = objective.turnover_curvature(problem, point)
    expected = torch.autograd.functional.hvp(value, point, case.cotangent)[1]
    found = objective.hessian_product(problem, curvature, case.cotangent)
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-15)


def test_the_synthetic_market_looks_like_a_real_one():
    returns = synthetic_returns(30)
    assert returns.equals(synthetic_returns(30)) and not returns.equals(synthetic_returns(30, seed=1))
    assert all(name.startswith("synthetic") for name in returns.columns)
    assert returns.std().between(0.005, 0.03).all()
    assert stats.kurtosis(returns).min() > 1
    assert np.median([returns[name].abs().autocorr() for name in returns]) > 0.04
    assert returns.corr().to_numpy().mean() > 0.2


def test_ewma_covariance_weights_the_last_twenty_days():
    history = np.random.default_rng(0).normal(0, 0.01, (120, 3))
    expected = np.cov(history[-20:].T, aweights=0.94 ** np.arange(19, -1, -1), bias=True) + 1e-6 * np.eye(3)
    np.testing.assert_allclose(ewma_covariance(history), expected, rtol=1e-12)


def test_windows_are_consecutive_rows_where_a_shut_market_earns_nothing():
    returns = synthetic_returns(3, 300)
    returns.iloc[130, 1] = np.nan
    windows = make_windows(ProblemSpec(3, 5), 20, returns)
    for history, future in zip(windows.history, windows.future, strict=True):
        start = np.flatnonzero(returns.iloc[:, 0] == history[0, 0])[0]
        np.testing.assert_array_equal(np.vstack([history, future]), returns.fillna(0).iloc[start : start + 125])
    assert np.isfinite(windows.future).all() and np.isfinite(windows.history).all()
    with pytest.raises(ValueError, match="needs 320 consecutive"):
        make_windows(ProblemSpec(3, 200), 1, returns)
    with pytest.raises(ValueError, match="has 3 assets"):
        make_windows(ProblemSpec(4, 5), 1, returns)


@pytest.mark.parametrize("n_assets", [7, 100])
def test_solutions_hold_several_assets(n_assets):
    case = Subject("mdfp").case(n=n_assets, h=20, members=8)
    assert (make_layer("mdfp", case.spec)(*case.inputs) > 1e-3).sum(-1).double().mean() > 3
