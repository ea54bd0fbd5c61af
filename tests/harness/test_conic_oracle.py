from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from models import KNOWN, Known, second_order, softmax

from layerbench.harness.cell import Cell
from layerbench.harness.conformance.metamorphic_cones import wrong_verdicts
from layerbench.harness.measure.accuracy import measure_errors
from layerbench.harness.oracle import OracleError, conic, family_reference, minimisers
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.workload import cell_reference
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.sampled import as_family


def assert_reference_is_the_closed_form(known):
    x, cotangent, gradients = known.answer()
    reference = known.reference(cotangent)
    np.testing.assert_allclose(reference.weights[0], x, rtol=0, atol=1e-9)
    for name, gradient in zip(known.family.feeds, gradients, strict=True):
        np.testing.assert_allclose(reference.gradients[name][0], gradient, rtol=0, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    assert_reference_is_the_closed_form(KNOWN[name]())


def test_thousands_of_rows():
    assert_reference_is_the_closed_form(softmax(1000))


@pytest.mark.parametrize("problem", ["socp", "sudoku", "transport", "correlation", "risk-budget", "trading"])
def test_central_differences(problem):
    cell = Cell.of("kkt", problem, windows=1)
    family, reference, rng = cell.family, cell_reference(cell), np.random.default_rng(0)
    inputs, moves = family.batch(1), {}
    for name, gradient in reference.gradients.items():
        move = rng.standard_normal(gradient.shape) * np.abs(inputs[name]).mean() * np.isfinite(gradient)
        moves[name] = 1e-6 * (move + move.mT if name in family.symmetric else move)
    ahead, behind = (
        family_reference(family, {name: inputs[name] + sign * moves[name] for name in inputs}, reference.cotangent)
        for sign in (1, -1)
    )
    expected = sum(np.nansum(reference.gradients[name] * moves[name]) for name in inputs)
    assert abs(expected) > 1e-9
    assert (reference.cotangent * (ahead.weights - behind.weights)).sum() / 2 == pytest.approx(expected, rel=1e-5)


def test_a_kink_has_a_solution_and_no_gradient():
    reference = second_order(5.0, 3.0, 4.0).reference(np.array([1.0, -2.0, 0.5]))
    np.testing.assert_allclose(reference.weights[0], [5, 3, 4], atol=1e-6)
    assert np.isnan(reference.gradients["point"]).all()


def test_only_the_outputs_that_are_unique_are_judged():
    x, loose, p = cp.Variable(2), cp.Variable(), cp.Parameter(2, name="point")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1, cp.exp(loose) <= 5, loose >= -1])
    assert_reference_is_the_closed_form(Known(CvxpyProblem(problem, [p], [x]), [[3.1, 4]], lambda p: p / p.norm()))
    both = Known(CvxpyProblem(problem, [p], [x, loose]), [[3.0, 4]], torch.sum).reference(np.ones(3))
    assert both.facts["no_gradient"] == "no unique minimiser" and both.cotangent.tolist() == [[1, 1, 0]]
    (distance,) = both.distances
    assert distance(np.array([0.6, 0.8, 1.5])) < 1e-6 and distance(np.array([0.6, 0.8, 1.7])) > 1e-2
    assert distance(np.array([0.61, 0.8, 0.0])) > 1e-3


def beside_a_loose_variable(constraint, point):
    """The reference for a projection, and for two more outputs that may be anything from -1 up."""
    x, loose, p = cp.Variable(3), cp.Variable(2), cp.Parameter(3, name="point")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [constraint(x), loose >= -1])
    return Known(CvxpyProblem(problem, [p], [x, loose]), [point], torch.sum).reference(np.ones(5))


def error_after_a_move(reference, entry, units):
    answer = reference.weights.copy()
    answer[0, entry] += units * reference.units["weight"][0, entry]
    return measure_errors(reference, answer, {})["weight_error"]


CONSTRAINTS = {
    "second order": lambda x: cp.norm(x) <= 1,
    "exponential": lambda x: cp.log_sum_exp(x) <= 1,
    "power": lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3),
    "semidefinite": lambda x: cp.bmat([[x[0], x[2]], [x[2], x[1]]]) >> 0,
}


@pytest.mark.parametrize("cone", CONSTRAINTS)
def test_an_answer_that_has_diverged_is_far_from_the_minimisers(cone):
    reference = beside_a_loose_variable(CONSTRAINTS[cone], [1.1, 0.9, 4.6])
    for size in (1e4, 1e10, 1e12, 1e16, 1e20, 1e50, 1e300):
        assert error_after_a_move(reference, 0, size) == pytest.approx(size, rel=1e-3)
        assert error_after_a_move(reference, 3, -size) == pytest.approx(size, rel=1e-2)


@pytest.mark.parametrize("cone", CONSTRAINTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_far_minimiser_is_right_and_hides_no_error(cone, seed):
    point = np.random.default_rng(seed).normal([1, 1, 4])
    reference = beside_a_loose_variable(CONSTRAINTS[cone], point.tolist())
    for size in (1, 1e2, 1e4, 1e6, 1e10, 1e20):
        assert error_after_a_move(reference, 3, size) < 1e-4
        assert error_after_a_move(reference, [0, 3], [0.01, size]) > 0.009


def test_a_failed_search_for_the_nearest_minimiser_passes_no_wrong_answer(monkeypatch):
    reference = beside_a_loose_variable(CONSTRAINTS["second order"], [1.1, 0.9, 4.6])
    solve = minimisers.interior_point
    failure = {"dual_objective": np.nan, "has_converged": False}
    monkeypatch.setattr(minimisers, "interior_point", lambda *given: solve(*given)._replace(**failure))
    assert error_after_a_move(reference, 0, 0.1) == pytest.approx(0.1)


def test_units_that_are_far_too_large_certify_no_wrong_answer(monkeypatch):
    monkeypatch.setattr(conic, "guessed_variables", lambda qp, cones: np.full(len(qp.q), 1e100))
    x, c = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(c @ x), [cp.norm(x - 5) <= 1])
    problem = CvxpyProblem(model, [c], [x], inputs=[np.array([3.0, 4.0])])
    reference = family_reference(problem, as_family(problem).batch(1), np.ones((1, 2)))
    np.testing.assert_allclose(reference.weights, [[4.4, 4.2]], rtol=1e-9)


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_no_disguise_and_no_size_of_data_changes_a_verdict(first):
    assert [fault for seed in range(first, first + 20) for fault in wrong_verdicts(seed)] == []


@pytest.mark.parametrize("seed", [59, 89, 107, 134, 151, 225, 289, 100373, 100497])
def test_solutions_that_are_far_from_the_size_of_their_data(seed):
    assert list(wrong_verdicts(seed)) == []


def verdicts_with_and_without_a_distant_ball(point, weights, errors):
    """For the nearest point in a box, when x has these errors."""
    statuses = []
    for has_ball in (False, True):
        x, p = cp.Variable(3), cp.Parameter(3, name="point")
        constraints = [x[0] <= 1, *([cp.norm(x) <= 1e4] if has_ball else [])]
        model = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, x - p))), constraints)
        problem = CvxpyProblem(model, [p], [x], inputs=[np.array(point)])
        reference = family_reference(problem, as_family(problem).batch(1), np.ones((1, 3)), balanced=True)
        measured = measure_errors(reference, reference.weights + errors, {})
        statuses.append((RunSettings().judge(measured).status, reference.units["weight"][0]))
    np.testing.assert_allclose(statuses[0][1], statuses[1][1], rtol=1e-3)
    return [status for status, _ in statuses]


def test_an_entry_that_is_near_zero_by_chance_magnifies_no_error():
    assert verdicts_with_and_without_a_distant_ball([2.0, 1e-9, 0.7], np.ones(3), [0, 1e-8, 0]) == ["ok"] * 2


def test_an_entry_that_is_small_because_of_its_units_is_judged_in_them():
    found = verdicts_with_and_without_a_distant_ball([2.0, 1e-6, 0.7], np.array([1, 1e6, 1]), [0, 1e-8, 0])
    assert found == ["inaccurate"] * 2


def test_a_minimum_that_is_not_attained_gets_no_reference():
    x, c = cp.Variable(2), cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(c * x[0]), [cp.bmat([[x[0], 1], [1, x[1]]]) >> 0])
    problem = CvxpyProblem(model, [c], [x], inputs=[np.array(1.0)])
    with pytest.raises(OracleError):
        family_reference(problem, as_family(problem).batch(1), np.ones((1, 2)))


def test_every_minimiser_is_right_although_the_reference_lies_on_a_cone_without_a_multiplier(monkeypatch):
    x, c = cp.Variable(3), cp.Parameter(name="c")
    model = cp.Problem(cp.Minimize(cp.square(x[0] - c)), [cp.norm(x[1:]) <= 1])
    problem = CvxpyProblem(model, [c], [x], inputs=[np.array(2.0)])
    refined_from = conic._refined_from

    def on_the_boundary(frame, found, s, y):
        pull = np.zeros(len(found))
        pull[as_family(problem).outputs.sources[1]] = -1.0
        pulled = conic.interior_point(replace(frame.qp, q=frame.qp.q + pull), frame.cones, 1e-12)
        return refined_from(frame, pulled.x, pulled.s, 0 * y)

    monkeypatch.setattr(conic, "_refined_from", on_the_boundary)
    reference = family_reference(problem, as_family(problem).batch(1), np.ones((1, 3)))
    np.testing.assert_allclose(reference.weights, [[2, 1, 0]], atol=1e-6)
    (distance,) = reference.distances
    assert distance(np.array([2.0, 0.1, 0.2])) < 1e-6 and distance(np.array([2.0, 1.0, 1.0])) > 1e-2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_slight_jump_beside_a_kink_is_not_held_against_a_layer(dtype):
    """One of a million dollars is traded, so the asset is free, although it is within rounding of being held."""
    x, forecast = cp.Variable(2), cp.Parameter(2, name="forecast")
    held, impact = np.array([1e6, 2e6]), 2.0**-17
    trades = cp.abs(x - held)
    cost = 2.0**-11 * cp.sum(trades) + impact / 1.5 * cp.sum(cp.power(trades, 1.5, approx=False)) - forecast @ x
    roots = np.array([[0.25, 64.0]])
    values = (2.0**-11 + impact * roots).astype(dtype)
    problem = CvxpyProblem(cp.Problem(cp.Minimize(cost)), [forecast], [x], inputs=[values])
    cotangent = np.ones((1, 2))
    reference = family_reference(problem, {"forecast": values}, cotangent)
    found, right = reference.gradients["forecast"], 2 * roots / impact
    exists = ~np.isnan(found)
    assert exists[0, 1]
    np.testing.assert_allclose(found[exists], right[exists], rtol=1e-3)
