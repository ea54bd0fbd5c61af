"""What needs a real GPU. `make gpu` runs it."""

import time

import pandas as pd
import pytest
import torch
from helpers import QUICK, skip_if_unavailable, write_prices
from on_any_device import *  # noqa: F403

from layerbench.harness.cell import Cell
from layerbench.harness.conformance import CHECKS, CONSTRAINED, Subject
from layerbench.harness.measure.timing import measure_cell
from layerbench.harness.workload import cell_reference

pytestmark = pytest.mark.cuda
STRICT = {"device": "cuda", "max_weight_error": 1e-7, "max_gradient_error": 1e-5}


def measured(cell):
    return measure_cell(cell, None, cell_reference(cell), 0, time.time() + 60)


@pytest.mark.parametrize("check", [name for name in CHECKS if name != "steady_memory"])
@pytest.mark.parametrize("name, turnover", [("mdfp@torch", "smooth_l1"), ("kkt@torch", "quadratic")])
def test_the_tensor_engine_conforms(name, turnover, check):
    CHECKS[check](Subject(name, turnover, **STRICT))


@pytest.mark.parametrize("check", CONSTRAINED)
def test_it_takes_constrained_portfolios(check):
    CONSTRAINED[check](Subject("mdfp@torch", "l1", **STRICT))


@pytest.mark.parametrize("name", ["qpth", "qpax", "ffolayer"])
def test_a_peer_that_can_solve_on_the_gpu_does(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    if name == "qpax" and pytest.importorskip("jax").default_backend() != "gpu":
        pytest.skip("this JAX is a CPU build")
    record = measured(Cell.of(name, "random-qp", variables=30, windows=64, checked=2, device="cuda", epochs=1))
    assert not record["solves_on_host"] and record["weight_error"] < 1e-4
    assert record["added_device_mb"] > 64 * 30 * 30 * 8 / 2**20  # at least a factor for each member


def test_the_peak_is_not_one_from_before_the_cell():
    torch.empty(2**30, dtype=torch.uint8, device="cuda")
    assert measured(Cell.of("mdfp@torch", n_assets=4, horizon=3, device="cuda", epochs=1))["peak_device_mb"] < 512


def test_a_run_names_the_card_and_says_if_nothing_was_solved_on_it(cli):
    code, out, _ = cli(f"run --assets 4 --horizons 3 --layers mdfp --device cuda {QUICK}")
    (row,) = pd.read_csv("out/summary.csv").to_dict("records")
    assert code == 0 and "Nothing was solved on the GPU" in out
    assert row["status"] == "ok" and torch.cuda.get_device_name() in row["hardware"]


def test_curves_and_backtests_run_on_the_gpu(cli, tmp_path):
    assert cli("curves --layers mdfp@torch --assets 3 --horizon 2 --epochs 2 --device cuda --out curves")[0] == 0
    assert len(pd.read_csv("curves/curves.csv")) == 6
    flags = "--predictor rlinear,cnn-lstm --horizon 2 --epochs 1 --training-windows 4 --device cuda --out backtest"
    code, _, err = cli(f"backtest {flags} --data", write_prices(tmp_path / "prices.csv", days=150))
    assert code == 0, err
