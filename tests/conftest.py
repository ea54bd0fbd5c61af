import functools
import gc
import os
from pathlib import Path

import pytest
import torch
from helpers import WITHOUT_MOREAU
from hypothesis import HealthCheck, settings

from layerbench.cli import main
from layerbench.harness.jobs.isolate import shared_server

SLOW_TO_IMPORT = [
    "cvxpy",
    "cvxpylayers.torch",
    "layerbench.layers.portfolio.compiled.batch",
    "layerbench.layers.core.kernels.entry",
    "layerbench.layers.core.kernels_for_one_lane.entry",
    "layerbench.layers.peers.bpqp",
]

settings.register_profile(
    "quick", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


def pytest_collection_finish():
    """Every full collection of garbage would otherwise walk all that the test modules have imported."""
    gc.freeze()


@functools.cache
def preloaded(server):
    return server.with_modules(SLOW_TO_IMPORT)


@pytest.fixture(autouse=True)
def imports_shared_between_runs(request, monkeypatch):
    """Each run would import these again. The tests of staleness need a run to see what its layers import."""
    if request.path.name != "test_stale.py":
        target = "layerbench.harness.measure.preparation.shared_server"
        monkeypatch.setattr(target, lambda variables: preloaded(shared_server(variables)))


@pytest.fixture(autouse=True)
def programs_start_without_moreau(request, monkeypatch):
    """An audited script needs it, since it is CvxpyLayer's default solver."""
    if not request.path.name.startswith("test_audit"):
        monkeypatch.setenv("PYTHONPATH", str(WITHOUT_MOREAU), prepend=os.pathsep)


@pytest.fixture(autouse=True)
def no_pairing_for_noise(request, monkeypatch):
    """The other worker makes nearly every cell noisy, and each run would then spend seconds on pairing its layers."""
    if request.path.name != "test_noise.py":
        monkeypatch.setattr("layerbench.cli.benchmark.left_in_doubt", lambda records, pairings: [])


@pytest.fixture(autouse=True)
def runs_draw_nothing(request, monkeypatch):
    """A run's figures take longer than its cells, so they are drawn only where they are looked at."""
    if request.path.name not in ("test_figures.py", "test_options.py", "test_run.py", "test_qp_files.py"):
        monkeypatch.setattr("layerbench.cli.benchmark.write_time_figures", lambda table, folder, look: [])


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "answers").is_dir():
        pytest.skip("the reference answers and vendor prices are not in ../shared; they cannot be redistributed")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder. Returns its exit code, output and error output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LAYERBENCH_DEBUG", raising=False)
    monkeypatch.delenv("COLUMNS", raising=False)  # parallel workers set it

    def run(command, *more):
        try:
            code = main([*command.split(), *map(str, more)])
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run
