"""Runs scripts under watch, and judges them in this process, without the timing of other layers."""

import re
from pathlib import Path

from layerbench.harness.audit.examination import examine
from layerbench.harness.audit.judgement import Judgement
from layerbench.harness.audit.script import Script, watch_script
from layerbench.harness.audit.wording import findings
from layerbench.harness.plan.settings import RunSettings

OPENING = """import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth import qp
torch.set_default_dtype(torch.float64)
eye, none = torch.eye(2), torch.Tensor()
points = torch.tensor([[1.0, -2.0]], requires_grad=True)
def model(n=2):
    x, point = cp.Variable(n), cp.Parameter(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0]), [point], [x]
"""


def watched(folder, source):
    Path(folder, "train.py").write_text(source)
    found = watch_script(Script(str(Path(folder, "train.py"))), Path(folder, "log"))
    assert not found.ending
    return found.recording


def judged(layer, others=()):
    """The judgement, and its sentences."""
    judgement = Judgement(layer, examine(layer), RunSettings(), None, {})
    return judgement, "\n".join(findings(judgement, others))


def switched(source, verdict):
    """The script, with every change that a verdict prints."""
    for imports, old, new in re.findall(r"^    (.*)\n((?:  - .*\n)+)  \+ (.*)$", verdict, re.MULTILINE):
        old = "\n".join(line[4:] for line in old.splitlines())
        assert old in source
        source = f"{imports}\n{source.replace(old, new)}"
    return source
