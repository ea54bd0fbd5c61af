"""What an audit advises for layers that are built in odd ways."""

import ast
import runpy

import pytest
import torch
from audits import OPENING, watched
from helpers import ROOT

from layerbench.harness.audit.switch import Needs, switch_to, widened_handlers

pytest.importorskip("cvxpylayers")
pytest.importorskip("qpth")

PLAIN_CALLS = [
    "qp.QPFunction(verbose=-1)(eye, -points, -eye, torch.zeros(2), none, none)",
    "CvxpyLayer(*model())(points)[0]",
    "CvxpyLayer(\n    *model()  # on three lines\n)(points)[0]",
    "CvxpyLayer(*model(), solver_args={'eps': 1e-08})(points)[0]",
    "CvxpyLayer(stated[0], stated[1], stated[2], 'DIFFCP', verbose=False)(points)[0]",
    "CvxpyLayer(stated[0], **{'variables': stated[2], 'parameters': stated[1]})(points)[0]",
]
OTHER_WAYS = [
    "Own(*model())(points)[0]",
    "functools.partial(CvxpyLayer, stated[0])(*stated[1:])(points)[0]",
    "CvxpyLayer(*model(), **{'verbose': False})(points)[0]",
]
DEFINITIONS = """import functools
stated = model()
def make_layer(): pass
def solve_qp(): pass
class Own(CvxpyLayer):
    def __init__(self, *given):
        super().__init__(*given)
"""


RESTART = """import os, sys
if not os.environ.get("RESTARTED"):
    os.environ["RESTARTED"] = "1"
    os.execv(sys.executable, [sys.executable, *sys.argv])
"""
CAUGHT = """
import diffcp
def solve():
    try:
        caught(points)
    except KeyError:
        pass
caught = CvxpyLayer(*model())
try:
    solve()
except (KeyboardInterrupt, diffcp.SolverError) as error:
    pass
try:
    solve()
except Exception:
    pass
"""


def test_every_switch_runs_as_it_is_printed(tmp_path):
    calls = PLAIN_CALLS + OTHER_WAYS
    *layers, caught = watched(tmp_path, RESTART + OPENING + DEFINITIONS + "\n".join(calls) + CAUGHT).layers
    for call, layer in zip(calls, layers, strict=True):
        for name, needs in (("kkt", Needs()), ("kkt", Needs(True, True)), ("bpqp", Needs(float64=True))):
            switch = switch_to(name, layer.site, layer.origin, needs)
            if call in OTHER_WAYS:
                assert not switch.old
                switched = f"problem, parameters, variables = model()\nx = {switch.new}(points)[0]"
            else:
                assert switch.old and call.startswith(switch.old)
                switched = "x = " + call.replace(switch.old, switch.new)
            own = DEFINITIONS.replace("import functools\n", "")
            (tmp_path / "switched.py").write_text(f"{switch.imports}\n{OPENING}{own}{switched}")
            try:
                x = runpy.run_path(str(tmp_path / "switched.py"))["x"]
            finally:
                torch.set_default_dtype(torch.float32)
            assert x.tolist() == [pytest.approx([1, 0], abs=1e-5)], (call, name)

    (edit,) = widened_handlers(caught.handlers, raises=True, has_bad_inputs=True)
    assert edit.old == "except (KeyboardInterrupt, diffcp.SolverError)"
    assert edit.new == "except (KeyboardInterrupt, diffcp.SolverError, ConvergenceError, ValueError)"


def test_what_runs_in_a_scripts_environment_needs_nothing_of_ours():
    portable = [ROOT / f"problems/parametric/{name}.py" for name in ("naming", "tree_writer")]
    for path in (*portable, *(ROOT / "harness/audit/watcher").glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(), feature_version=(3, 8))):
            if isinstance(node, ast.ImportFrom):
                assert node.level <= (path not in portable) and not (node.module or "").startswith("layerbench"), path
