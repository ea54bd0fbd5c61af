"""The command `audit`, from end to end."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from audits import OPENING, judged, switched, watched
from helpers import ROOT

from layerbench.harness.audit import advice, trials
from layerbench.harness.paired.intervals import Interval
from layerbench.problems.parametric.files import read_problem

pytest.importorskip("cvxpylayers")
pytest.importorskip("qpth")

SCRIPT = (ROOT / "docs/examples/train.py").read_text()
AUDIT = "audit --layers kkt --out out"


def statuses(folder="out"):
    return pd.read_csv(f"{folder}/summary.csv").set_index("layer")["status"].to_dict()


def test_a_script_keeps_its_numbers_and_the_advised_switch_is_confirmed(cli, monkeypatch):
    paired = trials._turns

    def with_a_clear_gain(*arguments):
        """On so small a batch, noise would decide whether a switch is advised."""
        turns = paired(*arguments)
        return turns and turns._replace(gain=Interval(4.0, 3.0, 5.0))

    monkeypatch.setattr(trials, "_turns", with_a_clear_gain)
    monkeypatch.setattr(trials, "_PAIRS", 1)
    monkeypatch.setattr(trials, "_PAIRING_SECONDS", 0.1)
    source = SCRIPT.replace("randn(32,", "randn(2,").replace("range(10)", "range(2)")
    source += "open('loss', 'a').write(f'{loss.item()!r} {torch.rand(1).item()} {found.dtype}\\n')"
    Path("train.py").write_text(source)
    code, out, err = cli(AUDIT, "--max-weight-error", 0.01, "--max-gradient-error", 0.1, "--try-switch", "train.py")
    assert code == 0 and statuses() == {"as-written": "ok", "kkt": "ok"}, (out, err)
    assert "train.py, line 9" in out and "of its 2 call(s)" in out and "gradient is right for scores" in out
    assert "95% interval" in out and "of the script's" in out
    assert "2 of the script's calls were replayed through kkt" in out and "made in memory. It ran." in out
    assert 0 < float(re.search(r"(\S+) at most", out)[1]) < 0.01
    assert Path("train.py").read_text() == source
    subprocess.run([sys.executable, "train.py"], check=True)
    assert read_problem(Path("out/train-line-9.npz")).origin.learned == ["scores", "cap"]

    Path("switched.py").write_text(switched(source, out))
    code, out, _ = cli("audit --layers as-written --out out -m switched")
    assert code == 0 and "The layerbench layer at switched.py, line 10" in out and "nothing to change" in out
    audited, tried, plain, after = Path("loss").read_text().splitlines()
    assert audited == plain != after == tried and after.split()[-1] == plain.split()[-1]
    assert float(after.split()[0]) == pytest.approx(float(plain.split()[0]), 1e-3)


def test_a_wrong_layer_gets_the_smallest_fix_although_the_script_is_interrupted(cli):
    source = SCRIPT.replace("randn(32,", "randn(2,").replace("limit)\n", "limit, solver_args={'eps': 0.1})\n")
    source = source.replace("range(10)", "range(2)").replace("[shares])", "[shares], solver='DIFFCP')")
    Path("train.py").write_text(source + "raise KeyboardInterrupt")
    code, out, _ = cli("audit --layers as-written --out out --python", sys.executable, "train.py")
    assert code == 1 and statuses() == {"as-written": "inaccurate"}
    assert "was interrupted" in out and "answers are wrong" in out and "for scores" in out
    assert "The smallest fix is to call it with solver_args={'solve_method': 'SCS', 'eps': 1e-09, " in out


def test_a_script_that_catches_failures_still_does_after_the_switch(tmp_path, capsys):
    source = (ROOT / "docs/examples/safety_filter.py").read_text()
    (layer,) = watched(tmp_path, source).layers
    judgement, text = judged(layer)
    assert "is infeasible, because these cannot hold together" in text
    assert "constraints[0]: outward @ control >= depth" in text and "[1]: cp.abs(control) <= 1" in text
    assert "constraints[2]" not in text
    (tmp_path / "switched.py").write_text(switched(source, "\n".join(advice._switch(judgement, "kkt"))))
    runpy.run_path(tmp_path / "switched.py")
    assert capsys.readouterr().out.split()[0] == str(judgement.found.failed_calls) != "0"


def test_a_notebook_that_uses_qpth_is_ended_after_some_calls(cli):
    cells = [
        "%matplotlib inline\nimport torch\nfrom qpth.qp import QPFunction\ntorch.set_default_dtype(torch.float64)",
        "torch.manual_seed(0)\neye, none = torch.eye(3), torch.Tensor()\nwhile True:\n"
        "    QPFunction()(eye, torch.randn(4, 3, requires_grad=True), -eye, torch.zeros(3), none, none)",
    ]
    Path("relu.ipynb").write_text(json.dumps({"cells": [{"cell_type": "code", "source": cell} for cell in cells]}))
    code, out, err = cli("audit --layers as-written --out out --max-calls 5 relu.ipynb")
    assert code == 0 and statuses() == {"as-written": "ok"}, (out, err)
    assert "was ended after 5 calls" in out and "QPFunction at relu.ipynb, cell 2, line 4" in out
    assert "judged by solving again with a random cotangent" in out


def test_an_audit_passes_only_if_it_judged_everything_and_overwrites_nothing(cli):
    for folder in ("a", "b"):
        Path(folder).mkdir()
    Path("a/net.py").write_text(
        OPENING + "qp.QPFunction()(eye, points, -eye, torch.zeros(2), none, none).sum().backward()"
    )
    Path("b/net.py").write_text(
        OPENING + "qp.QPFunction()(eye, 0 * points, -eye, torch.zeros(2), none, none).sum().backward()"
    )
    Path("train.py").write_text("import a.net, b.net\nraise RuntimeError")
    Path("out").mkdir()
    Path("out/net-line-11-2.npz").write_text("the user's own")
    code, out, err = cli("audit --layers as-written --out out train.py")
    assert "Its gradient is right for p" in out and "no true gradient for p" in out, (out, err)
    assert code == 2 and "not every answer and gradient could be judged" in out and "failed with exit code 1" in out
    problems = json.loads(Path("out/audit.json").read_text())["problems"]
    assert [(one["file"], one["site"][0]) for one in problems] == [
        ("net-line-11.npz", "a/net.py"),
        ("net-line-11-3.npz", "b/net.py"),
    ]
    assert Path("out/net-line-11-2.npz").read_text() == "the user's own"


def test_a_script_that_calls_no_layer_runs_although_an_earlier_audit_is_damaged(cli):
    Path("idle.py").write_text("import sys\nassert sys.argv[1:] == ['--layers', 'two']")
    Path("out").mkdir()
    for name in ("audit.json", "run.json", "summary.csv", "verdict.txt"):
        Path("out", name).touch()
    code, _, err = cli(AUDIT, "idle.py", "--layers", "two")
    assert code == 2 and "called no CvxpyLayer" in err and "failed" not in err
    assert Path("out/earlier-1/summary.csv").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give a script"),
        ("absent.py", "no such script"),
        ("--python nowhere idle.py", "nowhere is none"),
        ("--python false idle.py", "Python 3.8 or later"),
        ("-m absent", "failed with exit code 1"),
    ],
)
def test_a_mistake_is_named(cli, words, cause):
    Path("idle.py").touch()
    code, _, err = cli(f"{AUDIT} {words}")
    assert code == 2 and cause in err
