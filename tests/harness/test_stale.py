"""A result belongs to the code that made it."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK, ROOT

from layerbench.harness.jobs.code import Code

RUN = f"run --problem projection --variables 4 {QUICK} --layers"


@pytest.fixture(autouse=True)
def importable(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


def statuses():
    return pd.read_csv("out/summary.csv")["status"].tolist()


def test_an_edited_helper_is_measured_again_and_nothing_else_is(cli):
    Path("stale_layer.py").write_text(
        "def Mine(spec, tol):\n    from stale_helper import make\n    return make(spec, tol)"
    )
    Path("stale_helper.py").write_text("from active_set import ActiveSet as make\n")
    assert cli(RUN, "kkt,stale_layer:Mine")[0] == 0 and statuses() == ["ok", "ok"]
    Path("stale_helper.py").write_text("from faulty import ScaledQP as make\n")
    out = cli(RUN, "kkt,stale_layer:Mine")[1]
    assert "stale_helper changed, so 1 stored" in out and "1 of 2 cells were already" in out
    assert statuses() == ["ok", "inaccurate"] and "point gradient error" in out


def test_an_edited_family_is_measured_again(cli):
    source = (ROOT / "docs/examples/ridge.py").read_text()
    for text, said in ((source, False), (source + "# edited\n", True)):
        Path("stale_family.py").write_text(text)
        assert ("stale_family changed" in cli(f"run --problem stale_family:Ridge --layers kkt {QUICK}")[1]) == said


def test_a_layer_that_has_become_available_is_measured(cli):
    Path("needy.py").write_text(
        "import os\nfrom layerbench.layers import LayerUnavailableError, make_layer\n"
        "def Mine(spec, tol):\n    if not os.path.exists('licence'):\n        raise LayerUnavailableError('no')\n"
        "    return make_layer('kkt', spec, tol)\n"
    )
    assert cli(RUN, "needy:Mine")[0] == 0 and statuses() == ["unavailable"]
    Path("licence").touch()
    assert "has become available" in cli(RUN, "needy:Mine")[1] and statuses() == ["ok"]


def test_a_librarys_version_counts_but_a_record_without_code_stays(cli):
    cli(RUN, "bpqp")
    (path,) = Path("out/records").iterdir()
    record = json.loads(path.read_text())
    assert not Code().changes(record["code"])
    path.write_text(json.dumps(record | {"code": record["code"] | {"library osqp": "0.1"}}))
    assert "osqp changed" in cli(RUN, "bpqp")[1]
    del record["code"]
    path.write_text(json.dumps(record))
    assert "come from an earlier release" in cli(RUN, "bpqp")[1] and json.loads(path.read_text()) == record


@pytest.mark.parametrize(
    "file, is_stale",
    [
        ("harness/plan/portfolio.py", True),
        ("harness/run.py", True),
        ("harness/jobs/isolate.py", True),
        ("harness/paired/contestant.py", True),
        ("harness/a_new_folder/anything.py", True),
        ("harness/cell.py", True),
        ("layers/registry.py", True),
        ("harness/report/tables.py", False),
    ],
)
def test_our_own_code_counts_unless_it_only_shows_results(file, is_stale, tmp_path, monkeypatch):
    monkeypatch.setattr("layerbench.harness.jobs.code._ROOT", tmp_path)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("before = 1\n")
    described = Code().describe(())
    (tmp_path / file).write_text("after = 1\n")
    assert Code().changes(described) == (["layerbench"] if is_stale else [])
