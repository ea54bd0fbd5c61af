import math
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from layerbench.harness.jobs.load import LoadMeter
from layerbench.harness.paired import intervals, revisions
from layerbench.harness.paired.contest import Contest, Effort
from layerbench.harness.paired.intervals import Interval, interval

SMALL = "--assets 4 --horizons 3 --windows 2"


def git(*arguments):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return subprocess.run(["git", *identity, *arguments], check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("comparisons", [1, 12])
def test_the_intervals_hold_together_19_times_in_20(comparisons):
    trials = np.random.default_rng(0).normal(math.log(1.1), 0.02, (600, comparisons, 5))
    covered = [
        all(found.low < 1.1 < found.high for found in (interval(pairs, comparisons) for pairs in trial))
        for trial in trials
    ]
    assert 0.93 < np.mean(covered) < 0.98


def simulated_pairing(rng, ratio, noise, drift):
    """The interval at which a real contest stops, if its pairs have this noise and share this drift."""
    contest = Contest([], None, None, None, ["both"], 1, 0.0)
    shared = rng.normal(0, drift)

    def one_pair():
        contest.pairs.append([({"both": 1.0}, {"both": ratio * math.exp(shared + rng.normal(0, noise))})])
        contest.loads.append(0.0)

    contest._one_pair = one_pair
    contest.run(Effort(0.0, fewest_pairs=25))
    return contest.intervals()["both"]


@pytest.mark.parametrize("ratio, noise, drift", [(1.0, 0.04, 0.0), (1.2, 0.08, 0.0), (15.0, 0.01, 0.02)])
def test_an_interval_holds_although_a_pairing_stops_when_it_looks_tight(ratio, noise, drift):
    rng = np.random.default_rng(0)
    found = [simulated_pairing(rng, ratio, noise, drift) for _ in range(300)]
    assert np.mean([one.low < ratio < one.high for one in found]) >= 0.9


def test_a_pairing_takes_the_load_of_other_work(cli, monkeypatch):
    monkeypatch.setattr(LoadMeter, "share_of_others", lambda meter: 0.4)
    assert "too busy to trust" in cli(f"compare --paired mdfp kkt {SMALL} --budget-seconds 0.1")[1]


def test_verdicts():
    verdicts = [Interval(1.1, *ends).verdict for ends in ((1.06, 1.2), (1.0, 1.2), (0.5, 1.05))]
    assert verdicts == ["slower", "cannot tell", "not slower"]
    assert interval([5.0], 1).verdict == "cannot tell"


def test_two_layers(cli, monkeypatch):
    """The slowdown is tenfold, so that no machine is too noisy for the verdict."""
    monkeypatch.setenv("SLOWDOWN", "9")
    monkeypatch.setattr(intervals, "_TIGHT_ENOUGH", math.inf)
    code, out, _ = cli(f"compare --paired faulty:Wrapped faulty:Slower {SMALL} --budget-seconds 100 --out out")
    assert code == 1 and "worse: slower forward" in out and "slower forward" in Path("out/paired.md").read_text()
    (row,) = pd.read_csv("out/paired.csv").to_dict("records")
    assert 1.05 < row["forward_low"] < row["forward_ratio"] < row["forward_high"] and row["B_gradient_error"] < 1e-5
    assert "would be overwritten" in cli("compare --paired mdfp kkt --out out")[2]


@pytest.mark.parametrize(
    "layers, code, words",
    [
        ("mdfp kkt", 0, "1 cannot tell"),
        ("kkt faulty:ScaledGradient", 1, "larger forecast gradient error"),
        ("kkt faulty:Crashes", 1, "signal 9"),
        ("bpqp@osqp kkt", 2, "no cell could be compared"),
    ],
)
def test_one_pair_tells_of_errors_but_not_of_time(cli, layers, code, words):
    found = cli(f"compare --paired {layers} {SMALL} --budget-seconds 0.1")
    assert found[0] == code and words in found[1] + found[2]


def test_two_revisions_of_a_users_repository(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    Path("repo").mkdir()
    monkeypatch.chdir("repo")
    git("init")
    for layer in ("Wrapped", "ScaledGradient"):
        Path("revised.py").write_text(f"from faulty import {layer} as Mine\n")
        git("add", ".")
        git("commit", "-m", layer)
    Path("revised.py").write_text("from faulty import Crashes as Mine\n")
    code, out, _ = cli(f"compare --paired HEAD~1 HEAD --layers revised:Mine {SMALL} --budget-seconds 0.1")
    assert code == 1 and "larger forecast gradient error" in out and "signal" not in out
    assert "Crashes" in Path("revised.py").read_text() and git("stash", "list") == ""


def test_the_release_is_a_valid_revision(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(ROOT)
    try:
        revisions.resolve("16851fe")
    except ValueError:
        pytest.skip("this checkout has no history")
    command = f"compare --paired 16851fe . --layers bpqp --problem portfolio,mpc {SMALL} --budget-seconds 0.1 --out"
    assert cli(command, tmp_path / "out")[0] == 0
    known, unknown = pd.read_csv(tmp_path / "out/paired.csv").to_dict("records")
    assert known["A_gradient_error"] < 1e-3 and "16851fe: unavailable: this revision does not know" in unknown["reason"]


def test_a_run_pairs_mdfp_with_its_best_peer(cli):
    command = (
        f"run {SMALL} --layers mdfp,faulty:ScaledGradient,bpqp --sample-seconds 0 --intervals --budget-seconds "
        "0.1 --out out"
    )
    assert cli(command)[0] == 0 and cli("report out")[0] == 0
    (row,) = pd.read_csv("out/report/tables/ratios.csv").to_dict("records")
    assert row["rival"] == "bpqp (tuned)" and " to " in row["speed-up (95% interval)"]


@pytest.mark.parametrize("folder", [".", "src"])
def test_each_side_is_its_own_revision_whatever_is_installed(cli, tmp_path, monkeypatch, folder):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    name = f"theirs_{len(folder)}"
    Path("installed").mkdir()
    Path(f"installed/{name}.py").write_text("from faulty import Wrapped as Mine\n")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    Path("repo", folder).mkdir(parents=True)
    monkeypatch.chdir("repo")
    git("init")
    git("commit", "--allow-empty", "-m", "Begin")
    Path(folder, f"{name}.py").write_text("from faulty import Wrapped as Mine\n")
    git("add", ".")
    git("commit", "-m", "Add the layer")
    Path(folder, f"{name}.py").write_text("from faulty import ScaledGradient as Mine\n")
    flags = f"--layers {name}:Mine {SMALL} --budget-seconds 0.1"
    code, out, _ = cli(f"compare --paired HEAD . {flags}")
    assert code == 1 and "larger forecast gradient error" in out
    code, out, _ = cli(f"compare --paired HEAD~1 HEAD {flags}")
    assert code == 0 and "HEAD~1 lacks" in out
