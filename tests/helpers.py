import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from layerbench.layers import LayerUnavailableError
from layerbench.problems import synthetic_returns

ROOT = Path(__file__).resolve().parents[1]
TURNOVERS = ("smooth_l1", "quadratic")


def relative(found, expected):
    return float(((found - expected) ** 2).sum() ** 0.5 / (expected**2).sum() ** 0.5)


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
        env={**os.environ, "PYTHONPATH": str(ROOT / "tests")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
