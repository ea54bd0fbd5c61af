import subprocess
import sys

from helpers import ROOT


def test_the_cuda_paths_on_a_simulated_device():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "tests/cuda/on_second_device.py",
    ]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout[-5000:]
