"""What an audit finds in the calls of one script that has many habits."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from audits import OPENING, judged, watched
from runs import record

from layerbench.harness.audit import examination, received, trials
from layerbench.harness.audit.advice import advice
from layerbench.harness.audit.alternatives import Alternatives, Candidates, Turns
from layerbench.harness.audit.calls import Problems
from layerbench.harness.audit.estimates import Direction
from layerbench.harness.audit.failures import Cause, Failure
from layerbench.harness.audit.recording import read_recording
from layerbench.harness.audit.replay import Replay, replay
from layerbench.harness.audit.wording import findings
from layerbench.harness.oracle import OracleError
from layerbench.harness.paired.intervals import Interval
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.verdicts.errors import Error, Errors
from layerbench.harness.verdicts.verdict import Status
from layerbench.layers import make_layer
from layerbench.layers.peers.as_written import fixes_for
from layerbench.problems.parametric.sampled import Library

CvxpyLayer = pytest.importorskip("cvxpylayers.torch").CvxpyLayer
pytest.importorskip("qpth")

HABITS = {
    "used twice": """
x = CvxpyLayer(*model(), 'DIFFCP', solver_args={'eps': 1e-9})(points)[0]
loss = 3 * x.sum() + 100 * points.sum()
loss.backward(retain_graph=True)
(5 * loss).backward()
""",
    "changed in place": """
x = CvxpyLayer(*model(), 'DIFFCP')(points)[0]
x.mul_(2).sum().backward()
""",
    "reversed": """
x = qp.QPFunction(eps=1e-13)(eye, -points, -eye, torch.zeros(2), none, none)
x.grad_fn.register_hook(lambda inputs, _: tuple(None if part is None else -part for part in inputs))
x.sum().backward()
""",
    "rarely infeasible": """
for step in range(40):
    limits = torch.ones(3, 3)
    limits[2, 0] = -2.0 if step == 13 else 1.0
    rows = torch.tensor([[1.0, 0], [0, 1], [-1, 0]])
    qp.QPFunction(verbose=-1)(eye, points.repeat(3, 1) / 4, rows, limits, none, none).sum().backward()
""",
    "shared parts": """
curvature, limits = eye.clone().requires_grad_(), torch.full((1, 2), 0.43, requires_grad=True)
costs = torch.tensor([[1.3, -2.1], [-3, 0.1], [0.2, 2]])
qp.QPFunction()(curvature, costs, -eye, limits, none, none).sum().backward()
""",
    "surrogate": """
x, value = cp.Variable(2), cp.Parameter(2)
program = cp.Problem(cp.Maximize(value @ x), [x >= 0, cp.sum(x) <= 1])
lpgd = {'mode': 'lpgd', 'derivative_kwargs': {'tau': 10.0, 'rho': 0.0}, 'eps': 1e-9}
CvxpyLayer(program, [value], [x], solver='DIFFCP', solver_args=lpgd)(points)[0][0, 0].backward()
""",
    "nearly linear": """
x = qp.QPFunction(maxIter=2, verbose=-1)(1e-4 * eye, points, torch.cat([eye, -eye]), torch.ones(4), none, none)
x.sum().backward()
""",
    "rebuilt": """
for cap in (1.0, 2.0, 3.0):
    x, point = cp.Variable(2), cp.Parameter(2)
    capped = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x <= cap / 4])
    CvxpyLayer(capped, [point], [x], 'DIFFCP')(points[0], solver_args={'eps': 1e-9})[0].sum().backward()
""",
    "wrong for one model": """
for cap in (0.25, 0.5, 0.75):
    x, point = cp.Variable(2), cp.Parameter(2)
    capped = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x <= cap])
    costs = cap / 2 * points.repeat(8, 1)
    x = CvxpyLayer(capped, [point], [x], 'DIFFCP')(costs, solver_args={'eps': 1e-9})[0]
    spoilt = torch.zeros(8, 2)
    spoilt[5] = float(cap == 0.5)
    node = x.grad_fn.next_functions[0][0]
    node.register_hook(lambda inputs, _, spoilt=spoilt: (inputs[0] + spoilt.view_as(inputs[0]),))
    x.sum().backward()
""",
    "fails": """
x, point, price = cp.Variable(2), cp.Parameter(2), cp.Parameter()
cost = cp.square(x[0] - point[0]) + price * x[1]
layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [x >= point]), [point, price], [x], 'DIFFCP')
for inputs in ((points * torch.nan, torch.ones(1)), (points.repeat(2, 1), torch.tensor([1.0, -1])), (eye[:, :1], eye)):
    try:
        layer(*inputs)
    except Exception:
        pass
""",
    "solver's fault": """
try:
    qp.QPFunction()(0 * eye, points, torch.cat([eye, -eye]), torch.ones(4), none, none)
except RuntimeError:
    pass
""",
    "kink in inference": """
with torch.no_grad():
    qp.QPFunction()(eye, 0 * points, -eye, torch.zeros(2), none, none)
""",
    "two settings": """
import pickle
def use(eps):
    layer = CvxpyLayer(*model(), 'DIFFCP', solver_args={'eps': eps})
    pickle.loads(pickle.dumps(layer))(points)
    return layer
loaded = pickle.loads(pickle.dumps([use(1e-3), use(1e-9)][0]))
del loaded._layerbench_audit  # as if another process had saved it
loaded(points)
""",
}
ENDING = "import os\nos._exit(0)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("audit")


@pytest.fixture(scope="module")
def layers(folder):
    """For each habit."""
    recording = watched(folder, OPENING + "".join(HABITS.values()) + ENDING)
    assert not recording.missed
    found = {}
    first = OPENING.count("\n")
    for name, source in HABITS.items():
        last = first + source.count("\n")
        found[name] = [layer for layer in recording.layers if first < layer.site.line <= last]
        first = last
    return found


RECORDS = [record(name, seconds / 2)[1] for name, seconds in {"as-written": 4, "kkt": 1, "bpqp": 2}.items()]
REPLAY = Replay(calls=3)
TURNS = Turns(4.0, Interval(4.0, 3.0, 5.0))


def tried(judgement, build_seconds=None, turns=TURNS, fix=None, start_up=0.0, replay=REPLAY):
    """`kkt` solves its sample of one call in a quarter of the time."""
    fixes = [] if fix is None else [record(f"as-written@{fix}", 1.0)[1]]
    return Alternatives(
        Candidates(judgement, RECORDS, build_seconds, dict.fromkeys(("kkt", "bpqp"), replay)), turns, fixes, start_up
    )


def advised(judgement, script_seconds=1.0, **found):
    return "\n".join(advice(tried(judgement, **found), script_seconds))


@pytest.fixture(scope="module")
def rebuilt(layers):
    """Its layer is built for each call."""
    (layer,) = layers["rebuilt"]
    calls = [replace(call, builds=call.builds._replace(seconds=60.0)) for call in layer.calls]
    judgement, _ = judged(replace(layer, calls=calls))
    return replace(judgement, own=RECORDS[0])


def test_what_the_script_got(layers):
    (layer,) = layers["used twice"]
    call = Problems(layer).load(layer.calls[0])
    assert call.cotangent.tolist() == [[3, 3]]
    np.testing.assert_allclose(call.gradients["parameter1"], [[3, 0]], atol=1e-6)
    assert judged(layer)[0].verdict.status == Status.OK

    (layer,) = layers["changed in place"]
    assert Problems(layer).load(layer.calls[0]).cotangent.tolist() == [[2, 2]]
    assert "gradient is right" in judged(layer)[1]

    judgement, text = judged(*layers["reversed"])
    assert judgement.is_wrong and "180 degrees" in text and "points the wrong way" in text

    judgement, text = judged(*layers["kink in inference"])
    assert judgement.verdict.status == Status.OK and "no true gradient" in text

    # A rare member without a solution is found, and the rest are judged.
    judgement, text = judged(*layers["rarely infeasible"])
    assert judgement.is_wrong and judgement.needs.skipping and judgement.verdict.status == Status.OK
    assert "of its 40 call(s)" in text and "The first is call 14" in text
    assert "member 2 is infeasible" in text and "Gx <= h   (entries 0 and 2)" in text

    judgement, text = judged(*layers["shared parts"])
    assert judgement.found.averaged == {"Q": 3} and judgement.is_only_averaged(judgement.verdict)
    assert "wrong length for Q" in text and "3 times as large" in text and "right for h" in text


def test_an_error_in_doubt_is_given_with_its_range(layers):
    judgement, _ = judged(*layers["used twice"])
    errors = Errors(Error(0.18, 0.0, 0.19), {"parameter1": Error(1e-3, 9e-4, 1.1e-3)}, None)
    answers, gradient = list(findings(replace(judgement, found=replace(judgement.found, errors=errors)), ()))[1:]
    assert answers.startswith("Its answers could not be judged") and "anything from 0 to 19%" in answers
    assert gradient.startswith("Its gradient to parameter1 could not be") and "from 9.0e-04 to 1.1e-03" in gradient


@pytest.mark.parametrize("error, words", [(0.05, "unlikely to notice"), (0.25, "lose a little"), (1.0, "can spoil")])
def test_what_an_error_may_cost_follows_its_angle(layers, error, words):
    judgement, _ = judged(*layers["used twice"])
    errors = Errors(Error(0.0, 0.0, 0.0), {"parameter1": Error(error, error, error)}, None)
    way = Direction.of(np.array([1.0, error]), np.array([1.0, 0.0]), 1, True, False)
    judgement = replace(judgement, found=replace(judgement.found, errors=errors, directions={"parameter1": way}))
    assert words in "\n".join(findings(judgement, ()))


@pytest.mark.parametrize("size, word", [(0.03, "inexact"), (0.2, "wrong")])
def test_a_gradient_that_has_no_angle_is_named_by_the_size_of_its_error(layers, size, word):
    judgement, _ = judged(*layers["used twice"])
    errors = Errors(Error(0.0, 0.0, 0.0), {"parameter1": Error(size, size, size)}, None)
    judgement = replace(judgement, found=replace(judgement.found, errors=errors, directions={}))
    assert judgement.is_wrong and f"Its gradient is {word} for parameter1" in "\n".join(findings(judgement, ()))


def test_fixes_are_tried_on_the_member_that_was_wrong(layers, monkeypatch):
    monkeypatch.setattr(examination, "_SECONDS_OF_A_TIMED_PASS", 0.0)
    judgement, _ = judged(*layers["wrong for one model"])
    ((costs,),) = judgement.found.sample.calls
    assert judgement.is_wrong and costs[0].tolist() == [0.25, -0.5] and len(costs) == 3


def test_nothing_is_judged_if_the_worst_members_reference_is_in_error(layers, monkeypatch):
    def disagree(problem, inputs, reference):
        if inputs["point"].tolist() == [[0.25, -0.5]]:
            raise OracleError("our error")

    monkeypatch.setattr(received, "require_agreement", disagree)
    judgement, text = judged(*layers["wrong for one model"])
    assert judgement.verdict.status == Status.NO_REFERENCE and "could not be judged: our error" in text


def test_no_fix_is_offered_for_an_error_that_does_not_recur(layers):
    judgement, _ = judged(*layers["reversed"])
    assert trials._fixes_to_try(judgement) == ["as-written@tight"]
    judgement = replace(judgement, own=RECORDS[0])
    assert not trials._fixes_to_try(judgement) and "did not recur" in advised(judgement)
    makes_up_answers = replace(judgement, found=replace(judgement.found, unsolvable=Failure(1, "", (), None)))
    assert "did not recur" not in advised(makes_up_answers)


@pytest.mark.parametrize("name", fixes_for(Library.CVXPYLAYERS))
def test_a_fix_works_without_a_gradient_or_says_that_it_does_not(rebuilt, name):
    is_warned_of = "torch.no_grad()" in advised(rebuilt, fix=name)
    x, point = cp.Variable(2), cp.Parameter(2)
    fix = fixes_for(Library.CVXPYLAYERS)[name]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
    layer = CvxpyLayer(model, [point], [x], solver=fix.interface, solver_args=fix.settings)
    with torch.no_grad(), pytest.raises((TypeError, AttributeError), match="'mode'") if is_warned_of else nullcontext():
        (nearest,) = layer(torch.tensor([1.0, -2.0]))
        np.testing.assert_allclose(nearest, [1, 0], atol=1e-4)


@pytest.mark.parametrize(
    "build_seconds, best, gain, words",
    [
        ({"as-written": 0.0, "kkt": 0.0}, "kkt", 4.0, "That saves about 75% of"),
        ({"as-written": 4.0, "kkt": 3.0, "bpqp": 9.0}, "kkt", 2.0, "it takes 4 s against 8 s"),
        ({"as-written": 4.0, "kkt": 9.0}, "kkt", 0.8, "no switch is advised"),
        ({"as-written": 4.0, "kkt": 9.0, "bpqp": 1.0}, "bpqp", 4.0, "The fastest right layer is bpqp"),
        (None, "kkt", 4.0, "could not be measured, so a switch may save no time"),
    ],
)
def test_the_advice_counts_the_time_to_build_a_layer_again(rebuilt, build_seconds, best, gain, words):
    found = tried(rebuilt, build_seconds)
    said = advised(rebuilt, rebuilt.layer.seconds, build_seconds=build_seconds)
    assert found.candidates.best.layer == best and found.gain == pytest.approx(gain)
    assert "building it again, 2 time(s) in 3 calls" in said and words in said
    assert ("To switch" in said) == (gain > 1)


def test_a_switch_for_accuracy_says_what_it_costs(rebuilt):
    wrong = replace(rebuilt, settings=RunSettings(max_weight_error=1e-30))
    said = partial(advised, wrong, build_seconds={"as-written": 4, "kkt": 9})
    assert "A switch would add about 25% to" in said(wrong.layer.seconds)
    assert "A switch would add under 1% to" in said(1000 * wrong.layer.seconds)
    assert "switch only for accuracy" in said(turns=Turns(4.0, Interval(4.0, 0.5, 32.0)))


def test_a_short_run_is_promised_no_saving(rebuilt):
    start_up = 75 * rebuilt.layer.seconds  # a hundred times what the three calls save
    said = advised(rebuilt, build_seconds={"as-written": 0.0, "kkt": 0.0}, start_up=start_up)
    assert "saves time only in a run of more than about 300 calls" in said and "That saves" not in said


def test_no_switch_is_printed_that_failed_its_replay(rebuilt):
    said = advised(rebuilt, replay=Replay("in call 2 it raises ValueError: no"))
    assert "A switch to kkt is not advised, because in call 2 it raises ValueError: no." in said
    assert "To switch" not in said and "nothing to change" not in said


def test_times_on_the_cpu_are_not_given_as_those_of_a_script_on_a_gpu(rebuilt):
    calls = [replace(call, manner=call.manner._replace(devices=("cuda:99",))) for call in rebuilt.layer.calls]
    on_gpu = replace(rebuilt, layer=replace(rebuilt.layer, calls=calls))
    found = replay(on_gpu.layer, "kkt", on_gpu.needs, [], False)
    said = advised(on_gpu, build_seconds={"as-written": 0.0, "kkt": 0.0}, replay=found)
    assert "those times are not the script's" in said and "cuda:99 is not available" in said
    assert "No saving of time was shown" in said


def test_a_script_that_pins_an_old_release_is_told_what_a_switch_installs(rebuilt):
    old = replace(rebuilt, layer=replace(rebuilt.layer, version="0.1.5"))
    assert "and so Python>=3.11, cvxpy>=1.9, numpy>=2.0 and torch>=2.4." in advised(old)
    assert "A switch needs" not in advised(rebuilt)


def test_building_is_timed_for_a_layer_that_is_rebuilt(rebuilt, layers):
    records = [record(name, 1.0)[1] for name in ("as-written", "faulty:slow_to_build")]
    seconds = trials._build_seconds(rebuilt, records, lambda *_: None)
    assert "as-written" in seconds and seconds["faulty:slow_to_build"] > 0.15
    assert not any(layer.rebuilds.times for name in ("fails", "rarely infeasible") for layer in layers[name])


def test_a_zero_gradient_is_never_advised(layers):
    judgement, text = judged(*layers["surrogate"])
    assert not judgement.is_wrong and "zero almost everywhere" in text and "surrogate" in text
    nearly, _ = judged(*layers["nearly linear"])
    for one in (judgement, nearly):
        said = advised(one)
        assert one.must_keep_its_gradient and "smoothing" in said and "To switch" not in said


def test_failed_calls_are_explained(layers):
    judgement, text = judged(*layers["fails"])
    faults = [(fault.cause, fault.members) for failure in judgement.found.failures for fault in failure.faults]
    assert faults == [(Cause.NON_FINITE_INPUT, (0,)), (Cause.UNBOUNDED, (1,)), (Cause.BAD_INPUT, ())]
    assert not judgement.is_wrong and "has NaN or Inf in point" in text and "must have shape" in text

    judgement, text = judged(*layers["solver's fault"])
    assert judgement.is_wrong and "member 0 has a solution, so the fault is the solver's" in text


def test_what_counts_as_one_layer(layers, folder):
    (layer,) = layers["rebuilt"]
    judgement, _ = judged(layer)
    assert len({call.model for call in layer.calls}) == 3 == judgement.found.instances
    assert judgement.verdict.status == Status.OK

    assert [layer.solver_args["eps"] for layer in layers["two settings"]] == [1e-3, 1e-9, 1e-3]
    _, text = judged(layers["two settings"][1], layers["two settings"])
    assert "This one is for the layer with solver_args={'eps': 1e-09}" in text

    (folder / "cut").write_bytes((folder / "log").read_bytes()[:-5])
    assert len(read_recording(folder / "cut").layers) == sum(map(len, layers.values())) - 1


def test_a_model_that_reads_back_as_another_is_not_judged(layers):
    (layer,) = layers["changed in place"]
    model = layer.calls[0].model
    with pytest.raises(ValueError, match="reads back as another"):
        Problems(layer).of(type(model)(model.content, model.arrays, [value + 0.01 for value in model.probe]))


@pytest.mark.parametrize(
    "version, solver, interface", [("1.3.0", None, "MOREAU"), ("1.2.0", None, "DIFFCP"), ("1.3.0", "DIFFCP", "DIFFCP")]
)
def test_a_layer_is_built_again_with_the_solver_that_the_script_had(rebuilt, version, solver, interface):
    pytest.importorskip("moreau")
    origin = rebuilt.layer.origin._replace(settings={"solver": solver}, call_settings={})
    layer = replace(rebuilt.layer, version=version, origin=origin)
    assert make_layer("as-written", examination.examine(layer).sample).layer.ctx.solver == interface


@pytest.mark.parametrize(
    "solver, first, change",
    [
        ("MOREAU", "moreau", "build it with solver_args={'solver': 'ipm', 'ipm_settings': {"),
        ("DIFFCP", "tight-scs-lsqr", "call it with solver_args={'solve_method': 'SCS', 'eps': 1e-09,"),
    ],
)
def test_the_smallest_fix_keeps_the_scripts_solver_if_it_can(rebuilt, solver, first, change):
    layer = replace(rebuilt.layer, origin=rebuilt.layer.origin._replace(settings={"solver": solver}))
    wrong = replace(rebuilt, layer=layer, settings=RunSettings(max_weight_error=1e-30), own=None)
    names = trials._fixes_to_try(wrong)
    assert names[0] == f"as-written@{first}" and len(names) == len(fixes_for(Library.CVXPYLAYERS))

    def said(name):
        return advised(wrong, fix=name)

    assert f"The smallest fix is to {change}" in said(first)
    other = "clarabel-lsqr" if solver == "MOREAU" else "moreau"
    assert f"build it with solver={'DIFFCP' if solver == 'MOREAU' else 'MOREAU'!r} and solver_args=" in said(other)
