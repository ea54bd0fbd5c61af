"""What each release offered and stored keeps working. See README.md."""

import importlib
import json
import pickle
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import surface
import torch
from helpers import QUICK, ROOT

from layerbench.cli.arguments import build_parser
from layerbench.harness.report import tables
from layerbench.harness.store.sources import load_results
from layerbench.ipmo import BacktestResult
from layerbench.problems.storage import digest

HERE = Path(__file__).parent
FIRST, SECOND, THIRD = HERE / "16851fe", HERE / "0cc3b1a", HERE / "1a14b1d"
each_release = pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=lambda release: release.name)


def promised(release, part):
    return json.loads((release / "surface.json").read_text())[part]


@pytest.fixture
def resume(cli):
    """Repeats a command of a release on a copy of its folder, and checks that what was finished is kept."""

    def run(release, name, exit_code=0):
        shutil.copytree(release / "folders" / name, name)
        shutil.copy(HERE / "files" / "synthetic_returns.csv", "returns.csv")
        shutil.copy(HERE / "files" / "small_qp.npz", ".")
        parts = ("records", "backtests", "ratios")
        finished = {path: path.read_bytes() for part in parts for path in Path(name, part).glob("*")}
        code, out, err = cli(json.loads((release / "folders" / "commands.json").read_text())[name], "--out", name)
        assert code == exit_code, err
        assert finished and all(path.read_bytes() == content for path, content in finished.items())
        return out

    return run


@each_release
def test_a_program_written_for_the_release_runs(release, tmp_path):
    finished = subprocess.run([sys.executable, release / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@each_release
def test_signatures_only_grow(release):
    now = surface.signatures()
    for name, before in promised(release, "signatures").items():
        assert now[name][: len(before)] == before, name
        assert all("_empty" not in default or kind.startswith("VAR") for _, kind, default in now[name][len(before) :])


def test_classes_keep_their_members():
    now = surface.members()
    for name, before in promised(THIRD, "members").items():
        assert not set(before) - set(now[name]), name


def test_pickled_layers_give_the_same_answers_and_have_gradients():
    for layer, inputs, answer in pickle.loads((THIRD / "layers.pickle").read_bytes()):
        found = layer(inputs[0].requires_grad_(), *inputs[1:])
        torch.testing.assert_close(found, answer, atol=1e-6, rtol=1e-6)
        (gradient,) = torch.autograd.grad(found[0].square().sum(), inputs[0])
        assert gradient.isfinite().all() and layer.info.converged.all(), layer


@each_release
def test_flags_keep_their_defaults_and_choices(release):
    now = surface.flags(build_parser())
    for flag, (default, choices) in promised(release, "flags").items():
        assert now[flag][0] == default, flag
        assert not now[flag][1] or set(choices) <= set(now[flag][1]), flag


@each_release
def test_profiles_keep_their_cells_in_order(release):
    fields = "layer n_assets horizon turnover windows epochs tol risk_aversion turnover_penalty smoothing".split()
    now = surface.profiles()
    for name, before in promised(release, "profiles").items():
        cells = [digest(cell) if release != FIRST else " ".join(str(cell[f]) for f in fields) for cell in now[name]]
        assert [cell for cell in cells if cell in before] == before, name


@pytest.mark.parametrize("layer", ["mdfp", "kkt", "mdfp-paper", "bpqp", "cvxpylayers"])
def test_the_first_releases_benchmarks_run(layer):
    module = runpy.run_path(str(FIRST / "asv_benchmarks.py"))
    case, suite = (layer, 7, 10, "quadratic", "cpu"), module["Layers"]()
    suite.setup({case[1:4]: module["cell_reference"](module["asv_cell"](*case))}, *case)
    for name in ("time_forward", "time_backward", "time_epoch", "peakmem_epoch", "track_iterations"):
        getattr(suite, name)(*case)
    assert suite.track_weight_error(*case) < 1e-3
    assert suite.track_gradient_error(*case) < (1 if layer in ("mdfp-paper", "cvxpylayers") else 1e-3)


@pytest.mark.parametrize("name", ["Kkt", "Families", "Constrained"])
def test_the_second_releases_benchmarks_run(name, monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    suite = getattr(importlib.import_module("0cc3b1a.benchmarks.layers"), name)()
    suite.params = [values[:1] for values in suite.params]
    case, prepared = [values[0] for values in suite.params], suite.setup_cache()
    for timed in (suite.time_forward, suite.time_backward, suite.time_epoch):
        timed(prepared, *case)
    assert suite.track_gradient_error(prepared, *case) < 1e-4


@pytest.mark.parametrize(
    "release, name, cells",
    [(FIRST, "run", 2), (SECOND, "families", 6), (SECOND, "file", 2), (SECOND, "constrained", 2)],
)
def test_a_finished_run_opens_whole(release, name, cells, resume, cli):
    assert f"{cells} of {cells} cells were already" in resume(release, name)
    stored = pd.read_csv(release / "folders" / name / "summary.csv")
    now = pd.read_csv(f"{name}/summary.csv")[stored.columns]
    pd.testing.assert_frame_equal(now.where(stored.notna()), stored, check_dtype=False)  # a blank may have been filled
    assert cli("report", name)[0] == 0 and f"{cells} cells compared" in cli("compare", name, name)[1]


def command_of(name):
    return json.loads((THIRD / "folders" / "commands.json").read_text())[name]


@pytest.mark.parametrize("name", ["run", "unsolvable", "audit"])
@pytest.mark.parametrize("part", [".", "summary.csv"])
def test_a_folder_of_the_third_release_opens_whole(name, part, cli):
    folder = THIRD / "folders" / name
    stored = pd.read_csv(folder / "summary.csv").dropna(axis=1, how="all")
    now = load_results([folder / part])[stored.columns]
    pd.testing.assert_frame_equal(now.where(stored.notna()), stored, check_dtype=False, rtol=1e-5)
    assert cli("report", folder / part, "--out", "report")[0] == 0
    assert f"{len(stored)} cells compared, 0 in only one run, 0 regressed" in cli("compare", folder, folder / part)[1]


def test_the_third_releases_verdicts_are_still_understood(cli):
    cli("report", THIRD / "folders" / "unsolvable", "--out", "report")
    (scores,) = pd.read_csv("report/tables/files.csv").to_dict("records")
    assert (scores["files"], scores["solved %"]) == (1, 100)  # the infeasible file counts against no layer
    lines = tables.failure_lines(load_results([THIRD / "folders" / "run"]))
    assert lines[0].startswith("cvxpylayers+defaults: inaccurate in 2 cell(s): weight error up to 6.2e-06, D gradient")
    cli("report", THIRD / "folders" / "run", "--out", "paired")
    assert pd.read_csv("paired/tables/ratios.csv")["speed-up (95% interval)"][0] == "12.2 (9.6 to 15.5)"


def test_an_unfinished_run_of_the_third_release_resumes(cli):
    """Its records name their code, so those of another release are measured again."""
    shutil.copytree(THIRD / "folders" / "run-unfinished", "out")
    shutil.copy(HERE / "files" / "synthetic_returns.csv", "returns.csv")
    columns = set(pd.read_csv("out/summary.csv").columns)
    assert cli(command_of("run-unfinished"), "--out", "out")[0] == 0
    summary = pd.read_csv("out/summary.csv")
    assert summary["status"].tolist() == ["ok"] * 3 and columns <= set(summary.columns)
    assert len(list(Path("out/records").iterdir())) == 3


@pytest.mark.parametrize("file, status", [("two_layers-line-8.npz", "inaccurate"), ("two_layers-line-13.npz", "ok")])
def test_a_problem_file_of_the_third_release_runs(file, status, cli):
    pytest.importorskip("qpth")
    problem = THIRD / "folders" / "audit" / file
    assert cli(f"run --layers as-written,kkt {QUICK} --problem", problem)[0] == 0
    stored = pd.read_csv(problem.with_name("summary.csv")).query("problem == @file")
    now = pd.read_csv("out/summary.csv")
    assert now["status"].tolist() == [status, "ok"] and now["data_hash"].tolist() == stored["data_hash"].tolist()


def test_a_new_audit_keeps_one_of_the_third_release(cli):
    shutil.copytree(THIRD / "folders" / "audit", "out")
    before = {path.relative_to("out"): path.read_bytes() for path in Path("out").rglob("*.*")}
    Path("idle.py").touch()
    assert "nothing to judge" in cli("audit --out out idle.py")[2]
    assert all(Path("out/earlier-1", path).read_bytes() == content for path, content in before.items())


def test_an_unfinished_run_of_two_families_resumes(resume):
    assert "3 of 4 cells were already" in resume(SECOND, "run-unfinished")
    assert pd.read_csv("run-unfinished/summary.csv")["status"].tolist() == ["ok"] * 4


def test_an_unfinished_run_resumes(resume):
    assert "2 of 3 cells were already" in resume(FIRST, "run-unfinished")
    assert pd.read_csv("run-unfinished/summary.csv")["status"].tolist() == ["ok"] * 3


def test_an_unfinished_profile_resumes(resume):
    assert "2 of " in resume(FIRST, "profile-unfinished", exit_code=2)  # its device is absent, so nothing can run


def test_a_tuning_opens_with_its_figures_and_its_choice(resume, cli):
    resume(FIRST, "tune")
    stored = pd.read_csv(FIRST / "folders" / "tune" / "grid.csv")
    pd.testing.assert_frame_equal(pd.read_csv("tune/grid.csv")[stored.columns], stored)
    assert cli("backtest --data returns.csv --tuned tune --training-windows 8 --epochs 1 --start 2009-12-01")[0] == 0


def test_an_unfinished_backtest_resumes_from_its_checkpoint(resume):
    (checkpoint,) = (FIRST / "folders" / "backtest-unfinished" / "checkpoints").iterdir()
    resume(FIRST, "backtest-unfinished")
    result = BacktestResult.load(Path("backtest-unfinished/backtests") / checkpoint.name)
    with np.load(checkpoint) as stored:
        assert np.array_equal(result.weights[: len(stored["weights"])], stored["weights"])
        assert len(result.weights) > len(stored["weights"]) > 0


def test_the_reference_lists_exactly_the_public_names():
    listed = set()
    module = None
    for first, names in re.findall(r"^\|([^|]*)\|([^|]*)\|[^|]*\|$", (ROOT / "docs/reference.md").read_text(), re.M):
        module = first.strip(" `") or module
        if module.startswith("layerbench"):
            listed |= {f"{module}.{name}".removeprefix("layerbench.") for name in re.findall(r"`(\w+)[(`]", names)}
    public = surface.signatures()
    members = {name for name in public if name.rpartition(".")[0] in public}
    assert listed == {"__version__", *public} - members
