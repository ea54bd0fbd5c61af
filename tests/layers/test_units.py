"""Budgets far from one, problems with no minimum, and what we assume of other machines and versions."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from layerbench.harness.jobs import environment
from layerbench.layers import ConvergenceError, LayerUnavailableError, make_layer
from layerbench.layers.runtime import load_kernels
from layerbench.problems import ProblemSpec, make_windows, torch_private


def inputs(spec):
    data = make_windows(spec, 3)
    return [torch.tensor(part, requires_grad=True) for part in (data.forecast, data.covariance, data.holdings)]


@pytest.mark.parametrize("dollars", [1e-4, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("turnover", ["smooth_l1", "quadratic", "l1"])
def test_a_budget_in_dollars_solves_like_a_budget_of_one(dollars, turnover):
    forecast, covariance, holdings = leaves = inputs(spec := ProblemSpec(7, 5, turnover=turnover, max_weight=0.4))
    penalty = 1e-3 / dollars if turnover == "quadratic" else 1e-3
    large = ProblemSpec(7, 5, 50 / dollars, penalty, turnover, 1e-6 * dollars**2, 0.0, 0.4 * dollars, dollars)
    both = (
        make_layer("mdfp", spec)(*leaves),
        (layer := make_layer("mdfp", large))(forecast, covariance, dollars * holdings) / dollars,
    )
    torch.testing.assert_close(*both, rtol=0, atol=1e-7)
    gradients = (torch.autograd.grad(weights.square().sum(), (forecast, holdings)) for weights in both)
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-5)
    assert layer.backward_info.converged.all()


@pytest.mark.parametrize("dollars", [10.0**power for power in range(2, 10)])
def test_the_default_smoothing_is_slight_beside_a_large_budget(dollars):
    forecast, covariance, holdings = leaves = inputs(spec := ProblemSpec(7, 5, turnover="l1"))
    found = make_layer("mdfp", ProblemSpec(7, 5, 50 / dollars, budget=dollars))(
        forecast, covariance, dollars * holdings
    )
    torch.testing.assert_close(found / dollars, make_layer("mdfp", spec)(*leaves), rtol=0, atol=1e-6 + 0.1 / dollars)


def test_a_riskless_gain_is_found_before_any_step():
    days, forecast = np.random.default_rng(1).normal(0, 0.01, (2, 5, 30))
    given = [torch.tensor(part) for part in (forecast, days.T @ days / 5, np.full(30, 1 / 30))]
    layer = make_layer("mdfp", ProblemSpec(30, 5, min_weight=-np.inf))
    with pytest.raises(ConvergenceError, match="index 1 has no minimum"):
        layer(torch.stack([1e-3 * given[0], given[0]]), *given[1:])
    assert layer.info is None and layer(1e-3 * given[0], *given[1:]).isfinite().all()  # costs outweigh a small gain


def test_a_layer_runs_without_the_private_parts_of_pytorch(monkeypatch):
    layer, leaves = make_layer("mdfp", spec := ProblemSpec(3, 2)), inputs(spec)
    expected = torch.autograd.grad(layer(*leaves).square().sum(), leaves)
    monkeypatch.setattr(torch_private, "_CORE", None)
    torch.testing.assert_close(torch.autograd.grad(layer(*leaves).square().sum(), leaves), expected)
    with pytest.raises(RuntimeError, match="its own words"), layer._blaming_transforms():
        raise RuntimeError("its own words")


def test_a_numba_that_has_moved_its_parts_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "layerbench.layers.runtime.simd", None)
    with pytest.raises(LayerUnavailableError, match=r"this Numba.*constraints\.txt"):
        load_kernels("any")


def test_a_kernel_that_does_not_compile_is_not_blamed_on_numba(tmp_path, monkeypatch):
    source = "from numba import njit\nrun_job = njit('void()')(lambda: no_such_name)"
    (tmp_path / "mistyped.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RuntimeError, match=r"(?s)our kernel mistyped does not compile.*no_such_name") as raised:
        load_kernels("mistyped")
    assert not isinstance(raised.value, LayerUnavailableError) and "constraints.txt" not in str(raised.value)


def test_apple_chips_are_told_apart(monkeypatch):
    monkeypatch.setattr(environment.Path, "read_text", lambda *_: "")
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: "Apple M3 Pro\n")
    assert environment._processor() == "Apple M3 Pro"
