import dataclasses

import numpy as np
import torch
from helpers import TURNOVERS, problem_of
from hypothesis import given
from hypothesis import strategies as st

from layerbench.harness.conformance import Subject
from layerbench.problems.portfolio import objective

subjects = st.builds(Subject, st.sampled_from(["mdfp", "kkt"]), st.sampled_from(TURNOVERS))
seeds = st.integers(0, 10**6)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


sizes = st.fixed_dictionaries(
    {
        "n": st.integers(1, 20),
        "h": st.integers(1, 12),
        "members": st.just(1),
        "seed": st.integers(0, 3),
        "risk_aversion": powers_of_ten(0, 3),
        "turnover_penalty": powers_of_ten(-5, -2),
        "smoothing": powers_of_ten(-9, -2),
    }
)


def assert_same(found, expected):
    torch.testing.assert_close(found[0], expected[0], atol=1e-6, rtol=0)
    assert (found[1] - expected[1]).norm() <= 1e-4 * (1 + expected[1].norm())


@given(subjects, sizes, powers_of_ten(-3, 3))
def test_solutions_are_feasible_and_stationary(subject, size, scale):
    case = subject.case(**size)
    case = case.changed(forecast=scale * case.forecast)
    weights = subject.run(case)[0]
    assert weights.min() >= 0 and (weights.sum(-1) - 1).abs().max() < 1e-13
    slopes = objective.gradient(problem_of(case), weights)
    reduced = (slopes - slopes.amin(-1, keepdim=True)) / objective.slope_scale(problem_of(case))
    assert reduced[weights > 0].max() < 2e-9


@given(subjects, sizes, seeds)
def test_permuting_assets_permutes_the_answer(subject, size, seed):
    case, order = subject.case(**size), np.random.default_rng(seed).permutation(size["n"])
    moved = {name: getattr(case, name)[..., order] for name in ("forecast", "holdings", "cotangent")}
    permuted = case.changed(covariance=case.covariance[:, order][:, :, order], **moved)
    assert_same(subject.run(permuted), [output[..., order] for output in subject.run(case)[:2]])


@given(subjects, sizes, seeds)
def test_a_constant_added_to_a_stage_changes_nothing(subject, size, seed):
    case = subject.case(**size)
    shifts = torch.from_numpy(np.random.default_rng(seed).normal(size=(1, size["h"], 1)))
    assert_same(subject.run(case.changed(forecast=case.forecast + shifts)), subject.run(case))


@given(subjects, sizes, powers_of_ten(-6, 6))
def test_rescaling_the_objective_changes_nothing(subject, size, scale):
    case = subject.case(**size)
    spec = dataclasses.replace(
        case.spec, risk_aversion=scale * size["risk_aversion"], turnover_penalty=scale * size["turnover_penalty"]
    )
    weights, gradient = subject.run(case.changed(spec=spec, forecast=scale * case.forecast))[:2]
    assert_same((weights, scale * gradient), subject.run(case))
