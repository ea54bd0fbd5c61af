import errno
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import start_command, wait_until, write_prices

from layerbench.harness.cell import Cell
from layerbench.harness.jobs.isolate import Limits, child_variables, shared_server
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.profiles import PROFILES, expand
from layerbench.harness.run import run_cell
from layerbench.harness.trial import Trial

SMALL = "--assets 4 --horizons 3 --windows 2 --epochs 1 --sample-seconds 0"


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_run_judges_every_layer_and_survives_a_crash(cli):
    layers = "faulty:Crashes,mdfp,mdfp+warm,faulty:ScaledGradient,faulty:OffSimplex,faulty:NotANumber,bpqp@osqp"
    code, out, _ = cli(f"run {SMALL} --layers {layers} --out out --data", write_prices(Path("prices.csv")))
    rows = pd.read_csv("out/summary.csv").set_index("layer")
    assert code == 0
    assert rows["status"].tolist() == ["error", "ok", "ok", "inaccurate", "inaccurate", "error", "unavailable"]
    assert "signal 9" in rows.loc["faulty:Crashes", "reason"] and "signal 9" in out
    assert rows.loc["faulty:ScaledGradient", "gradient_error"] == pytest.approx(0.01, rel=1e-3)
    assert rows.loc["faulty:OffSimplex", "weight_error"] == pytest.approx(1e-3, rel=1e-3)
    assert rows.loc["mdfp+warm", "iterations"] < rows.loc["mdfp", "iterations"]
    assert (rows.loc["mdfp", ["forward_s", "backward_s", "epoch_s", "peak_rss_mb"]] > 0).all()
    assert Path("out/time_by_layer.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads(next(Path("out/records").glob("mdfp_*")).read_text())
    assert (record["format_version"], record["solver"], record["data"]) == (
        2,
        "structured",
        "prices.csv",
    )
    assert record["data_hash"] and record["hardware"] and record["versions"]["torch"] and "commit" in record


def test_limits_become_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hog = run_cell(Cell.of("faulty:Hogs", n_assets=3, horizon=2, windows=1), RunSettings(memory_mb=1000))
    assert hog.columns["status"] == "out_of_memory" and "1,000 MB" in hog.columns["reason"]
    hung = run_cell(Cell.of("faulty:Hangs", n_assets=3, horizon=2, windows=1), RunSettings(timeout=2))
    assert hung.columns["status"] == "timeout" and "2 s" in hung.columns["reason"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_loses_nothing_and_resumes(stop, cli, tmp_path):
    command = f"run {SMALL} --layers kkt,faulty:Hangs --out out"
    with start_command(command, tmp_path) as process:
        try:
            wait_until(Path("pids").exists)
            code, _, err = cli(command)
            assert code == 2 and "another run is using" in err
        finally:
            process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    wait_until(lambda: not any(alive(int(pid)) for pid in Path("pids").read_text().split()), seconds=10)
    (finished,) = Path("out/records").iterdir()
    before = finished.read_bytes()
    Path("released").touch()
    assert cli(command)[0] == 0
    assert finished.read_bytes() == before and pd.read_csv("out/summary.csv")["status"].tolist() == ["ok", "ok"]


def test_a_full_disk_keeps_finished_cells(cli, monkeypatch):
    command, sync = f"run {SMALL} --layers mdfp,kkt --device cuda:99 --out out", os.fsync

    def full_after_one_record(descriptor):
        if list(Path("out/records").glob("*.json")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_one_record)
        code, _, err = cli(command)
    assert code == 2 and "No space left" in err.splitlines()[-1]
    assert len(list(Path("out/records").iterdir())) == 1 and not list(Path("out").rglob("*.partial"))
    assert "1 of 2 cells were already" in cli(command)[1]


def test_resuming_with_other_settings_or_data_is_refused(cli):
    command = f"run {SMALL} --layers mdfp --device cuda:99 --out out --data {write_prices(Path('p.csv'))}"
    assert "nothing could run" in cli(command)[2]
    assert "(tol, combinations)" in cli(command, "--tol", 1e-3)[2]
    write_prices(Path("p.csv"), seed=1)
    assert "(data)" in cli(command)[2]


@pytest.mark.parametrize(
    "command, message",
    [
        ("run --layers nope", "unknown layer 'nope'"),
        ("run --layers mdfp@nope", "solver must be"),
        ("run --profile nope", "profile must be"),
        ("run --assets 7,x", "whole numbers"),
        ("run --horizons 0", "horizon must be"),
        ("run --assets 0", "n_assets must be"),
        ("run --assets 99999", "n_assets must be"),
        ("run --windows 100000000", "fewer windows"),
        ("run --turnover l2", "turnover must be"),
        ("run --device tpu", "device must be"),
        ("run --timeout -1", "timeout must be"),
        ("run --data missing.csv", "missing.csv: no such file"),
        ("run --data p.csv --assets 9", "has 4 assets"),
        ("run --out p.csv", "is a file"),
        ("report .", "holds no layerbench records"),
        ("compare a b", "no such folder"),
        ("backtest --data p.csv --strategy best", "strategy must be"),
        ("backtest --data p.csv --strategy ew --start 01/02/2020", "start must be a date"),
        ("backtest --data p.csv --strategy ew --start 2009-02-01", "the earliest is"),
        ("backtest --data p.csv --strategy ew --periods soon", "period"),
        ("backtest --data p.csv --predictor gpt", "predictor must be"),
        ("backtest --data p.csv --predictor torch.nn:ReLU --training-windows 5", "positional argument"),
        ("run --problem nope", "there is no 'nope'"),
        ("run --problem p.csv", "must be in a .mat or .npz file"),
        ("run --problem mpc --assets 7", "n_assets is not a setting of mpc"),
        ("run --variables 7", "variables is not a setting of portfolio"),
        ("run --problem random-qp --variables 20000", "over the limit of 20,000,000"),
        ("run --problem random-qp --active-share 1", "cannot be independent"),
        ("run --layers mdfp+defaults", "defaults"),
        ("run --max-weight 0.1", "max_weight sums to 0.7 over the 7 assets"),
        ("run --forecasts perfect", "forecasts must be"),
        ("compare a b --layers mdfp", "needs --paired"),
        ("compare --paired mdfp nope", "neither a layer nor a git revision"),
        ("check nope", "unknown layer"),
        ("", "required"),
    ],
)
def test_a_mistake_is_one_line(cli, command, message):
    write_prices(Path("p.csv"))
    code, _, err = cli(command)
    (line,) = [line for line in err.splitlines() if not line.startswith("[0/")]  # progress aside
    assert code == 2 and message in line


def test_profiles_and_overrides():
    for profile in PROFILES:
        cells = expand(profile, {})
        assert len({cell.key for cell in cells}) == len(cells) > 0
    cells = expand("quick", {"n_assets": [100], "horizon": [10, 150], "layer": ["kkt"]})
    assert [(cell.sizes["n_assets"], cell.sizes["horizon"], cell.windows) for cell in cells] == [
        (100, 10, 2),
        (100, 150, 2),
    ]


def test_the_stress_profile_scores_a_layer(cli):
    assert cli("run --profile stress --layers faulty:CleansInput --turnover quadratic --out out")[0] == 0
    (row,) = pd.read_csv("out/summary.csv").to_dict("records")
    assert (row["status"], row["reason"]) == ("inaccurate", "bad_input")
    assert row["checks_passed"] == row["checks_run"] - 1
    assert cli("report out")[0] == 0 and "bad_input" in Path("out/report/report.html").read_text()


def test_compiling_is_timed_apart_for_any_layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = RunSettings(timeout=2.5, oracle_timeout=60, sampling=0)
    record = run_cell(Cell.of("faulty:Compiles", n_assets=3, horizon=2, windows=1), settings)
    assert record.columns["status"] == "ok" and record.columns["compile_s"] > 3


def test_a_fast_layer_gets_more_samples_than_asked_for():
    record = run_cell(Cell.of("kkt", n_assets=3, horizon=2, windows=1), RunSettings())
    assert (
        record.columns["epochs_timed"] == record.columns["passes_timed"] == len(record.columns["samples"]["epoch"]) > 3
    )


def test_each_cell_has_its_own_peak_memory():
    large, small = (
        run_cell(Cell.of("kkt", n_assets=100, horizon=100, windows=count, checked=1, epochs=1), RunSettings(sampling=0))
        for count in (100, 1)
    )
    assert large.columns["peak_rss_mb"] > small.columns["peak_rss_mb"] + 80


def test_a_module_that_starts_threads_is_not_preloaded(tmp_path, monkeypatch):
    (tmp_path / "restless.py").write_text(
        "import threading, time\nthreading.Thread(target=time.sleep, args=(60,)).start()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    server = shared_server(child_variables(1))
    assert server.with_modules(["restless"]) is server
    with closing(server.with_modules(["this"])) as warm:
        assert warm.run(eval, ("'this' in __import__('sys').modules",), Limits()).value is True


def test_a_folder_may_gain_layers_but_not_lose_them(cli):
    command = f"run {SMALL} --device cuda:99 --out out --layers"
    assert "were already" not in cli(command, "bpqp")[1]
    assert "1 of 4 cells were already" in cli(command, "kkt,bpqp,mdfp,moreau")[1]
    assert "(layer, combinations)" in cli(command, "bpqp")[2]


def test_a_run_for_a_gpu_fails_if_nothing_can_run(cli):
    code, _, err = cli(f"run {SMALL} --layers mdfp --device cuda:99 --out none")
    assert code == 2 and "nothing could run: no " in err
    assert pd.read_csv("none/summary.csv")["status"].tolist() == ["unavailable"]
    assert cli(f"run {SMALL} --layers mdfp --device cpu,cuda:99 --out some")[0] == 0


@pytest.mark.parametrize("command", ["backtest --data p.csv", "tune --data p.csv", "curves", "planted"])
@pytest.mark.parametrize("device, cause", [("cuda:99", "device"), ("tpu", "device must be cpu, cuda or cuda:N")])
def test_a_study_refuses_a_device_that_is_not_there(cli, command, device, cause):
    write_prices(Path("p.csv"))
    code, _, err = cli(command, "--device", device, "--out", "out")
    assert code == 2 and cause in err and not Path("out").exists()


def test_a_cuda_profile_has_our_layers_both_ways():
    assert {"mdfp", "mdfp@torch", "kkt@torch"} <= {cell.layer for cell in expand("speed", {"device": ["cuda"]})}


@pytest.mark.parametrize(
    "problem, sizes", [("projection", {"variables": 5}), ("portfolio", {"n_assets": 4, "horizon": 3})]
)
@pytest.mark.parametrize("name, windows, epochs", [("KeepsItsFirstAnswer", 1, 1), ("GivesItsLastAnswer", 3, 0)])
def test_a_layer_is_judged_on_a_batch_that_it_has_not_seen(problem, sizes, name, windows, epochs):
    layer = f"faulty:{name}"
    record = run_cell(Cell.of(layer, problem, **sizes, windows=windows, epochs=epochs), RunSettings(sampling=0))
    assert record.columns["status"] == "inaccurate" and record.columns["weight_error"] > 0.01
    assert Trial(layer, problem, **sizes, windows=windows).errors["weight_error"] > 0.01


def test_an_ok_says_if_no_gradient_was_judged(tmp_path):
    np.savez(tmp_path / "free.npz", P=np.diag([1.0, 0]), q=[-1.0, 0], lb=np.zeros(2), ub=np.full(2, 2.0))
    flags = ["--problem", str(tmp_path / "free.npz"), "--layers", "kkt", "--epochs", "0", "--sample-seconds", "0"]
    command = [sys.executable, "-m", "layerbench", "run", *flags, "--out", str(tmp_path / "out")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (row,) = pd.read_csv(tmp_path / "out/summary.csv").to_dict("records")
    assert (row["status"], row["reason"]) == ("ok", "no gradient was judged")
    assert "ok, gradient not judged" in printed
