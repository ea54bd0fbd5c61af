import numpy as np
import pytest
from helpers import TURNOVERS

from layerbench.harness.accuracy import measure_errors
from layerbench.harness.conformance import Subject
from layerbench.harness.oracle import portfolio as oracle


def arrays_of(case):
    return [tensor.numpy() for tensor in (*case.inputs, case.cotangent)]


@pytest.mark.parametrize("turnover", TURNOVERS)
@pytest.mark.parametrize("per_stage", [False, True])
def test_sensitivities_match_central_differences(turnover, per_stage):
    case = Subject("mdfp", turnover).case(n=6, h=5, members=1)
    *inputs, cotangent = arrays_of(case)
    if per_stage:
        inputs[1] = inputs[1][:, None] * np.linspace(1, 2, 5)[:, None, None]
    reference = oracle.solve_reference(case.spec, *inputs, cotangent)
    assert (reference.weights == 0).any()
    rng = np.random.default_rng(0)
    for index, (name, step) in enumerate([("forecast", 1e-8), ("covariance", 1e-10), ("holdings", 1e-6)]):
        direction = rng.normal(size=inputs[index].shape)
        values = []
        for sign in (1, -1):
            moved = [x + sign * step * direction if i == index else x for i, x in enumerate(inputs)]
            values.append((oracle.solve_reference(case.spec, *moved, cotangent).weights * cotangent).sum())
        expected = (getattr(reference, f"grad_{name}") * direction).sum()
        assert (values[0] - values[1]) / (2 * step) == pytest.approx(expected, rel=1e-5)


def test_an_uncertified_answer_is_refused(monkeypatch):
    solve = oracle._Instance.solve_kkt
    monkeypatch.setattr(oracle._Instance, "solve_kkt", lambda *arguments: 0.999 * solve(*arguments))
    case = Subject("mdfp").case()
    with pytest.raises(oracle.OracleError, match="batch index 0"):
        oracle.solve_reference(case.spec, *arrays_of(case))


def test_vertices_and_degenerate_windows_are_counted():
    subject = Subject("kkt", "quadratic")
    case = subject.case(n=2, h=1, turnover_penalty=0.0)
    case.covariance[:] = case.covariance.new_tensor([[1e-4, 0], [0, 1e-4]])
    # A vertex; the edge of that vertex; an interior point.
    case.forecast[:, 0] = case.forecast.new_tensor([[1.0, 0], [5e-3, 0], [0, 0]])
    weights, *gradients = subject.run(case)
    reference = oracle.solve_reference(case.spec, *arrays_of(case))
    errors = measure_errors(case.spec, reference, case.cotangent.numpy(), weights, gradients)
    assert errors["near_degenerate_windows"] == 1
    assert errors["zero_gradient_windows"] in (1, 2)
    assert errors["weight_error"] < 1e-9
