import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK, ROOT

pytest.importorskip("cvxpylayers")

SCRIPT = (ROOT / "docs/examples/train.py").read_text()
AUDIT = "audit --layers kkt --out out"


def statuses(folder="out"):
    return pd.read_csv(f"{folder}/summary.csv").set_index("layer")["status"].to_dict()


def test_a_script_keeps_its_numbers_and_the_advised_line_works(cli):
    Path("train.py").write_text(SCRIPT + "open('loss', 'a').write(f'{loss.item()!r} {torch.rand(1).item()}\\n')")
    code, out, err = cli(AUDIT, "--max-weight-error", 0.01, "--max-gradient-error", 0.1, "train.py")
    assert code == 0 and statuses() == {"as-written": "ok", "kkt": "ok"}, (out, err)
    assert "train.py, line 9" in out and "of its 10 call(s)" in out and "gradient is right for scores" in out
    imports, old, new = (line[4:] for line in Path("out/verdict.txt").read_text().splitlines()[-3:])
    Path("switched.py").write_text(imports + "\n" + Path("train.py").read_text().replace(old, new))
    for script in ("train.py", "switched.py"):
        subprocess.run([sys.executable, script], check=True)
    watched, plain, switched = Path("loss").read_text().splitlines()
    assert watched == plain != switched and float(switched.split()[0]) == pytest.approx(float(plain.split()[0]), 1e-3)
    assert cli(f"run --problem out/train-line-9.npz --layers as-written {QUICK} --out again")[0] == 0
    assert list(statuses("again")) == ["as-written"]


@pytest.mark.parametrize(
    "ending, said", [("raise RuntimeError", "failed with exit code 1"), ("raise KeyboardInterrupt", "was interrupted")]
)
def test_a_wrong_layer_is_judged_although_the_script_stops(cli, ending, said):
    Path("train.py").write_text(SCRIPT.replace("limit)\n", "limit, solver_args={'eps': 0.1})\n") + ending)
    code, out, _ = cli(AUDIT, "train.py")
    assert code == 1 and statuses() == {"as-written": "inaccurate", "kkt": "ok"}
    assert said in out and "answers are wrong" in out and "gradient is wrong for scores" in out


def test_a_notebook_that_uses_qpth_is_ended_after_some_calls(cli):
    pytest.importorskip("qpth")
    cells = [
        "%matplotlib inline\nimport torch\nfrom qpth.qp import QPFunction\ntorch.set_default_dtype(torch.float64)",
        "torch.manual_seed(0)\neye, none = torch.eye(3), torch.Tensor()\nwhile True:\n"
        "    QPFunction()(eye, torch.randn(4, 3, requires_grad=True), -eye, torch.zeros(3), none, none)",
    ]
    Path("relu.ipynb").write_text(json.dumps({"cells": [{"cell_type": "code", "source": cell} for cell in cells]}))
    code, out, err = cli(AUDIT, "--max-calls", 5, "relu.ipynb")
    assert code == 0 and statuses() == {"as-written": "ok", "kkt": "ok"}, (out, err)
    assert "was ended after 5 calls" in out and "QPFunction at relu.ipynb, cell 2, line 4" in out


def test_a_script_that_calls_no_layer(cli):
    Path("idle.py").write_text("import sys\nassert sys.argv[1:] == ['--layers', 'two']")
    code, _, err = cli(AUDIT, "idle.py", "--layers", "two")
    assert code == 2 and "called no CvxpyLayer" in err and "failed" not in err
