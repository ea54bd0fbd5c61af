import numpy as np
import pytest
import torch
from helpers import relative
from scipy import sparse

from layerbench.harness.oracle import OracleError, family_reference
from layerbench.harness.oracle.general import solve_qp
from layerbench.problems.qp import Mpc, Projection, RandomQP
from layerbench.problems.qp.files import list_qp_files, read_qp
from layerbench.problems.qp.stored import from_ranges
from layerbench.problems.standard import PARTS

INF = np.inf


def solved(P, q, rows, lower, upper):
    qp = from_ranges(
        sparse.csr_matrix(P, dtype=float),
        np.array(q, float),
        sparse.csr_matrix(rows, dtype=float),
        np.array(lower, float),
        np.array(upper, float),
    )
    return solve_qp(qp.structure, qp.instance, np.arange(1.0, len(q) + 1))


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
        ((np.eye(2), [-1, -1], [[1, 0]], [-INF], [0.5]), [0.5, 1], "", PARTS),
        ((np.eye(2), [-1, -1], [[1, 0]], [-INF], [1]), [1, 1], "weak complementarity", ()),
        (
            (np.eye(2), [-1, -1], [[1, 0], [2, 0]], [-INF] * 2, [0.5, 1]),
            [0.5, 1],
            "dependent active constraints",
            ("P", "q"),
        ),
        (
            (np.eye(2), [-1, -1], [[1, 1], [2, 2]], [1, 2], [1, 2]),
            [0.5, 0.5],
            "dependent active constraints",
            ("P", "q"),
        ),
        ((np.diag([1, 0]), [-1, 0], [[0, 1]], [0], [1]), None, "no unique minimiser", ()),
        ((np.zeros((2, 2)), [1, 1], np.eye(2), [0, 0], [INF] * 2), [0, 0], "", PARTS),
    ],
)
def test_it_says_which_gradients_exist(qp, x, missing, parts):
    answer = solved(*qp)
    assert (answer.missing, tuple(answer.gradients), answer.unique) == (missing, parts, x is not None)
    assert answer.x[0] == pytest.approx(1) if x is None else answer.x == pytest.approx(x, abs=1e-9)


@pytest.mark.parametrize(
    "qp, reason",
    [
        ((np.eye(2), [0, 0], [[1, 1], [1, 1]], [-INF, 2], [1, INF]), "infeasible"),
        ((np.eye(2), [0, 0], [[1, 1], [1, 1]], [1, 2], [1, 2]), "infeasible"),
        ((np.diag([1, 0]), [0, -1], [[0, 1]], [0], [INF]), "unbounded"),
        ((np.diag([1, 0]), [0, -1], np.zeros((0, 2)), [], []), "unbounded"),
    ],
)
def test_it_explains_a_qp_without_a_solution(qp, reason):
    with pytest.raises(OracleError, match=f"the QP is {reason}"):
        solved(*qp)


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


def test_every_public_file_is_certified_and_matches_the_answers(shared):
    answers, compared, unique = np.load(shared / "qp-answers.npz"), 0, {}
    for path in list_qp_files(shared / "qp"):
        if path.stem == "VALUES":
            with pytest.raises(ValueError, match="not convex"):
                read_qp(path)
            continue
        qp = read_qp(path)
        answer = solve_qp(
            qp.structure, qp.instance, answers.get(f"{path.stem}.cotangent", np.ones(qp.structure.variables))
        )
        unique[path.stem] = answer.unique
        if f"{path.stem}.x" in answers:
            assert relative(answer.x, answers[f"{path.stem}.x"]) < 1e-8, path.stem
            assert relative(answer.gradients["q"], answers[f"{path.stem}.grad_q"]) < 1e-8, path.stem
            compared += 1
    assert (compared, len(unique), unique["QAFIRO"], unique["HS118"]) == (12, 73, False, True)
