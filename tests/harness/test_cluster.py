import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil
import pytest
from helpers import QUICK, ROOT, wait_until, write_prices

from layerbench.harness.jobs.environment import available_cores
from layerbench.ipmo import BacktestResult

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
    parents = psutil.Process(int(log.read_text().split()[0])).parents()
    os.kill(next(parent for parent in parents if "server.py" not in " ".join(parent.cmdline())).pid, signal.SIGKILL)


def run_and_kill_a_worker(cli, command, cluster):
    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill_the_worker_behind_the_first_call, Path("calls").resolve())
        code, _, err = cli(command, "--scheduler", cluster.scheduler_address)
        killing.result()
    assert code == 0, err
    return pd.read_csv("calls", sep=" ", names=["pid", "start", "end"])


def test_a_sweep_survives_a_killed_worker_and_cells_never_overlap(cli, cluster):
    command = "run --layers faulty:Logs --assets 3 --horizons 2,3 --windows 1 --epochs 1 --sample-seconds 0 --out out"
    calls = run_and_kill_a_worker(cli, command, cluster)
    assert pd.read_csv("out/summary.csv")["status"].tolist() == ["ok", "ok"]
    spans = calls.groupby("pid").agg(start=("start", "min"), end=("end", "max")).sort_values("start").to_numpy()
    assert len(spans) >= 3 and (spans[1:, 0] >= spans[:-1, 1]).all()
    # The nannies' allocator setting slows a solve, and must not reach a cell.
    with distributed.Client(cluster.scheduler_address) as client:
        assert all(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values())
    for path in Path("out/records").iterdir():
        variables = json.loads(path.read_text())["variables_set"]
        assert "MALLOC_TRIM_THRESHOLD_" not in variables and variables["OMP_NUM_THREADS"] == str(available_cores())


def test_a_family_and_a_cvxpy_problem_from_outside_run_there(cli, cluster):
    command = "run --problem ridge:Ridge,allocation:allocation --features 3 --layers kkt --epochs 1 --sample-seconds 0"
    assert cli(f"{command} --out out", "--scheduler", cluster.scheduler_address)[0] == 0
    rows = pd.read_csv("out/summary.csv").set_index("problem")
    assert rows["status"].tolist() == ["ok", "ok"] and rows.loc["ridge:Ridge", "variables"] == 3
    assert rows.loc["allocation:allocation", "payoff_gradient_error"] < 1e-6


def test_a_study_survives_a_killed_worker_and_equals_a_local_one(cli, cluster):
    write_prices(Path("p.csv"), days=132)
    command = "backtest --data p.csv --strategy ipmo --horizon 2 --epochs 1 --training-windows 3 --seeds 2"
    run_and_kill_a_worker(cli, f"{command} --layer faulty:Logs --out there", cluster)
    assert cli(f"{command} --layer faulty:Wrapped --out here")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("there/metrics.csv"), pd.read_csv("here/metrics.csv"), rtol=1e-4)
    header = BacktestResult.load_with_header(next(Path("there/backtests").iterdir()))[1]
    assert header["threads"] == 1 and header["variables_set"]["OMP_NUM_THREADS"] == "1"  # the worker's, not ours


def test_a_module_that_the_workers_lack_is_sent_or_refused(cli, cluster, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "mine")
    Path("mine").mkdir()
    Path("mine/sent_layer.py").write_text("from sent_helper import Mine\n")
    Path("mine/sent_helper.py").write_text("from faulty import ScaledQP as Mine\n")
    Path("mine/picky_layer.py").write_text(f"import os\nassert os.getpid() == {os.getpid()}, 'no'\nMine = print\n")
    command = f"run --problem projection --variables 4 {QUICK} --scheduler {cluster.scheduler_address} --layers"
    code, _, err = cli(command, "picky_layer:Mine")
    assert code == 2 and "a Dask worker cannot load picky_layer" in err and not Path("out/summary.csv").exists()
    assert cli(command.replace("--out out", "--out other"), "sent_layer:Mine")[0] == 0
    assert pd.read_csv("other/summary.csv")["status"].tolist() == ["inaccurate"]
