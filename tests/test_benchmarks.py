import dataclasses
import importlib
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.fixture
def workloads(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.workloads")


def test_every_workload_is_the_one_that_its_version_names(workloads):
    """If this fails, the work has changed: put the new numbers in SIGNATURES, which starts a new asv series."""
    for problem in workloads.SIGNATURES:
        assert workloads.is_pinned(problem), (problem, workloads.signature(problem))


def test_changed_work_is_noticed_and_gets_a_new_version(workloads, monkeypatch):
    def version():
        return workloads.versioned(["mpc"])(type("Suite", (), {"time_it": lambda self: 0})).time_it.version

    before, make_cell = version(), workloads.make_cell
    monkeypatch.setattr(workloads, "make_cell", lambda *given: dataclasses.replace(make_cell(*given), seed=1))
    assert not workloads.is_pinned("mpc")
    monkeypatch.setitem(workloads.SIGNATURES, "mpc", workloads.signature("mpc"))
    assert version() != before


def test_a_failed_case_loses_no_other(workloads, monkeypatch):
    suites = importlib.import_module("benchmarks.layers")
    monkeypatch.setattr(suites, "is_pinned", lambda problem: True)
    monkeypatch.setattr(suites, "tracked", lambda layer, case, device: {"weight_error": 1 / (case != "socp")})
    prepared = (suite := suites.Batches()).prepare()
    assert suite.track_weight_error(prepared, "kkt", "small-qps", "cpu") == 1
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        suite.setup(prepared, "kkt", "socp", "cpu")


def test_a_family_is_skipped_on_a_release_that_lacks_it(workloads, monkeypatch):
    monkeypatch.setattr(workloads, "_RELEASE", (0, 2))
    assert workloads.make_cell("kkt", "socp", "cpu").problem == "socp"
    with pytest.raises(NotImplementedError):
        workloads.make_cell("kkt", "denoise", "cpu")


def test_the_kernels_are_loaded_before_asv_forks():
    program = "import sys, benchmarks.workloads; sys.modules['layerbench.layers.portfolio.compiled.batch']"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
