"""The CUDA paths, on the device of `simulated.py`. `test_second_device.py` runs these."""

import itertools
import time

import pytest
import torch
from on_any_device import *  # noqa: F403
from simulated import DEVICE, SecondDevice

from layerbench.harness.cell import Cell
from layerbench.harness.workload import Workload
from layerbench.layers import make_layer
from layerbench.layers.interface import devices
from layerbench.problems.qp import Projection


@pytest.fixture(autouse=True)
def synchronisations(monkeypatch):
    calls = []
    peaks = itertools.count(2**21, 2**20)
    monkeypatch.setattr(devices, "require_device", lambda name: DEVICE if name == "cuda" else torch.device(name))
    monkeypatch.setattr(torch.cuda, "synchronize", calls.append)
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: None)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**20)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: next(peaks))
    with SecondDevice():
        yield calls


def test_the_device_is_as_strict_as_cuda():
    there = torch.ones(2).to(DEVICE)
    for mistake in (lambda: there + torch.ones(2), there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    assert (2 * there).cpu().tolist() == [2, 2]


def test_every_timed_step_waits_for_the_device(synchronisations):
    work = Workload(Cell.of("kkt@torch", n_assets=4, horizon=3, device="cuda"))
    work.epoch()
    work.backward(work.forward())
    assert synchronisations == [DEVICE] * 3


def test_a_peer_pays_for_its_own_queued_work_and_not_for_ours(monkeypatch):
    now = [0.0]
    waits = iter([100.0, 1.0])  # for what the peer had queued, and then for our check

    def synchronise(device):
        now[0] += next(waits)

    layer = make_layer("osqp", Projection(2))
    P = torch.eye(2, dtype=torch.float64)[None].to(DEVICE)
    monkeypatch.setattr(torch.cuda, "synchronize", synchronise)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    layer.with_ridge(P)
    assert layer.untimed_s == 1.0
