"""An audit of everyday habits: other types and modes, rare faults, caught failures, and a second run."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from audits import OPENING, judged, watched
from runs import record

from layerbench.cli.audit import _usual_load
from layerbench.harness.audit import rerun
from layerbench.harness.audit.estimates import Direction, MemberErrors
from layerbench.harness.audit.replay import replay
from layerbench.harness.audit.script import Script, watch_script
from layerbench.harness.audit.switch import Needs
from layerbench.harness.audit.watcher.edits import Replacement
from layerbench.harness.verdicts.verdict import Status
from layerbench.harness.words import if_busy

pytest.importorskip("qpth")
pytest.importorskip("moreau")

SCRIPT = """
torch.manual_seed(0)
tight = dict(solver="DIFFCP", solver_args={"eps": 1e-10})

layer = CvxpyLayer(*model(), **tight)
for _ in range(2):
    leaf = torch.randn(4, 2).half().requires_grad_()
    with torch.autocast("cpu", torch.float16):
        (x,) = layer(leaf)
    (x.float() * torch.rand(4, 2).float()).sum().backward()
    with torch.inference_mode():
        layer(torch.tensor([[1, -3]]))

x, point, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
ball = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1,
    x >= cap])
overflowing = CvxpyLayer(ball, [point, cap], [x], **tight)
for scale in (1e6, 1.0):
    leaf = (torch.rand(4, 2) / 2).half().requires_grad_()
    (scale * overflowing(leaf, -torch.ones(2).float())[0]).sum().backward()

for step in range(50):
    costs = (1 + torch.rand(64, 2)).requires_grad_()
    x = qp.QPFunction(eps=1e-13)(eye, -costs, -eye, torch.zeros(2), none, none)
    spoilt = torch.zeros(64, 2)
    spoilt[40, 0] = 8.0 * (step == 7)
    x.grad_fn.register_hook(lambda inputs, _, spoilt=spoilt: (inputs[0], inputs[1] + spoilt, *inputs[2:]))
    x.sum().backward()

from diffcp import SolverError
caught = CvxpyLayer(ball, [point, cap], [ball.variables()[0]], solver="MOREAU")
try:
    caught(points, torch.ones(2))
except SolverError:
    pass
caught(points, torch.zeros(2))[0].sum().backward()

crashing = CvxpyLayer(ball, [point, cap], [ball.variables()[0]], solver="MOREAU")
(x,) = crashing(points.repeat(2, 1), torch.tensor([[0.0, 0], [1, 1]]))
def crash(*_):
    raise RuntimeError("singular")
x.grad_fn.next_functions[0][0].register_hook(crash)
x.sum().backward()
"""


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("habits")
    (folder / "train.py").write_text(OPENING + SCRIPT)
    recording = watch_script(Script(str(folder / "train.py")), folder / "log").recording
    assert not recording.missed
    return dict(zip(("half", "overflowing", "rare", "caught", "crashing"), recording.layers, strict=True))


def test_the_rounding_of_a_half_type_is_not_the_layers_fault(layers):
    layer = layers["half"]
    assert [(call.manner.types, call.manner.autocast, call.manner.is_inference) for call in layer.calls[:2]] == [
        (("float16",), "float16", False),
        (("int64",), "", True),
    ]
    judgement, _ = judged(layer)
    assert judgement.verdict.status == Status.OK
    found = replay(layer, "kkt", judgement.needs, [], False)
    assert (found.fault, found.calls) == ("", 4)


def test_a_gradient_that_overflows_its_input_is_not_called_wrong(layers):
    judgement, text = judged(layers["overflowing"])
    assert judgement.verdict.status == Status.OK and "In 1 call(s) a gradient overflowed" in text


def test_a_rare_fault_is_counted_and_weighs_as_it_does_in_the_run(layers):
    judgement, text = judged(layers["rare"])
    true = -np.ones(6400)
    own = true + 8 * np.eye(1, 6400)[0]
    assert judgement.found.directions["p"].degrees == pytest.approx(
        Direction.of(own, true, 1, True, False).degrees, 1e-3
    )
    assert judgement.is_wrong and "1 of 3,200 members was found beyond the limit" in text


def test_a_common_fault_is_estimated_from_the_sample_alone():
    assert MemberErrors([1, 1], [1, 0, 0, 0], 402).beyond(0.5) == (102, 402, True)
    assert MemberErrors([1, 1], [1, 0, 0, 0], 6).beyond(0.5) == (3, 6, False)


def test_a_script_that_catches_a_failure_keeps_getting_one(layers):
    layer = layers["caught"]
    judgement, _ = judged(layer)
    switch, handler = judgement.edits_for("kkt")
    assert "skip" not in switch.new and handler.new == "except (SolverError, ConvergenceError)"
    found = replay(layer, "kkt", judgement.needs, judgement.found.troubled_calls, False)
    assert (found.fault, found.new_failures) == ("", 1)


def test_a_handler_that_raises_again_catches_nothing(tmp_path):
    source = OPENING + "from diffcp import SolverError\n"
    for clause, ending in [("BaseException", "raise"), ("SolverError as error", "raise error"), ("Exception", "pass")]:
        source += f"try:\n    CvxpyLayer(*model())(points)\nexcept {clause}:\n    print()\n    {ending}\n"
    found = [(len(layer.handlers), layer.calls[0].is_guarded) for layer in watched(tmp_path, source).layers]
    assert found == [(0, False), (1, False), (1, True)]


def test_a_replay_fails_where_the_switch_would(layers):
    layer = layers["caught"]
    unguarded = replace(layer, calls=[replace(call, is_guarded=False) for call in layer.calls])
    assert replay(unguarded, "kkt", Needs(), [], False).fault.startswith("in call 1 it raises ConvergenceError")
    fault = replay(layers["overflowing"], "kkt", Needs(float64=True), [], False).fault
    assert fault == "in call 1 it returns torch.float64 in place of torch.float32"


def test_a_crash_in_the_backward_pass_is_traced_to_its_member(layers):
    _, text = judged(layers["crashing"])
    assert "ended in the backward pass of call 1, with RuntimeError: singular" in text
    assert "member 1 is infeasible" in text
    assert "constraints[0]: cp.norm(x) <= 1\n" in text and "constraints[1]: x >= cap" in text


def test_a_second_run_edits_a_module_in_memory_alone(tmp_path):
    (tmp_path / "net.py").write_text(
        '"""A net."""\nfrom __future__ import annotations\n' + OPENING + "layer = CvxpyLayer(\n    *model()\n)\n"
    )
    source = "import net\nnet.layer(net.points)\nopen(__file__ + '.kind', 'w').write(type(net.layer).__name__)"
    before = watched(tmp_path, source)
    (layer,) = before.layers
    (edit,) = judged(layer)[0].edits_for("kkt")
    script = Script(str(tmp_path / "train.py"))
    after = watch_script(script, tmp_path / "second", 0, [Replacement(*edit.site[:2], *edit[1:])])
    assert not after.ending and Path(f"{script.target}.kind").read_text() == "KktLayer"
    assert rerun._drift(before, after.recording).startswith("Over 1 call(s)")

    subprocess.run([sys.executable, script.target], check=True)
    assert Path(f"{script.target}.kind").read_text() == "CvxpyLayer"


def test_a_busy_machine_is_named():
    assert not list(if_busy(0.1, "it ran"))
    assert "50% busy while it ran" in next(if_busy(0.5, "it ran"))


def test_an_audit_takes_the_load_that_its_cells_measured():
    records = [record("kkt", 1.0, other_load=load)[1] for load in (0.0, 0.02, 0.9)]
    assert _usual_load([SimpleNamespace(candidates=SimpleNamespace(records=records))]) == 0.02
