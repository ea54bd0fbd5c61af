import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from layerbench.layers import LayerUnavailableError
from layerbench.problems import synthetic_returns
from layerbench.problems.portfolio.inputs import as_batch, checked_problem

ROOT = Path(__file__).resolve().parents[1]
WITHOUT_MOREAU = ROOT / "tests/without_moreau"
GOOD = {"P": np.eye(3), "q": [-1.0, -2, -3], "G": [[0, 0, 1.0]], "h": [0.5], "A": [[1.0, 1, 0]], "b": [2.0], "lb": None}
QUICK = "--epochs 1 --sample-seconds 0 --tuning-seconds 0 --out out"
TURNOVERS = ("smooth_l1", "quadratic")


def relative(found, expected):
    return float(((found - expected) ** 2).sum() ** 0.5 / (expected**2).sum() ** 0.5)


def problem_of(case):
    return checked_problem(case.spec, as_batch(case.spec, case.forecast, case.covariance, case.holdings))


def arrays_of(case):
    return {name: tensor.numpy() for name, tensor in case.named.items()}


def skip_if_unavailable(subject):
    try:
        subject.layer(subject.case())
    except LayerUnavailableError as error:
        pytest.skip(str(error))


def write_prices(path, n_assets=4, days=400, seed=0):
    (100 * (1 + synthetic_returns(n_assets, days, seed)).cumprod()).to_csv(path)
    return path


def start_command(command, cwd):
    return subprocess.Popen(
        [sys.executable, "-m", "layerbench.cli", *command.split()],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": f"{ROOT}/tests:{ROOT}/docs/examples:{WITHOUT_MOREAU}"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    )


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)
