"""A peer's set-ups, and how a run chooses among them."""

import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import QUICK

from layerbench.harness.cell import Cell
from layerbench.harness.measure import tuning
from layerbench.harness.paired.ratios import read_ratios
from layerbench.harness.plan.lineups import PEERS_AS_THEY_COME
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import LayerUnavailableError, make_layer
from layerbench.layers.peers.set_ups import SET_UPS
from layerbench.layers.registry import plain_name
from layerbench.problems.qp import Projection

EVERY_SET_UP = [f"{peer}@{name}" for peer, names in SET_UPS.items() for name in list(names)[1:] if peer != "cvxpygen"]
# LSQR errs by 1% here, and LSMR by under 1e-4.
NEEDS_LSMR = "run --assets 7 --horizons 10 --risk-aversion 1 --windows 4 --epochs 0 --sample-seconds 0 --out out"


def test_every_peer_has_set_ups():
    assert {plain_name(name) for name in PEERS_AS_THEY_COME} <= set(SET_UPS)


@pytest.mark.parametrize("name", EVERY_SET_UP)
def test_each_set_up_solves_the_same_problem(name):
    cell = Cell.of(name, "projection", variables=5, windows=1)
    try:
        work = Workload(cell)
    except LayerUnavailableError as error:
        pytest.skip(str(error))
    errors = work.errors(cell_reference(cell), x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-3
    # At their defaults, qpax smooths the gradient, and SCS is too coarse for LPGD's difference of two solves.
    assert errors["gradient_error"] < (1 if name in ("lpgd@defaults", "qpax@defaults") else 0.01)


def test_a_scaled_objective_of_a_users_model_has_the_same_solution_and_gradient():
    pytest.importorskip("cvxpylayers")
    cell = Cell.of("cvxpylayers@small-clarabel-lsmr", "socp", variables=3, cones=1, windows=2)
    work = Workload(cell)
    errors = work.errors(cell_reference(cell), x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-5 and errors["gradient_error"] < 1e-3


def test_the_library_gets_the_scaled_objective(monkeypatch):
    layer = make_layer("piqp@small-objective", Projection(2))
    seen = []
    monkeypatch.setattr(layer, "solve_program", lambda program: seen.append(program) or program.q)
    layer(torch.tensor([[1.0, 2.0]], dtype=torch.float64))
    assert seen[0].P.tolist() == [[1e-3, 1e-3]] and seen[0].q.tolist() == [[-1e-3, -2e-3]] and layer.tol < 1e-8


def test_an_unknown_set_up_is_refused_with_the_list():
    with pytest.raises(ValueError, match="its set-ups are standard, small-regularisation"):
        make_layer("piqp@loose", Projection(2))


class Scripted(tuning._Tuner):
    """Gives the scores that a test sets, by the seed of the instances and the set-up."""

    on_trial = {}  # noqa: RUF012
    on_timed = {}  # noqa: RUF012

    def judged_and_timed(self, instances, set_up, deadline):
        assert instances.cell.seed != 0
        return self.on_trial[set_up]

    def judged(self, instances, set_up, deadline):
        assert instances.cell.seed == 0
        return self.on_timed[set_up]


RIGHT = tuning.Score(0.0)
WRONG = tuning.Score(5.0)


@pytest.mark.parametrize(
    "on_timed, when_timed, choice",
    [
        ({"osqp": RIGHT, "tight": RIGHT, "clarabel": RIGHT}, {}, ("osqp", ())),
        ({"osqp": WRONG, "tight": RIGHT, "clarabel": RIGHT}, {}, ("tight", ())),
        ({"osqp": RIGHT, "tight": RIGHT, "clarabel": RIGHT}, {"osqp": WRONG}, ("tight", ())),
        ({"osqp": WRONG, "tight": WRONG, "clarabel": RIGHT}, {}, ("clarabel", ())),
        ({"osqp": WRONG, "tight": tuning.Score(2.0), "clarabel": WRONG}, {}, ("tight", [])),
        ({"osqp": WRONG, "tight": WRONG, "clarabel": WRONG}, {}, ("standard", [])),
        ({"osqp": WRONG, "tight": None}, {}, ("standard", ["tight", "clarabel"])),
    ],
)
def test_the_fastest_that_is_right_is_kept_or_else_the_least_wrong(on_timed, when_timed, choice, monkeypatch):
    on_trial = {"tight": tuning.Score(0.0, 2.0), "clarabel": tuning.Score(1.5), "osqp": tuning.Score(0.0, 1.0)}
    monkeypatch.setattr(Scripted, "on_trial", on_trial)
    monkeypatch.setattr(Scripted, "on_timed", on_timed)
    monkeypatch.setattr(tuning, "_Tuner", Scripted)
    cell = Cell.of("bpqp", "projection", variables=3, windows=1)
    measured = {"standard": tuning.Score(3.0), "osqp": RIGHT, "tight": RIGHT, "clarabel": RIGHT} | when_timed
    assert tuning.choose_set_up(cell, None, None, measured.get, RunSettings(tuning_seconds=60)) == choice


def test_a_run_finds_a_set_up_that_is_right_and_says_which_and_pairs_it(cli):
    pytest.importorskip("cvxpylayers")
    command = f"{NEEDS_LSMR} --layers mdfp,cvxpylayers,cvxpylayers@scs-lsqr"
    code, out, _ = cli(command, "--tuning-seconds", 0)
    assert code == 0 and "left some of its set-ups untried" in out
    assert pd.read_csv("out/summary.csv")["status"].tolist() == ["ok", "inaccurate", "inaccurate"]

    code, out, _ = cli(command, "--intervals", "mdfp", "--against", "cvxpylayers", "--budget-seconds", 0.1)
    _, tuned, fixed = pd.read_csv("out/summary.csv").to_dict("records")
    assert code == 0 and "--tuning-seconds changed, so 1 stored cell(s) are measured again" in out
    assert (tuned["status"], fixed["status"]) == ("ok", "inaccurate") and tuned["set_up"] != "scs-lsqr"
    assert tuned["solver"].replace("+", "-") in tuned["set_up"]
    assert (
        f"cvxpylayers@{tuned['set_up']} " in out and f"cvxpylayers (tuned: {tuned['set_up']})" in out.splitlines()[-2]
    )
    (pairing,) = read_ratios(Path("out"))
    assert pairing["B_gradient_error"] < 1e-3
    assert (
        cli("report out")[0] == 0 and tuned["set_up"] in pd.read_csv("out/report/tables/cells.csv")["set-up"].tolist()
    )


def test_no_set_up_is_tried_past_the_time_limit():
    cell = Cell.of("bpqp", "projection", variables=3, windows=1)
    reference = cell_reference(cell)
    tuner = tuning._Tuner(tuning.preparation_for(RunSettings()).server(1), RunSettings())
    instances = tuning._Instances(cell, None, reference)
    assert tuner.judged(instances, "tight", time.monotonic() + 120).is_right
    assert tuner.judged(instances, "tight", time.monotonic() - 1) is None


def test_a_sweep_of_the_tolerance_keeps_the_first_set_up(cli):
    flags = QUICK.replace("--tuning-seconds 0", "")
    assert cli(f"run --problem random-qp --variables 8 --layers osqp --tol 0.1,0.5 {flags}")[0] == 0
    rows = pd.read_csv("out/summary.csv")
    assert set(rows["status"]) == {"inaccurate"} and set(rows["set_up"]) == {"standard"}


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--against bpqp", "need --intervals"),
        ("--intervals --against osqp", "--against names osqp"),
        ("--intervals --precision 0", "--precision must be"),
        ("--tuning-seconds -1", "tuning_seconds must be"),
    ],
)
def test_a_mistaken_flag_is_refused_before_any_work(cli, flags, message):
    code, _, err = cli(f"run --layers mdfp,bpqp {flags} --out out")
    assert code == 2 and message in err and not Path("out").exists()


@pytest.mark.parametrize("set_up", ["small-regularisation", "refined"])
def test_piqp_has_set_ups_that_mend_its_gradient_on_a_dense_qp(set_up):
    cell = Cell.of(f"piqp@{set_up}", "bpqp-qp", variables=100, windows=1)
    work = Workload(cell)
    answers = work.forward()
    assert work.errors(cell_reference(cell), answers, work.backward(answers))["gradient_error"] < 1e-4
