"""What release 16851fe offered and stored keeps working. See release/README.md."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import asv_benchmarks, surface

from layerbench.cli.arguments import build_parser
from layerbench.ipmo import BacktestResult

RELEASE = Path(__file__).parent / "release"
PROMISED = json.loads((RELEASE / "surface.json").read_text())
COMMANDS = json.loads((RELEASE / "folders" / "commands.json").read_text())


@pytest.fixture
def resume(cli):
    """Repeats a command of the release on a copy of its folder, and checks that what was finished is kept."""

    def run(name):
        shutil.copytree(RELEASE / "folders" / name, name)
        shutil.copy(RELEASE / "files" / "synthetic_returns.csv", "returns.csv")
        finished = {path: path.read_bytes() for part in ("records", "backtests") for path in Path(name, part).glob("*")}
        code, out, err = cli(COMMANDS[name], "--out", name)
        assert code == 0, err
        assert finished and all(path.read_bytes() == content for path, content in finished.items())
        return out

    return run


def test_a_program_written_for_the_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(RELEASE / "program.py"))["result"].weights.shape == (80, 4)


def test_signatures_only_grow():
    now = surface.signatures()
    for name, promised in PROMISED["signatures"].items():
        assert now[name][: len(promised)] == promised, name
        added = now[name][len(promised) :]
        assert all("_empty" not in default or kind.startswith("VAR") for _, kind, default in added), name


def test_flags_keep_their_defaults_and_choices():
    now = surface.flags(build_parser())
    for flag, (default, choices) in PROMISED["flags"].items():
        assert now[flag][0] == default, flag
        assert not now[flag][1] or set(choices) <= set(now[flag][1]), flag


def test_profiles_keep_their_cells_in_order():
    now = surface.profiles()
    for name, promised in PROMISED["profiles"].items():
        assert [cell for cell in now[name] if cell in promised] == promised, name


@pytest.mark.parametrize("layer", asv_benchmarks.Layers.params[0])
def test_the_releases_benchmarks_run(layer):
    case, suite = (layer, 7, 10, "quadratic", "cpu"), asv_benchmarks.Layers()
    suite.setup({case[1:4]: asv_benchmarks.cell_reference(asv_benchmarks.asv_cell(*case))}, *case)
    for name in ("time_forward", "time_backward", "time_epoch", "peakmem_epoch", "track_iterations"):
        getattr(suite, name)(*case)
    assert suite.track_weight_error(*case) < 1e-3
    assert suite.track_gradient_error(*case) < (1 if layer in ("mdfp-paper", "cvxpylayers") else 1e-3)


def test_a_finished_run_opens_whole(resume, cli):
    assert "2 of 2 cells were already" in resume("run")
    stored = pd.read_csv(RELEASE / "folders" / "run" / "summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv("run/summary.csv")[stored.columns], stored)
    assert cli("report run")[0] == 0 and "2 cells compared" in cli("compare run run")[1]


def test_an_unfinished_run_resumes(resume):
    assert "2 of 3 cells were already" in resume("run-unfinished")
    assert pd.read_csv("run-unfinished/summary.csv")["status"].tolist() == ["ok"] * 3


def test_an_unfinished_profile_resumes(resume):
    assert "2 of " in resume("profile-unfinished")


def test_a_tuning_opens_with_its_figures_and_its_choice(resume, cli):
    resume("tune")
    stored = pd.read_csv(RELEASE / "folders" / "tune" / "grid.csv")
    pd.testing.assert_frame_equal(pd.read_csv("tune/grid.csv")[stored.columns], stored)
    assert cli("backtest --data returns.csv --tuned tune --training-windows 8 --epochs 1 --start 2009-12-01")[0] == 0


def test_an_unfinished_backtest_resumes_from_its_checkpoint(resume):
    (checkpoint,) = (RELEASE / "folders" / "backtest-unfinished" / "checkpoints").iterdir()
    resume("backtest-unfinished")
    result = BacktestResult.load(Path("backtest-unfinished/backtests") / checkpoint.name)
    with np.load(checkpoint) as stored:
        assert np.array_equal(result.weights[: len(stored["weights"])], stored["weights"])
        assert len(result.weights) > len(stored["weights"]) > 0
