"""The CUDA paths, on the device of `simulated.py`. `test_second_device.py` runs these."""

import time

import pytest
import torch
from simulated import DEVICE, Remote, SecondDevice

from layerbench.harness.conformance import CHECKS, CONSTRAINED, GENERAL, Subject
from layerbench.harness.measure.timing import measure_cell
from layerbench.harness.measure.workload import cell_reference
from layerbench.harness.plan.cell import Cell
from layerbench.layers import Layer, make_layer, solve_chain
from layerbench.layers.interface import devices


@pytest.fixture(autouse=True)
def synchronisations(monkeypatch):
    calls = []
    monkeypatch.setattr(devices, "require_device", lambda name: DEVICE if name == "cuda" else torch.device(name))
    monkeypatch.setattr(torch.cuda, "synchronize", calls.append)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: 2**21)
    with SecondDevice():
        yield calls


def test_the_device_is_as_strict_as_cuda():
    there = torch.ones(2).to(DEVICE)
    for mistake in (lambda: there + torch.ones(2), there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    assert (2 * there).cpu().tolist() == [2, 2]


@pytest.mark.parametrize(
    "name, turnover",
    [
        ("mdfp", "smooth_l1"),
        ("mdfp@torch", "smooth_l1"),
        ("kkt@torch", "l1"),
        ("bpqp", "quadratic"),
        ("cvxpylayers-dense", "quadratic"),
    ],
)
def test_layers_answer_on_the_device(name, turnover):
    subject = Subject(name, turnover, tol=1e-8, device="cuda")
    assert isinstance(subject.run(subject.case())[0], Remote)
    for check in (CHECKS["covariance_per_stage"], CONSTRAINED["factor_covariance"]):
        check(subject)


def test_a_general_layer_answers_on_the_device():
    GENERAL["bounded_control"](Subject("kkt", device="cuda"))


@pytest.mark.parametrize("name", ["mdfp", "kkt@torch", "mdfp-paper@torch"])
def test_a_chain_on_the_device_equals_one_on_the_host(name):
    case = Subject(name, device="cuda").case()
    layer, inputs = make_layer(name, case.spec), (case.forecast, case.covariance, case.holdings[0])
    there = solve_chain(layer, *inputs, warm_start=case.cotangent)
    assert isinstance(there, Remote) and len(layer.info.converged) == 3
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
def test_a_cell_is_measured_on_the_device(cell, on_host, synchronisations):
    record = measure_cell(cell, None, cell_reference(cell), 0, time.time() + 60)
    assert record["gradient_error"] < 1e-5 and (record["peak_device_mb"], record["solves_on_host"]) == (2, on_host)
    assert len(synchronisations) >= 3 * cell.epochs


def test_random_checks_run_on_the_device(cli, monkeypatch):
    seen, forward = [], Layer.forward
    monkeypatch.setattr("layerbench.cli.checking.require_device", devices.require_device)
    monkeypatch.setattr(
        Layer, "forward", lambda layer, *inputs: (seen.append(inputs[0].device), forward(layer, *inputs))[1]
    )
    assert cli("check mdfp --random 3 --device cuda")[0] == 0 and seen == [DEVICE] * 3
