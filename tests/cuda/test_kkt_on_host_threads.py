"""The kernels of `kkt@cuda`, with their memory and their launches, on the host. Only the driver's calls differ."""

import subprocess
from pathlib import Path

import pytest
import torch
from kkt_on_a_device import *  # noqa: F403

from layerbench.layers.cuda import build, drivers


@pytest.fixture(scope="module")
def host_driver():
    return drivers.HostDriver()


@pytest.fixture
def device(host_driver, monkeypatch):
    monkeypatch.setattr(drivers, "driver_for", lambda _: host_driver)
    return torch.device("cpu")


def test_the_kernels_assemble_for_sm_90(tmp_path):
    pathfinder = pytest.importorskip("cuda.pathfinder")
    ptxas = pathfinder.find_nvidia_binary_utility("ptxas")
    if ptxas is None:
        pytest.skip("ptxas is not installed")
    code = build.ptx(Path(pathfinder.find_bitcode_lib("device")))
    assert f".entry {build.KERNEL}(".encode() in code and b".extern" not in code
    (tmp_path / "kkt.ptx").write_bytes(code)
    subprocess.run([ptxas, "-arch=sm_90", "kkt.ptx", "-o", "kkt.cubin"], cwd=tmp_path, check=True)
