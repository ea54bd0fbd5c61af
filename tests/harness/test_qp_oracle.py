from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hard_models import rebalancing, snap_path
from helpers import relative
from scipy import sparse

from layerbench.harness.conformance import metamorphic_rounding
from layerbench.harness.conformance.metamorphic import wrong_verdicts
from layerbench.harness.measure.accuracy import measure_errors
from layerbench.harness.oracle import NoSolutionError, OracleError, families, family_reference, member
from layerbench.harness.oracle.factorise import factorise
from layerbench.harness.oracle.minimise import certified
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.trial import Trial
from layerbench.harness.verdicts.verdict import Kind, Status
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.sampled import as_family
from layerbench.problems.qp import Mpc, Projection, RandomQP
from layerbench.problems.qp.files import list_qp_files, read_qp
from layerbench.problems.qp.stored import Ranges, from_ranges

INF = np.inf


def solved(P, q, rows, lower, upper, dtype=float):
    P, q, rows, lower, upper = (np.array(part, dtype).astype(float) for part in (P, q, rows, lower, upper))
    qp = from_ranges([Ranges(sparse.csr_matrix(P), q, sparse.csr_matrix(rows), lower, upper)])
    return family_reference(qp, qp.batch(1), np.arange(1.0, len(q) + 1)[None], balanced=True)


def status(reference, x, gradients=None):
    return RunSettings().judge(measure_errors(reference, np.array([x], float), gradients or {})).status


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_no_disguise_changes_a_verdict(first):
    assert [(seed, fault) for seed in range(first, first + 20) for fault in wrong_verdicts(seed)] == []


def test_the_disguises_would_show_a_judge_in_the_datas_own_units(monkeypatch):
    monkeypatch.setattr(
        "layerbench.harness.conformance.known_answer.measure_errors",
        lambda reference, *answer: measure_errors(replace(reference, units={}), *answer),
    )
    assert any(list(wrong_verdicts(seed)) for seed in range(20))


def steering(drifts, dtype):
    """A vehicle's speeds have no cost of their own. Each also moves it sideways, by its drift."""
    eye = np.eye(len(drifts))
    none = 0 * eye
    moves = eye - np.eye(len(drifts), k=-1)
    # The variables are the speeds, their errors, the positions ahead and the positions sideways.
    rows = np.block(
        [[1.9 * eye, -eye, none, none], [-0.1 * eye, none, moves, none], [-np.diag(drifts), none, none, moves]]
    )
    limits = np.concatenate([7.7 + 0 * drifts, 0 * drifts, 20.3 * eye[0]])
    goals = np.concatenate([0 * drifts, 0 * drifts, 0.4 * np.cumsum(eye.sum(0)), 20 + 0 * drifts])
    weights = np.repeat([0, 2, 0.02, 0.02], len(drifts))
    return solved(np.diag(weights), -weights * goals, rows, limits, limits, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tiny", [1e-10, 1e-13, np.cos(np.pi / 2), 1e-30])
def test_a_tiny_coefficient_changes_neither_the_answer_nor_the_verdicts(tiny, dtype):
    expected = steering(np.zeros(6), dtype).weights[0]
    for seed in range(5):
        reference = steering(tiny * np.random.default_rng(seed).standard_normal(6), dtype)
        assert reference.weights[0] == pytest.approx(expected, abs=1e-5) and reference.facts["no_gradient"] == ""
        assert status(reference, expected) == Status.OK
        assert status(reference, expected + 0.04 * np.eye(24)[2]) == Status.INACCURATE


def test_an_answer_that_was_certified_in_too_large_units_is_no_reference(monkeypatch):
    def off_its_rows(qp):
        solution = certified(qp)
        return solution._replace(point=solution.point._replace(x=1.01 * solution.point.x))

    monkeypatch.setattr("layerbench.harness.oracle.member.certified", off_its_rows)
    with pytest.raises(OracleError, match="breaks a constraint by 1e-02"):
        solved(np.eye(2), [-1, -1], [[1, 0]], [-INF], [0.5])


@pytest.mark.parametrize("weight", [1e-10, 1, 1e10])
@pytest.mark.parametrize("bound", [1, 1e15])
def test_among_many_minimisers_only_a_minimiser_is_ok(weight, bound):
    reference = solved(weight * np.ones((2, 2)), [-weight] * 2, np.eye(2), [-bound] * 2, [bound] * 2)
    points = ([0.5, 0.5], [1, 0], [0, 0], [0.505, 0.505], [10 * bound, 1 - 10 * bound])
    assert [status(reference, x) for x in points] == ["ok", "ok", "inaccurate", "inaccurate", "inaccurate"]


def standing(seed):
    """A body at rest on four feet, which may push against each other at no cost. Its weights, rows and a minimiser."""
    rng = np.random.default_rng(seed)
    steps, dt, mass, friction = rng.integers(3, 12), rng.uniform(0.01, 0.1), rng.uniform(1, 20), rng.uniform(0.3, 1)
    feet = rng.uniform(0.1, 0.4, 3) * [[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]]
    turns = np.hstack([np.cross(foot, np.eye(3)).T for foot in feet]) / rng.uniform(0.05, 0.3, (3, 1))
    pushes = dt * np.vstack([np.zeros((6, 12)), turns, np.tile(np.eye(3), 4) / mass])
    coasting = np.kron(np.eye(steps, k=-1), np.eye(12) + dt * np.eye(12, k=6)) - np.eye(12 * steps)
    pyramid = [[1, 0, -friction], [-1, 0, -friction], [0, 1, -friction], [0, -1, -friction], [0, 0, 1]]
    # The variables are 12 states for each step, and then 12 forces for each.
    A = np.hstack([coasting, np.kron(np.eye(steps), pushes)])
    G = np.hstack([np.zeros((20 * steps, 12 * steps)), np.kron(np.eye(4 * steps), pyramid)])
    h = np.tile([0, 0, 0, 0, 650.0], 4 * steps)
    weights = np.pad(np.tile(rng.choice([0, 0.2, 2, 50], 12, p=[0.1, 0.3, 0.3, 0.3]), steps), (0, 12 * steps))
    x = np.append(np.zeros(12 * steps), np.tile([0, 0, 9.81 * mass / 4], 4 * steps))
    return weights, A, np.tile(9.81 * dt * np.eye(12)[11], steps), G, h, x


@pytest.mark.parametrize("form", ["qp", "model", "model with a cone"])
@pytest.mark.parametrize("seed", [0, 2, 17, 31, 87, 125, 189])
def test_a_free_variable_that_rests_at_zero_gets_no_unit_from_drift(seed, form):
    weights, A, b, G, h, x = standing(seed)
    if form == "qp":
        reference = solved(np.diag(weights), 0 * x, np.vstack([A, G]), np.append(b, -INF + h), np.append(b, h))
    else:
        states, forces, gravity = cp.Variable(len(b)), cp.Variable(len(b)), cp.Parameter(len(b))
        both = cp.hstack([states, forces])
        rules = [A @ both == gravity, G @ both <= h] + ([] if form == "model" else [cp.norm(states) <= 100])
        model = cp.Problem(cp.Minimize(weights @ cp.square(both) / 2), rules)
        problem = CvxpyProblem(model, [gravity], [states, forces], inputs=[b[None]])
        reference = family_reference(problem, as_family(problem).batch(1), np.ones((1, len(x))), balanced=True)
    assert reference.units["weight"].min() > 1e-6
    assert status(reference, x + 1e-11 * np.random.default_rng(0).standard_normal(len(x))) == Status.OK
    assert status(reference, x + 0.01 * np.eye(len(x))[np.flatnonzero(weights)[-1]]) == Status.INACCURATE


def test_light_variables_that_share_a_row_are_judged():
    weights, x = np.array([1, 1e-11, 1e-11]), np.array([0.5, 0.3, 0.2])
    reference = solved(np.diag(weights), -weights * x, np.ones((1, 3)), [1], [1])
    assert [status(reference, x + move * np.array([0, 1, -1])) for move in (1e-8, 0.003)] == ["ok", "inaccurate"]


def test_an_ill_conditioned_problem_gets_no_verdict_unless_the_answer_is_far_off():
    P = np.array([[1, 1 - 1e-11], [1 - 1e-11, 1]])
    reference = solved(P, -P @ [1, 2], np.zeros((0, 2)), [], [])
    assert [status(reference, x) for x in ([1, 2], [3, 0])] == ["no_reference", "inaccurate"]


@pytest.mark.parametrize("seed", range(12))
def test_float32_data_is_judged_at_its_precision(seed):
    """A Gram matrix of low rank, and an equality that is the sum of two others."""
    rng = np.random.default_rng(seed)
    root, rows, x = rng.standard_normal((6, 4)), rng.standard_normal((2, 6)), rng.uniform(1, 2, 6)
    rows, P = np.vstack([rows, rows.sum(0)]), root @ root.T
    reference = solved(P, -P @ x - rows[0], rows, rows @ x, rows @ x, np.float32)
    assert [status(reference, x), status(reference, 1.01 * x)] == ["ok", "inaccurate"]
    assert (
        reference.facts["no_gradient"] == "dependent active constraints" and np.isfinite(reference.gradients["q"]).all()
    )


@pytest.mark.parametrize(
    "family", [RandomQP(9, equalities=2), RandomQP(30, density=0.15), Projection(8), Mpc(3, 2, 4)], ids=repr
)
def test_sensitivities_match_central_differences(family):
    inputs, rng = family.batch(2), np.random.default_rng(0)
    cotangent = rng.normal(size=(2, family.structure.variables))
    reference = family_reference(family, inputs, cotangent)
    assert reference.facts["active_constraints"] > 0 and reference.facts["no_gradient"] == ""
    for name, value in inputs.items():
        direction = 1e-6 * rng.normal(size=value.shape)
        ahead, behind = (
            family_reference(family, inputs | {name: value + move}, cotangent) for move in (direction, -direction)
        )
        found = ((ahead.weights - behind.weights) * cotangent).sum() / 2
        assert found == pytest.approx((reference.gradients[name] * direction).sum(), rel=1e-5), name


@pytest.mark.parametrize(
    "qp, x, missing, parts",
    [
        ((np.eye(2), [-1, -1], [[1, 0]], [-INF], [0.5]), [0.5, 1], "", "PqGh"),
        ((np.eye(2), [-1, -1], [[1, 0]], [-INF], [1]), [1, 1], "weak complementarity", "Pq"),
        ((np.diag([1e-9, 1]), [-1e-9, -1], [[1e7, 0]], [-INF], [1e7]), [1, 1], "weak complementarity", "Pq"),
        ((np.eye(2), [-1e15, -1], [[1, 0]], [-INF], [1e14]), [1e14, 1], "", "PqGh"),
        ((np.eye(2), [-1, -1], [[1, 0], [2, 0]], [-INF] * 2, [0.5, 1]), [0.5, 1], "dependent active constraints", "Pq"),
        ((np.eye(2), [-1, -1], [[1, 1], [2, 2]], [1, 2], [1, 2]), [0.5, 0.5], "dependent active constraints", "Pq"),
        (
            (np.eye(2), [-1, -1], [[1, 0], [2, 0], [0, 1]], [0, 0, -INF], [0, 0, 0.5]),
            [0, 0.5],
            "dependent active constraints",
            "PqGhA",
        ),
        ((np.diag([1, 0]), [-1, 0], [[0, 1]], [0], [1]), None, "no unique minimiser", ""),
        ((np.zeros((2, 2)), [1, 1], np.eye(2), [0, 0], [INF] * 2), [0, 0], "", "qGh"),
    ],
)
def test_it_says_which_gradients_exist(qp, x, missing, parts):
    reference = solved(*qp)
    existing = "".join(name for name, gradient in reference.gradients.items() if np.isfinite(gradient).any())
    assert (reference.facts["no_gradient"], existing) == (missing, parts)
    assert reference.weights[0, 0] == pytest.approx(1) if x is None else reference.weights[0] == pytest.approx(x)


def test_a_cotangent_of_zero_has_a_gradient_of_zero():
    qp = RandomQP(4)
    reference = family_reference(qp, qp.batch(1), np.zeros((1, 4)))
    assert reference.facts["no_gradient"] == "" and not any(part.any() for part in reference.gradients.values())


def at_a_kink(rng):
    """A sparse QP in which some rows are active with no multiplier."""
    n = 7
    root = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.08)
    P = root @ root.T + np.eye(n)
    G = np.eye(n)[:4] + rng.standard_normal((4, n)) * (rng.random((4, n)) < 0.1)
    x = rng.standard_normal(n)
    y = np.array([0, 0, 1.3, 0])
    return P, -P @ x - G.T @ y, G, G @ x + [0, 0, 0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_at_a_kink_an_entry_of_a_gradient_exists_just_where_its_two_sides_agree(seed):
    P, q, G, h = at_a_kink(np.random.default_rng(seed))
    reference = solved(P, q, G, [-INF] * 4, h)

    def slope(step):
        moved = solved(P, q + step[:7], G, [-INF] * 4, h + step[7:])
        return (moved.weights - reference.weights)[0] @ reference.cotangent[0] / step.sum()

    found = np.append(reference.gradients["q"], reference.gradients["h"])
    ahead, behind = (np.array([slope(step) for step in size * np.eye(11)]) for size in (1e-5, -1e-5))
    exists = np.isfinite(found)
    assert exists.tolist() == (abs(ahead - behind) < 1e-6).tolist() and 0 < exists.sum() < 11
    assert found[exists] == pytest.approx(ahead[exists], abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("has_slack", [False, True])
def test_a_soft_constraint_that_is_met_is_no_kink(has_slack, dtype):
    """Its slack is zero, and so is the multiplier that keeps it from being negative."""
    x, slack, point = cp.Variable(3), cp.Variable(3, nonneg=True), cp.Parameter(3, name="point")
    excess, constraints = (slack, [x <= 1 + slack]) if has_slack else (cp.pos(x - 1), [])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point) + cp.sum_squares(excess)), constraints)
    inputs = {"point": np.array([[0.3, 2.1, -0.7]], dtype)}
    reference = family_reference(CvxpyProblem(problem, [point], [x]), inputs, np.array([[1.0, 2, 3]]))
    assert reference.facts["no_gradient"] == "" and reference.gradients["point"][0] == pytest.approx([1, 1, 3])


@pytest.mark.parametrize(
    "qp, reason",
    [
        ((np.eye(2), [0, 0], [[1, 1], [1, 1]], [-INF, 2], [1, INF]), "infeasible"),
        ((np.eye(2), [0, 0], [[1, 1], [1, 1]], [1, 2], [1, 2]), "infeasible"),
        ((np.diag([1, 0]), [0, -1], [[0, 1]], [0], [INF]), "unbounded"),
        ((np.diag([1, 0]), [0, -1], np.zeros((0, 2)), [], []), "unbounded"),
    ],
)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_it_explains_a_qp_without_a_solution(qp, reason, unit):
    P, q, rows, lower, upper = map(np.array, qp)
    with pytest.raises(NoSolutionError, match=f"the QP is {reason}"):
        solved(P * unit, q * unit, rows * unit, lower * unit**2, upper * unit**2)


def test_random_qps_have_the_condition_and_the_active_share_asked_for():
    family = RandomQP(40, 60, 4, density=0.25, condition=1e5, active_share=0.4, seed=3)
    inputs = family.batch(2)
    program = family.program(*map(torch.from_numpy, inputs.values()))
    assert torch.linalg.cond(family.structure.P.dense(program.P)).tolist() == pytest.approx([1e5] * 2)
    assert family_reference(family, inputs, np.ones((2, 40))).facts["active_constraints"] == 24
    assert np.array_equal(family.batch(1)["q"], inputs["q"][:1])
    assert not np.array_equal(RandomQP(seed=1).batch(1)["q"], RandomQP().batch(1)["q"])


@pytest.mark.parametrize("family", [RandomQP(10_000, density=0.0005), Projection(10_000), Mpc(6, 4, 1000)], ids=repr)
def test_ten_thousand_variables(family):
    reference = family_reference(family, family.batch(1), np.ones((1, 10_000)))
    assert reference.residual.max() < 1e-10 and not np.isnan(reference.gradients[family.predicted]).any()


@pytest.mark.filterwarnings("ignore:.*LICENSE")
def test_every_public_file_is_certified_and_matches_the_answers(shared):
    answers, compared, unique = np.load(shared / "qp-answers.npz"), 0, {}
    for path in list_qp_files(shared / "qp"):
        if path.stem == "VALUES":
            with pytest.raises(ValueError, match="not convex"):
                read_qp(path)
            continue
        qp = read_qp(path)
        cotangent = answers.get(f"{path.stem}.cotangent", np.ones(qp.structure.variables))
        reference = family_reference(qp, qp.batch(1), cotangent[None])
        unique[path.stem] = reference.distances == [None]
        assert max(reference.bounds.values()) < 1e-6, path.stem
        if f"{path.stem}.x" in answers:
            assert relative(reference.weights[0], answers[f"{path.stem}.x"]) < 1e-8, path.stem
            assert relative(reference.gradients["q"][0], answers[f"{path.stem}.grad_q"]) < 1e-8, path.stem
            compared += 1
    assert (compared, len(unique), unique["QAFIRO"], unique["HS118"]) == (12, 73, False, True)


@pytest.mark.parametrize("name", ["QBANDM", "QPCBOEI2", "QPCBLEND", "QGROW7", "LIPMWALK10", "QFORPLAN", "QUADCMPC3"])
def test_kkt_and_the_oracle_agree_on_degenerate_files(shared, name):
    """In the first two, some entries of a gradient are one-sided. The last has free variables at zero.

    The others have limits of mere rounding.
    """
    verdict = RunSettings().judge(Trial("kkt", next((shared / "qp").glob(f"{name}.*"))).errors)
    has_many_minimisers = name in ("QGROW7", "QUADCMPC3")
    assert verdict.status == Status.OK
    assert [finding.kind for finding in verdict.findings] == [Kind.GRADIENT_NOT_JUDGED] * has_many_minimisers


@pytest.mark.parametrize("first", [0, 20])
def test_rounding_beside_variables_at_rest_changes_no_verdict(first):
    faults = [(seed, fault) for seed in range(first, first + 20) for fault in metamorphic_rounding.wrong_verdicts(seed)]
    assert faults == []


def test_rounding_that_a_chain_of_steps_magnifies_changes_no_verdict():
    assert list(metamorphic_rounding.wrong_verdicts(101803)) == []


def test_that_rounding_would_show_in_a_judge_that_kept_it(monkeypatch):
    monkeypatch.setattr(families, "_without", lambda *_: None)
    assert list(metamorphic_rounding.wrong_verdicts(1))


def reference_of_model(model, values):
    problem = as_family(model.as_problem())
    (name,) = problem.feeds
    return family_reference(problem, {name: values}, problem.draw_cotangent(len(values)), balanced=True)


@pytest.mark.parametrize("steps, dtype", [(200, np.float32), (400, np.float64)])
def test_a_nearly_flat_problem_is_not_said_to_have_many_minimisers(steps, dtype):
    model = snap_path(steps)
    values = model.draw(np.random.default_rng(0), 1).astype(dtype)
    reference = reference_of_model(model, values)
    exact = model.exact(torch.from_numpy(values).double())[0].numpy()
    assert reference.facts["no_gradient"] == ""
    assert [status(reference, x) for x in (exact, 1.001 * exact)] == ["ok", "inaccurate"]


def test_a_free_direction_that_is_not_borne_out_gives_no_reference(monkeypatch):
    monkeypatch.setattr(member, "_SHIFT_IF_FLAT", 1e-12)
    with pytest.raises(OracleError, match="neither one minimiser nor a second"):
        reference_of_model(snap_path(400), np.array([[1.0, 3, 2, 5]]))


def test_a_flat_direction_that_two_rows_block_is_no_second_minimiser():
    reference = solved(np.diag([1, 0]), [-1, 0], [[0, 1], [0, -1]], [-INF] * 2, [0, 0])
    assert reference.distances == [None] and reference.weights[0] == pytest.approx([1, 0])


def test_a_false_cusp_is_no_reference():
    """Second-order cones can hide a trade that is worth making. Power cones state the same model."""
    values = rebalancing(True).draw(np.random.default_rng(0), 8)
    expected = reference_of_model(rebalancing(False), values).weights
    errors = []
    for own, right in zip(values, expected, strict=True):
        with suppress(OracleError):
            errors.append(relative(reference_of_model(rebalancing(True), own[None]).weights[0], right))
    assert max(errors) < 1e-6


@pytest.mark.parametrize("size", [2, 50])
def test_a_singular_system_is_the_oracles_own_error(size):
    """So it goes on to its other means, and a caller who catches OracleError meets nothing else."""
    with pytest.raises(OracleError, match="singular"):
        factorise(sparse.diags(np.arange(size, dtype=float)).tocsr())
