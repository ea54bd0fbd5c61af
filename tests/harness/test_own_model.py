"""The reference is checked against the user's own model before any verdict."""

import cvxpy as cp
import numpy as np
import pytest

from layerbench.harness.oracle import OracleError
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.trial import Trial
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.canonical import Statement
from layerbench.problems.parametric.sampled import Sampled


def nearest(radius, geometric=False, sign=1):
    """The model, and a sample."""
    x, c = cp.Variable(2, pos=geometric), cp.Parameter(2, pos=geometric, name="c")
    cost = cp.sum(c / x) if geometric else cp.sum_squares(x - c)
    limit = cp.pnorm(x, 2) <= radius
    outputs = [x] if geometric else [x, limit.dual_variables[0]]
    return Statement(cp.Problem(cp.Minimize(sign * cost), [limit]), [c], outputs, geometric)


def misread(true, read):
    """A problem whose standard form comes from another model than its own."""
    translated = CvxpyProblem(*read[:3], inputs=[np.array([3.0, 4.0])], gp=read.geometric)
    return Sampled(translated.model.form, translated.calls, statement=true)


@pytest.mark.parametrize("geometric", [False, True])
def test_a_misread_model_is_our_error_and_no_verdict(geometric):
    with pytest.raises(OracleError, match=r"layerbench has misread the model.*our error and no layer's"):
        _ = Trial("kkt", misread(nearest(1.0, geometric), nearest(1.02, geometric))).errors


def test_a_misread_multiplier_is_found():
    with pytest.raises(OracleError, match="misread"):
        _ = Trial("kkt", misread(nearest(1.0), nearest(1.0, sign=2))).errors


def test_the_check_leaves_the_users_values_alone():
    statement = nearest(1.0)
    statement.parameters[0].value = np.array([7.0, 8.0])
    assert Trial("kkt", misread(statement, statement)).errors["weight_error"] < 1e-9
    assert statement.parameters[0].value.tolist() == [7, 8]
    assert [variable.value for variable in statement.variables] == [None, None]


@pytest.mark.parametrize("slope", [1e-9, 1e-12, 0.0])
def test_a_flat_problem_that_cvxpy_solves_loosely_is_no_disagreement(slope):
    x, c = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.square(x[0] - c[0]) + c[1] * x[1]), [x[1] >= 1, x[1] <= 5])
    assert Trial("kkt", CvxpyProblem(model, [c], [x], inputs=[np.array([1.0, slope])])).errors["weight_error"] < 1e-6


def test_a_first_parameter_that_only_shifts_the_objective():
    x, fee, c = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - c) + fee), [x >= 0])
    trial = Trial("kkt", CvxpyProblem(model, [fee, c], [x], inputs=[np.array(1.0), np.array([3.0, -4.0])]))
    assert trial.errors["gradient_error"] < 1e-9
    assert np.isfinite(trial.workload.epoch())


@pytest.mark.parametrize("weight", [1e-5, 1e-7, 1e-8, 1e-9, 1e-11])
def test_a_cone_with_a_tiny_weight_has_a_reference(weight):
    x, c, w = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - c) + w * cp.norm(x)))
    errors = Trial("kkt", CvxpyProblem(model, [c, w], [x], inputs=[np.array([3.0, 4.0]), np.array(weight)])).errors
    assert RunSettings().judge(errors).status == "ok"
