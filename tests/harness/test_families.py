"""Families from outside the package go wherever the built-in ones do."""

import shutil
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK, ROOT

from layerbench.harness.cell import Cell
from layerbench.harness.plan import families
from layerbench.harness.store.format_1 import with_sizes

OTHERS = """
from ridge import Ridge
fixed, number = Ridge(3), 7
def sized(size: int, kind="a b", cap: float | None = 1.0):
    return Ridge(size)
def clashing(tol=1.0):
    return Ridge()
def wrong():
    return 7
"""


@pytest.fixture
def others(tmp_path, monkeypatch):
    (tmp_path / "other_families.py").write_text(OTHERS)
    monkeypatch.syspath_prepend(tmp_path)


def test_the_example_is_the_one_in_the_docs():
    assert (ROOT / "docs/examples/ridge.py").read_text() in (ROOT / "docs/own-family.md").read_text()


def test_its_sizes_give_flags_columns_and_labels(cli):
    shutil.copy(ROOT / "docs/examples/ridge.py", "here.py")
    command = f"run --problem here:Ridge --features 3,4 --set penalty=0.5 --layers kkt,faulty:ScaledQP {QUICK}"
    code, out, _ = cli(command)
    rows = pd.read_csv("out/summary.csv")
    assert code == 0 and "here:Ridge features=4 samples=20 penalty=0.5" in out
    assert rows["status"].tolist() == ["ok", "inaccurate"] * 2 and rows["D_gradient_error"][0] < 1e-6
    assert rows[["features", "penalty"]].to_numpy().tolist() == [[3, 0.5]] * 2 + [[4, 0.5]] * 2
    assert "4 of 4 cells were already" in cli(command)[1] and cli("report out")[0] == 0
    assert pd.read_csv("out/report/tables/cells.csv")["features"].tolist() == [3, 3, 4, 4]


def test_it_is_compared_in_pairs(cli):
    code, out, _ = cli("compare --paired kkt faulty:ScaledQP --problem ridge:Ridge --samples 9 --budget-seconds 0.1")
    assert code == 1 and "samples=9" in out and "gradient error" in out


def test_a_plug_in_has_a_name(cli, monkeypatch):
    entries = {
        name: metadata.EntryPoint(name, f"{name}:Ridge", families.ENTRY_POINT_GROUP) for name in ("ridge", "gone")
    }
    monkeypatch.setattr(families, "plug_ins", lambda: entries)
    assert Cell.of("kkt", "ridge", features=2).family.structure.variables == 2
    out = cli("list")[1]
    assert "features, samples, penalty" in out and "gone:Ridge does not load" in out


def test_a_function_or_an_instance_will_do(cli, others):
    problems = "--problem other_families:sized --problem other_families:fixed"
    assert cli(f"run {problems} --size 2 --cap none --seed 1 --layers kkt {QUICK}")[0] == 0
    rows = pd.read_csv("out/summary.csv")
    assert rows["variables"].tolist() == [2, 3] and rows["size_size"][0] == 2 and rows["kind"][0] == "a b"
    cell = Cell.of("kkt", "other_families:sized", size=2, cap=None, seed=1)
    assert with_sizes(cell.identity)["sizes"] == cell.sizes == {"size": 2, "kind": "a b", "cap": None}
    assert cell.family.seed == 1


@pytest.mark.parametrize(
    "flags, message",
    [
        ("nowhere:Ridge", "cannot load nowhere:Ridge"),
        ("other_families:number", "is a int, not a family"),
        ("other_families:wrong", "must give a family"),
        ("other_families:sized", "give it with --set size=X"),
        ("other_families:clashing", "has a size named tol"),
        ("ridge:Ridge --features 1.5", "whole numbers"),
        ("ridge:Ridge --set width=3", "width is not a setting of ridge:Ridge"),
    ],
)
def test_a_mistake_is_named(flags, message, cli, others):
    code, _, err = cli(f"run --problem {flags}")
    assert code == 2 and message in err and not Path("runs").exists()
