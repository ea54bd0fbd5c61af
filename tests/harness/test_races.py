"""`layerbench curves`: the task, the judge, and what is said of the results."""

import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from layerbench.harness.cell import Cell
from layerbench.harness.learning.judge import Judge
from layerbench.harness.learning.loop import Examples, Lesson, train
from layerbench.harness.learning.outcomes import results
from layerbench.harness.learning.runner import TrainingPlan, run_training
from layerbench.harness.learning.task import SEARCH, Draw, Exercise, Task, read_examples
from layerbench.harness.report import race_tables

FIRST = Draw(0)
SMALL = Task(held_out=16)


@pytest.fixture(autouse=True)
def threads_stay(monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)


def judge_of(layer, problem, task=SMALL, **settings):
    cell = Cell.of(layer, problem, **{"windows": 8, "epochs": 3} | settings)
    return Judge(task, cell, cell.family.choose_data([]).content)


def trained(judge, rate=0.1, seconds=100.0):
    exercise = judge.exercise
    data = exercise.cell.family.choose_data([]).content
    return run_training(
        exercise.task, TrainingPlan(exercise.cell, FIRST, rate), data, judge.best_in_training(FIRST), seconds
    )


def optimal_value(family, inputs, decision=None):
    """By cvxpy, with the outputs fixed if a decision is given."""
    problem, parameters, (output,) = family.state(cp)
    for parameter in parameters:
        parameter.value = inputs[parameter.name()].numpy()
    fixed = [] if decision is None else [cp.abs(output - decision.numpy().reshape(output.shape)) <= 1e-8]
    value = cp.Problem(problem.objective, [*problem.constraints, *fixed]).solve(solver="CLARABEL")
    return value if isinstance(problem.objective, cp.Minimize) else -value


@pytest.mark.parametrize(
    "problem, sizes",
    [
        ("matching", {"points": 3}),
        ("shortest-path", {"side": 3}),
        ("risk-cap", {"n_assets": 5, "risk_factors": 2}),
        ("dispatch", {"horizon": 4, "plants": 3}),
    ],
)
def test_the_loss_is_the_models_own_objective(problem, sizes):
    judge = judge_of("kkt", problem, Task(held_out=16, predicted="bid" if problem == "dispatch" else None), **sizes)
    examples = judge.split(FIRST).training
    best = judge.best_in_training(FIRST)
    words, loss = judge.exercise.loss_on(examples, best)
    inputs = examples.take(0).inputs
    assert words == "the decision's true cost"
    assert float(loss(best)[0]) == pytest.approx(optimal_value(judge.exercise.family, inputs), abs=1e-5)
    for other in range(1, 4):
        expected = optimal_value(judge.exercise.family, inputs, best[other])
        found = float(loss(best.roll(-other, 0))[0])
        if np.isfinite(expected):
            assert found == pytest.approx(expected, abs=1e-5)
        else:  # a dispatch for another load pays for its shortage
            assert problem == "dispatch" and found > loss(best)[0]


@pytest.mark.parametrize(
    "problem, sizes, words",
    [
        ("portfolio", {"n_assets": 4, "horizon": 2, "learn_costs": True}, "true cost"),
        ("dispatch", {"horizon": 6, "plants": 3}, "true cost"),
        ("mpc", {"horizon": 3, "dtype": "float32"}, "true cost"),
        ("risk-budget", {"n_assets": 4}, "squared distance"),
    ],
)
def test_training_lowers_the_regret_and_its_gradients_are_certified(problem, sizes, words):
    judge = judge_of("kkt+warm", problem, Task(held_out=64), windows=32, epochs=25, **sizes)
    assert words in judge.described()["loss_is"]
    checkpoints = trained(judge).checkpoints
    (start, end), failure = judge.qualities(FIRST, checkpoints[::25])
    assert not failure and 0 < end.regret < 0.8 * start.regret
    assert judge.gradient_error(FIRST, checkpoints[2].probe) < 1e-4


def test_regret_is_zero_with_the_true_input_and_one_with_the_mean(monkeypatch):
    judge = judge_of("kkt", "projection", variables=5)
    true = judge.split(FIRST).judged.inputs["point"]
    checkpoints = trained(judge).checkpoints[:1]
    for prediction, regret in ((true, 0), (true.mean(0).expand_as(true), 1)):
        monkeypatch.setattr("layerbench.harness.learning.judge.predict", lambda *_, given=prediction: given)
        assert judge.qualities(FIRST, checkpoints)[0][0].regret == pytest.approx(regret, abs=1e-9)


def test_no_example_is_in_two_parts_and_only_the_training_ones_change_with_the_seed():
    split = judge_of("kkt", "projection", variables=5).split
    parts = [*split(FIRST), *split(SEARCH), split(Draw(1)).training]
    features = torch.cat([part.features for part in parts])
    assert len(features.unique(dim=0)) == len(features)
    assert torch.equal(split(Draw(1)).judged.features, split(FIRST).judged.features)


def test_the_error_is_that_of_the_gradient_that_training_used():
    judge = judge_of("faulty:Scaled+factor=1.3", "projection", variables=6, checked=1)
    assert judge.gradient_error(FIRST, trained(judge).checkpoints[2].probe) == pytest.approx(0.3)


@pytest.mark.parametrize("layer, is_fresh", [("inexact:Noisy", True), ("inexact:Biased", False)])
def test_a_layer_that_is_inexact_on_purpose_errs_by_what_it_is_told(layer, is_fresh):
    exact, spoilt = (
        trained(judge_of(name, "projection", variables=6)).checkpoints[1].probe.gradient
        for name in ("kkt", f"{layer}+error=0.3")
    )
    directions = (spoilt - exact) / np.linalg.norm(exact, axis=1, keepdims=True)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(0.3)
    assert np.allclose(directions, directions[0]) != is_fresh


def test_the_clock_stands_between_epochs_and_ends_a_training(monkeypatch):
    ticks = iter(range(100))
    examples = Examples(torch.ones(2, 1), {"x": torch.zeros(2, 1)})
    seconds = []
    for epoch in train(torch.nn.Linear(1, 1), "x", None, [Lesson(examples, None, 0.1)] * 3, lambda: next(ticks)):
        next(ticks)
        seconds.append(epoch.seconds)
    assert seconds == [1, 2, 3]
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    judge = judge_of("two-stage", "projection", variables=5, epochs=50)
    assert [checkpoint.epoch for checkpoint in trained(judge, seconds=2.5).checkpoints] == [0, 1, 2, 3]


def test_a_race_searches_trains_resumes_and_reports(cli):
    race = "curves --problem projection --variables 5 --windows 8 --held-out 16 --epochs 3 --checked 1 --out out"
    race += " --learning-rate 1e-9,0.1 --layers faulty:Scaled,faulty:NotANumber"
    code, out, _ = cli(f"{race} --seeds 1")
    assert code == 0 and "faulty:NotANumber: error at 1 of 1 seed(s)" in out and "One seed gives no interval" in out
    before = {path: path.read_bytes() for path in Path("out").glob("*/*.json")}
    assert cli(f"{race} --seeds 2")[0] == 0 and all(path.read_bytes() == before[path] for path in before)
    trainings = pd.read_csv("out/trainings.csv").query("status == 'ok'")
    assert trainings["layer"].tolist() == ["faulty:Scaled", "two-stage"] * 2 and set(trainings["learning_rate"]) == {
        0.1
    }
    starts = pd.read_csv("out/curves.csv").query("epoch == 0").groupby("seed")["regret"]
    assert starts.nunique().tolist() == [1, 1] and starts.first().nunique() == 2
    assert "other settings or data (target)" in cli(f"{race} --target 0.4")[2]
    assert cli("report out --label faulty:Scaled=Mine")[0] == 0
    assert "Mine" in Path("out/report/tables/race_1.tex").read_text()
    assert len(list(Path("out/report/figures").glob("*.pdf"))) == 3


def own_arrays(rows=40):
    features = np.random.default_rng(0).standard_normal((rows, 2))
    return {"features": features, "point": features @ np.eye(2, 3), "weight": np.arange(rows)}


def test_a_user_gives_examples_a_loss_and_a_model(cli):
    np.savez("data.npz", **own_arrays())
    Path("my_task.py").write_text(
        "import torch\n"
        "def loss(x, inputs): return (x - inputs['point']).square().sum(1) + inputs['weight']\n"
        "def model(features, targets): return torch.nn.Linear(features.shape[1], targets.shape[1])\n"
    )
    task = "--examples data.npz --loss my_task:loss --model my_task:model --learning-rate 0.1 --seeds 1"
    code, out, _ = cli(
        f"curves --problem projection --variables 3 --windows 20 --epochs 40 --layers kkt {task} --out o"
    )
    assert code == 0 and "the loss is my_task:loss" in out
    last = pd.read_csv("o/curves.csv").query("epoch == 40")
    assert (last["regret"] < 0.3).all() and last["loss"].between(34.5, 38).all()  # the weights of the last ten rows


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"point": None}, "lack point"),
        ({"point": np.zeros((40, 4))}, r"point in the examples must have shape \(40, 3\)"),
        ({"weight": np.zeros(7)}, "weight in the examples must have shape"),
        ({"features": np.full((40, 2), np.nan)}, "features in .* has NaN"),
        ({"weight": np.array(["a"] * 40)}, "must hold real numbers"),
        ({"weight": np.array([{}] * 40)}, "named arrays of numbers"),
        (own_arrays(10), "6 are for training, and --windows is 8"),
        ({"point": np.ones((40, 3))}, "nothing to learn"),
    ],
)
def test_bad_examples_are_refused_by_name(tmp_path, change, cause):
    arrays = {name: values for name, values in (own_arrays() | change).items() if values is not None}
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        judge_of("kkt", "projection", Task(examples=read_examples(tmp_path / "data.npz")), variables=3).described()


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--problem mpc --predicted gaol", "--predicted must be one of state, target"),
        ("--problem mpc --layers two-stage", "must name a layer"),
        ("--problem mpc --loss nowhere:loss", "cannot load nowhere:loss"),
        ("--problem mpc --turnover l1", "turnover is not a setting of mpc"),
        ("--learning-rate 0", "--learning-rate"),
    ],
)
def test_a_mistaken_race_is_refused_before_it_starts(cli, flags, cause):
    code, _, err = cli(f"curves {flags} --out out")
    assert code == 2 and cause in err and not Path("out").exists()


def test_a_family_of_the_users_own_has_a_task():
    cell = Cell.of("kkt", "ridge:Ridge")
    assert len(Exercise(SMALL, cell, None).split(FIRST).judged.features) == 16


def result_of(load=0.0, **layers):
    """Each layer has, for each seed, the seconds of an epoch and the last regret."""
    rows = []
    for layer, seeds in layers.items():
        for seed, (seconds, regret) in enumerate(seeds):
            points = {"epoch": [0, 1, 2], "seconds": [0, seconds, 2 * seconds], "regret": [1, 0.9, regret]}
            row = {"race": "R", "layer": layer.replace("_", "-"), "training_seed": seed, "status": "ok", "target": 0.5}
            rows.append(row | {"learning_rate": 0.1, "other_load": load})
            rows[-1]["points"] = pd.DataFrame(points).assign(gradient_error=1e-6)
    (result,) = results(pd.DataFrame(rows))
    return result


FAST = [(0.9, 0.30), (1.0, 0.31), (1.1, 0.32)]
SLOW = [(3.8, 0.30), (4.0, 0.31), (4.3, 0.32)]


def test_the_time_to_the_target_has_an_interval_or_says_never():
    sometimes = [(1, 0.4), (1, 0.6), (1, 0.4)]
    result = result_of(kkt=FAST, piqp=SLOW, osqp=sometimes, two_stage=[(1, 0.6), (1, 0.62), (1, 0.61)])
    table = race_tables.race_table(result)
    assert table["time to target"].tolist() == [
        "1.99 s (1.55 s to 2.56 s)",
        "8.06 s (6.9 s to 9.4 s)",
        "never in 1 of 3",
        "never",
    ]
    assert table["final regret"][0] == "0.310 (0.285 to 0.335)"
    verdict = race_tables.verdict(result)
    assert "kkt reaches the target soonest. piqp takes 4.0 times as long as kkt" in verdict
    assert "kkt and piqp is lower than" in verdict and "osqp cannot be told from" in verdict


def test_no_layer_is_named_the_soonest_by_noise():
    assert "kkt and piqp tie" in race_tables.verdict(result_of(kkt=FAST, piqp=[(1.5, 0.3), (0.8, 0.3), (1.3, 0.3)]))
    assert "only one seed" in race_tables.verdict(result_of(kkt=FAST[:1], piqp=SLOW[:1]))
    assert "because the machine was busy" in race_tables.verdict(result_of(0.5, kkt=FAST, piqp=SLOW))
