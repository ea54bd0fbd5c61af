import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil
import pytest
from helpers import ROOT, wait_until, write_prices

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("CALL_LOG", str(tmp_path / "calls"))
    monkeypatch.syspath_prepend(ROOT / "tests")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as local:
        yield local


def kill_the_worker_behind_the_first_call(log):
    wait_until(lambda: log.exists() and log.read_text().endswith("\n"))
    os.kill(psutil.Process(int(log.read_text().split()[0])).ppid(), signal.SIGKILL)


def run_and_kill_a_worker(cli, command, cluster):
    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill_the_worker_behind_the_first_call, Path("calls").resolve())
        code, _, err = cli(command, "--scheduler", cluster.scheduler_address)
        killing.result()
    assert code == 0, err
    return pd.read_csv("calls", sep=" ", names=["pid", "start", "end"])


def test_a_sweep_survives_a_killed_worker_and_cells_never_overlap(cli, cluster):
    command = "run --layers faulty:Logs --assets 3 --horizons 2,3 --windows 1 --epochs 1 --out out"
    calls = run_and_kill_a_worker(cli, command, cluster)
    assert pd.read_csv("out/summary.csv")["status"].tolist() == ["ok", "ok"]
    spans = calls.groupby("pid").agg(start=("start", "min"), end=("end", "max")).sort_values("start").to_numpy()
    assert len(spans) >= 3 and (spans[1:, 0] >= spans[:-1, 1]).all()


def test_a_study_survives_a_killed_worker_and_equals_a_local_one(cli, cluster):
    write_prices(Path("p.csv"), days=132)
    command = "backtest --data p.csv --strategy ipmo --horizon 2 --epochs 1 --training-windows 3 --seeds 2"
    run_and_kill_a_worker(cli, f"{command} --layer faulty:Logs --out there", cluster)
    assert cli(f"{command} --layer faulty:Wrapped --out here")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("there/metrics.csv"), pd.read_csv("here/metrics.csv"), rtol=1e-4)
