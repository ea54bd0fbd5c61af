"""What each release stored still opens, and what it left unfinished resumes. See README.md."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK

from layerbench.harness.cell import Cell
from layerbench.harness.jobs import environment
from layerbench.harness.report import tables
from layerbench.harness.store.records import read_record, record_path, write_record
from layerbench.harness.store.sources import load_results
from layerbench.ipmo import BacktestResult

HERE = Path(__file__).parent
FIRST, SECOND, THIRD = HERE / "16851fe", HERE / "0cc3b1a", HERE / "1a14b1d"
FOURTH = HERE / "ea4d583"
third_and_fourth = pytest.mark.parametrize("release", [THIRD, FOURTH], ids=lambda release: release.name)


def command_of(release, name):
    return json.loads((release / "folders" / "commands.json").read_text())[name]


@pytest.fixture
def resume(cli):
    """Repeats a command of a release on a copy of its folder, and checks that what was finished is kept."""

    def run(release, name, exit_code=0):
        shutil.copytree(release / "folders" / name, name)
        shutil.copy(HERE / "files" / "synthetic_returns.csv", "returns.csv")
        shutil.copy(HERE / "files" / "small_qp.npz", ".")
        parts = ("records", "backtests", "ratios")
        finished = {path: path.read_bytes() for part in parts for path in Path(name, part).glob("*")}
        code, out, err = cli(command_of(release, name), "--out", name)
        assert code == exit_code, err
        assert finished and all(path.read_bytes() == content for path, content in finished.items())
        return out

    return run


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


@pytest.mark.parametrize(
    "release, name", [(THIRD, "run"), (THIRD, "unsolvable"), (THIRD, "audit"), (FOURTH, "run"), (FOURTH, "audit")]
)
@pytest.mark.parametrize("part", [".", "summary.csv"])
def test_a_folder_opens_whole(release, name, part, cli):
    folder = release / "folders" / name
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


@pytest.mark.parametrize("release, cells", [(THIRD, 3), (FOURTH, 4)])
def test_an_unfinished_run_that_names_its_code_resumes(release, cells, cli):
    """The records of another release are measured again."""
    shutil.copytree(release / "folders" / "run-unfinished", "out")
    shutil.copy(HERE / "files" / "synthetic_returns.csv", "returns.csv")
    columns = set(pd.read_csv("out/summary.csv").columns)
    assert cli(command_of(release, "run-unfinished"), "--out", "out")[0] == 0
    summary = pd.read_csv("out/summary.csv")
    assert summary["status"].tolist() == ["ok"] * cells and columns <= set(summary.columns)
    assert len(list(Path("out/records").iterdir())) == cells


@pytest.mark.parametrize("file, status", [("two_layers-line-8.npz", "inaccurate"), ("two_layers-line-13.npz", "ok")])
@third_and_fourth
def test_a_problem_file_runs(release, file, status, cli):
    pytest.importorskip("qpth")
    problem = release / "folders" / "audit" / file
    assert cli(f"run --layers as-written,kkt {QUICK} --problem", problem)[0] == 0
    stored = pd.read_csv(problem.with_name("summary.csv")).query("problem == @file")
    now = pd.read_csv("out/summary.csv")
    assert now["status"].tolist() == [status, "ok"] and now["data_hash"].tolist() == stored["data_hash"].tolist()


@third_and_fourth
def test_a_new_audit_keeps_an_earlier_one(release, cli):
    shutil.copytree(release / "folders" / "audit", "out")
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


@pytest.mark.parametrize("release", [FIRST, FOURTH])
def test_an_unfinished_backtest_resumes_from_its_checkpoint(release, resume):
    (checkpoint,) = (release / "folders" / "backtest-unfinished" / "checkpoints").iterdir()
    resume(release, "backtest-unfinished")
    result = BacktestResult.load(Path("backtest-unfinished/backtests") / checkpoint.name)
    with np.load(checkpoint) as stored:
        assert np.array_equal(result.weights[: len(stored["weights"])], stored["weights"])
        assert len(result.weights) > len(stored["weights"]) > 0


def test_a_folder_of_curves_resumes(cli):
    shutil.copytree(FOURTH / "folders" / "curves", "out")
    (kept,) = Path("out/curves").glob("mdfp*")
    stored = json.loads(kept.read_text())
    del stored["code"]  # as in the first releases, so that it is kept as it is, while the other is trained again
    kept.write_text(json.dumps(stored))
    shutil.copy(HERE / "files" / "synthetic_returns.csv", "returns.csv")
    manifest = json.loads(Path("out/run.json").read_text())
    manifest["settings"]["hardware"] = environment.hardware()  # curves of two machines are not mixed
    Path("out/run.json").write_text(json.dumps(manifest))
    before = pd.read_csv("out/curves.csv")
    assert cli(command_of(FOURTH, "curves"), "--out", "out")[0] == 0
    assert len(list(Path("out/curves").iterdir())) == 3  # with two-stage training
    np.testing.assert_allclose(pd.read_csv("out/curves.csv")["loss"][: len(before)], before["loss"], rtol=1e-4)


def test_a_profile_that_has_gained_epochs_resumes_without_them(cli):
    shutil.copytree(FOURTH / "folders" / "horizons-unfinished", "out")
    assert cli(command_of(FOURTH, "horizons-unfinished"), "--out", "out")[0] == 0
    assert pd.read_csv("out/summary.csv")[["status", "epochs"]].to_numpy().tolist() == [["ok", 0]] * 3


def test_a_record_of_format_1_is_written_again_with_its_own_sizes_and_typed_findings(tmp_path):
    (path,) = (THIRD / "folders" / "run" / "records").glob("cvxpylayers-defaults_socp*")
    assert json.loads(path.read_text())["risk_aversion"] == 50
    record = read_record(path)
    cell = Cell.of(record.layer, "socp", variables=3)
    write_record(tmp_path, cell, record)
    stored = json.loads(record_path(tmp_path, cell).read_text())
    assert stored["format_version"] == 2 and stored["sizes"] == {"variables": 3, "cones": 3}
    assert not {"risk_aversion", "n_assets", "size"} & set(stored)
    assert "wrong_gradient" in {finding["kind"] for finding in stored["findings"]}
    assert read_record(record_path(tmp_path, cell)) == record
