"""Ctrl-C ends a long batch without waiting for all of it."""

import ctypes
import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from layerbench.layers import make_layer
from layerbench.layers.core.plan import Plan
from layerbench.layers.portfolio.compiled.job import SOLVE, PortfolioJob
from layerbench.layers.runtime import threads
from layerbench.layers.runtime.records import fields_of
from layerbench.problems import ProblemSpec
from layerbench.problems.qp import Projection


@pytest.fixture
def interrupt(monkeypatch):
    """Interrupts a long call before its first member. `look` is then given the job's address, once the call ends."""
    run = threads.run_interruptibly
    is_emptied = threading.Event()
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)

    def call(layer, inputs, look):
        seen = []

        def interrupted(function, argument, count, empty_queue):
            def work(address):
                is_emptied.wait(0.1)  # for the caller to begin waiting
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
                assert is_emptied.wait(60)
                function.ctypes(address)
                seen.append(look(address))

            run(SimpleNamespace(ctypes=work), argument, 1, lambda: (empty_queue(), is_emptied.set()))

        monkeypatch.setattr(threads, "run_interruptibly", interrupted)
        with pytest.raises(KeyboardInterrupt):
            layer(*inputs)
        return seen

    yield call
    signal.signal(signal.SIGUSR1, before)


def test_the_general_method_takes_no_member_after_an_interrupt(interrupt, monkeypatch):
    points = torch.from_numpy(np.random.default_rng(0).standard_normal((2000, 1000)))
    layer = make_layer("kkt", Projection(1000))
    expected = layer(points[:2])
    jobs = []
    run = Plan.run
    monkeypatch.setattr(Plan, "run", lambda plan, job, *rest: (jobs.append(job._alive), run(plan, job, *rest)))
    assert interrupt(layer, [points], lambda _: np.count_nonzero(jobs[0].solution)) == [0]
    assert torch.equal(layer(points[:2]), expected)


def test_the_portfolio_solver_takes_no_member_after_an_interrupt(interrupt):
    forecast = 1e-4 * torch.from_numpy(np.random.default_rng(0).standard_normal((2100, 100, 20)))
    shared = 1e-4 * torch.eye(20, dtype=torch.float64), torch.full((20,), 0.05, dtype=torch.float64)
    layer = make_layer("mdfp", ProblemSpec(20, 100))
    expected = layer(forecast[:2], *shared)

    def steps_taken(address):
        job = {
            name: ctypes.c_int64.from_address(address + 8 * field.slot).value
            for name, field in fields_of(PortfolioJob).items()
        }
        assert job["task"] == SOLVE
        return sum((ctypes.c_double * job["members"]).from_address(job["report"]))

    assert interrupt(layer, [forecast, *shared], steps_taken) == [0]
    assert torch.equal(layer(forecast[:2], *shared), expected)
