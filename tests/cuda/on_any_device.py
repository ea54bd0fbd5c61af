"""Tests of a device named "cuda". `test_cuda.py` runs them on a GPU, and `on_second_device.py` on a simulated one."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from layerbench.harness.cell import Cell
from layerbench.harness.conformance import CHECKS, CONSTRAINED, GENERAL, Subject
from layerbench.harness.measure.timing import measure_cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.ipmo import BacktestConfig, run_backtest
from layerbench.layers import Layer, make_layer, solve_chain
from layerbench.layers.interface import devices
from layerbench.layers.peers import cvxpylayers_layer
from layerbench.problems import synthetic_returns


@pytest.fixture
def devices_seen(monkeypatch):
    """The type of device of the forecast, in each call of a portfolio layer."""
    seen = []
    evaluate = Layer.forward

    def forward(layer, *inputs, **options):
        seen.append(inputs[0].device.type)
        return evaluate(layer, *inputs, **options)

    monkeypatch.setattr(Layer, "forward", forward)
    return seen


@pytest.mark.parametrize(
    "name, turnover",
    [
        ("mdfp", "smooth_l1"),
        ("mdfp@torch", "smooth_l1"),
        ("kkt@torch", "l1"),
        ("bpqp", "quadratic"),
        ("piqp", "quadratic"),
        ("cvxpylayers-dense", "quadratic"),
    ],
)
def test_layers_answer_on_the_device(name, turnover):
    subject = Subject(name, turnover, tol=1e-8, device="cuda")
    assert not subject.run(subject.case())[0].is_cpu
    for check in (CHECKS["covariance_per_stage"], CONSTRAINED["factor_covariance"]):
        check(subject)


def test_a_general_layer_answers_on_the_device():
    GENERAL["bounded_control"](Subject("kkt", device="cuda"))


@pytest.mark.parametrize("name", ["mdfp", "kkt@torch", "mdfp-paper@torch"])
def test_a_chain_on_the_device_equals_one_on_the_host(name):
    case = Subject(name, device="cuda").case()
    layer, inputs = make_layer(name, case.spec), (case.forecast, case.covariance, case.holdings[0])
    there = solve_chain(layer, *inputs, warm_start=case.cotangent)
    assert not there.is_cpu and len(layer.info.converged) == 3
    torch.testing.assert_close(there.cpu(), solve_chain(layer, *(tensor.cpu() for tensor in inputs)))


@pytest.mark.parametrize(
    "cell, on_host",
    [
        (Cell.of("mdfp+warm", n_assets=4, horizon=3, device="cuda", epochs=2), True),
        (Cell.of("kkt@torch", n_assets=4, horizon=3, device="cuda", epochs=1), False),
        (Cell.of("bpqp", "projection", variables=5, device="cuda", epochs=1), True),
    ],
    ids=str,
)
def test_a_cell_is_measured_on_the_device(cell, on_host):
    record = measure_cell(cell, None, cell_reference(cell), 0, time.time() + 60)
    assert record["gradient_error"] < 1e-5 and record["solves_on_host"] == on_host
    assert record["added_device_mb"] == pytest.approx(record["peak_device_mb"] - record["baseline_device_mb"])
    assert record["baseline_device_mb"] > 0 and record["added_device_mb"] > 0


@pytest.mark.parametrize(
    "problem",
    [
        {"n_assets": 3, "horizon": 2, "turnover": "quadratic"},
        {"problem": "random-qp", "variables": 4},
        {"problem": "socp", "variables": 3, "cones": 1},
    ],
    ids=str,
)
def test_moreau_under_cvxpylayer_gets_the_tensors_where_they_are_if_it_has_cuda(problem, monkeypatch):
    """Moreau's CUDA build is stood in for by its CPU one."""
    pytest.importorskip("moreau")
    seen = []
    build = cvxpylayers_layer.CvxpyLayersLayer.build_layer

    def build_on_host(layer, model, stated):
        return build(layer, model._replace(values=[value.cpu() for value in model.values]), stated)

    def call(_, layer, model):
        seen.extend(value.is_cpu for value in model.values)
        return [output.to(model.device) for output in layer(*(value.cpu() for value in model.values))]

    monkeypatch.setattr(cvxpylayers_layer, "moreau_has_cuda", lambda: True)
    monkeypatch.setattr(cvxpylayers_layer.CvxpyLayersLayer, "build_layer", build_on_host)
    monkeypatch.setattr(cvxpylayers_layer.CvxpyLayersLayer, "call", call)
    cell = Cell.of("cvxpylayers-moreau", **problem, device="cuda", windows=2)
    work = Workload(cell)
    errors = work.errors(cell_reference(cell), x := work.forward(), work.backward(x))
    assert seen and not any(seen) and errors["weight_error"] < 1e-4


def test_random_checks_run_on_the_device(cli, monkeypatch, devices_seen):
    monkeypatch.setattr("layerbench.cli.checking.require_device", devices.require_device)
    assert cli("check mdfp --random 3 --device cuda")[0] == 0
    assert len(devices_seen) == 3 and "cpu" not in devices_seen


@pytest.mark.parametrize(
    "settings",
    [{"layer": "mdfp"}, {"layer": "mdfp@torch", "holdings": "batched"}, {"strategy": "mv", "max_weight": 0.6}],
    ids=str,
)
def test_a_backtest_on_the_device_equals_one_on_the_host(settings, devices_seen):
    returns = synthetic_returns(4, 138, 0)
    returns.iloc[:8, 3] = np.nan  # an asset that is listed late
    config = BacktestConfig(horizon=2, epochs=2, training_windows=4, refit_every=6, start=f"{returns.index[127]:%F}")
    config = replace(config, **settings)
    there = run_backtest(returns, replace(config, device="cuda"))
    assert devices_seen and "cpu" not in devices_seen
    np.testing.assert_allclose(there.weights, run_backtest(returns, config).weights, atol=1e-3)


def test_a_planted_signal_is_learnt_on_the_device_as_on_the_host(cli, devices_seen):
    command = "planted --signal linear --assets 3 --horizon 2 --seeds 1 --steps 3 --windows 4"
    code, out, _ = cli(command, "--device", "cuda", "--out", "there")
    assert code == 0 and "The tensors go to the host for the solves of mdfp" in out
    assert devices_seen and "cpu" not in devices_seen
    assert cli(command, "--out", "here")[0] == 0
    there, here = (pd.read_csv(f"{folder}/planted.csv")["loss"] for folder in ("there", "here"))
    np.testing.assert_allclose(there, here, rtol=1e-6)
