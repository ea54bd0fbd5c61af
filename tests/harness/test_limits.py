import mmap
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import QUICK, write_prices

from layerbench.harness.cell import Cell
from layerbench.harness.jobs.isolate import Limits, child_variables, shared_server
from layerbench.harness.measure.memory import MemoryMeter
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.run import run_cell
from layerbench.harness.store.sources import load_results
from layerbench.harness.store.table import VERDICT
from layerbench.harness.verdicts.verdict import Kind


def detach():
    """Leaves a grandchild in a session of its own, whose parent has gone."""
    script = "import subprocess; print(subprocess.Popen(['sleep', '600'], start_new_session=True, stdout=-3).pid)"
    return int(subprocess.check_output([sys.executable, "-c", script]))


def share_pages(megabytes, children):
    pages = mmap.mmap(-1, megabytes * 2**20, flags=mmap.MAP_PRIVATE)
    for _ in range(megabytes):
        pages.write(b"x" * 2**20)
    for _ in range(children):
        if os.fork() == 0:
            time.sleep(600)
    time.sleep(1.5)


def test_a_detached_child_ends_with_its_cell():
    assert not psutil.pid_exists(shared_server(child_variables(1)).run(detach, (), Limits()).value)


def test_shared_pages_count_once():
    server = shared_server(child_variables(1))
    assert server.run(share_pages, (300, 6), Limits(memory_mb=1200)).status == "ok"
    assert server.run(share_pages, (1300, 0), Limits(memory_mb=1200)).status == "out_of_memory"


def test_a_problem_beyond_the_oracle_is_timed_and_not_called_ok(cli):
    """The oracle is stopped at the first look at its time, long before any machine could finish."""
    command = f"run --problem mpc --horizons 4000 --windows 1 --layers faulty:Instant {QUICK}"
    assert cli(command, "--oracle-timeout", 0.001)[0] == 0
    (row,) = pd.read_csv("out/summary.csv").to_dict("records")
    assert row["status"] == "no_reference" and "--oracle-timeout" in row["reason"] and row["forward_s"] > 0


def test_an_ascii_locale_crashes_nothing(tmp_path):
    path = write_prices(tmp_path / "pr\u00e9s.csv")
    path.write_text(path.read_text().replace(",", ",\u00e9", 1), encoding="utf-8")
    variables = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "layerbench", "data", "show", path], env=variables, capture_output=True
    )
    assert done.returncode == 0 and rb"\xe9" in done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds a process to cores")
def test_a_cell_gets_as_many_cores_as_it_has_threads():
    assert len(shared_server(child_variables(1)).run(os.sched_getaffinity, (0,), Limits()).value) == 1


def test_a_layer_that_times_out_is_spared_the_larger_sizes(cli):
    def tried():
        return [not verdict.has(Kind.OUTGROWN) for verdict in load_results([Path("out/summary.csv")])[VERDICT]]

    command = f"run --assets 3 --horizons 2,3 --windows 1 --layers faulty:Hangs --timeout 0.5 {QUICK}"
    for _ in range(2):  # and so it stays when the run resumes
        assert cli(command, "--skip-larger", "--oracle-timeout", 60)[0] == 0
        assert pd.read_csv("out/summary.csv")["status"].tolist() == ["timeout", "timeout"]
        assert tried() == [True, False]
    assert cli(command)[0] == 0 and tried() == [True, True]


@pytest.mark.parametrize(
    "changes, outgrows",
    [
        ({"horizon": 20}, True),
        ({"windows": 16, "n_assets": 9}, True),
        ({}, False),
        ({"horizon": 5}, False),
        ({"horizon": 20, "windows": 2}, False),
        ({"horizon": 20, "turnover": "l1"}, False),
        ({"horizon": 20, "tol": 1e-3}, False),
        ({"horizon": 20, "layer": "bpqp"}, False),
        ({"risk_aversion": 100.0}, False),
        ({"factors": 2}, False),
    ],
)
def test_only_a_larger_copy_of_a_cell_outgrows_it(changes, outgrows):
    assert Cell.of(**{"layer": "kkt"} | changes).outgrows(Cell.of("kkt")) == outgrows


@pytest.mark.parametrize("other", ["dqp-dense", "denoise"])
def test_no_cell_outgrows_one_of_a_family_that_cannot_have_its_sizes(other):
    assert not Cell.of("kkt", "dqp-sparse", variables=4600).outgrows(Cell.of("kkt", other))


def test_passes_can_be_timed_without_an_epoch():
    record = run_cell(Cell.of("kkt", n_assets=3, horizon=2, epochs=0), RunSettings(sampling=0))
    assert record.is_ok and record.has_backward_time and "epoch_s" not in record.columns
    with pytest.raises(ValueError, match="epochs must be at least 1"):
        Cell.of("mdfp+warm", epochs=0)


def added_memory(before, during):
    np.ones(before * 2**17).sum()
    meter = MemoryMeter()
    np.ones(during * 2**17).sum()
    return meter.columns()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can forget a peak")
def test_added_memory_is_not_hidden_by_an_earlier_peak():
    columns = shared_server(child_variables(1)).run(added_memory, (200, 40), Limits()).value
    assert columns["added_rss_mb"] == pytest.approx(40, abs=4)
    assert columns["peak_rss_mb"] == columns["baseline_rss_mb"] > 200
