"""The interior-point method of the general `kkt`, on every cone."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch
from heap import bytes_in_use, leak_per_step
from helpers import relative
from scipy import sparse

from layerbench.harness.cell import Cell
from layerbench.harness.oracle.projections import project
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import ConvergenceError, LayerUnavailableError, make_layer, solve_qp
from layerbench.layers.core import certificates, memory, ordering
from layerbench.layers.core.targets import ONE_LANE
from layerbench.layers.interface.errors import SolveStatus
from layerbench.layers.outside.pool import Answer
from layerbench.layers.runtime import threads
from layerbench.problems import CvxpyProblem
from layerbench.problems.cones import Cone
from layerbench.problems.qp import Projection

LEAK_BYTES = 4096
SMALL = {
    "denoise": {"side": 6},
    "dispatch": {"horizon": 8, "plants": 6},
    "matching": {"points": 8},
    "logistic": {"samples": 20, "features": 5},
    "robust-fit": {"samples": 30, "features": 8},
    "risk-cap": {"n_assets": 30, "risk_factors": 3},
    "max-cut": {"order": 7},
    "correlation": {"order": 6},
    "transport": {"points": 4},
    "trading": {"n_assets": 4, "horizon": 2},
}
ONE_FOR_EACH_CONE = ["matching", "risk-cap", "max-cut", "transport", "trading"]


def kkt(objective, constraints, parameters, variables, **options):
    return make_layer("kkt", CvxpyProblem(cp.Problem(objective, constraints), parameters, variables), **options)


def drawn(problem, members):
    family = Cell.of("kkt", problem, **SMALL[problem]).family
    return make_layer("kkt", family), [torch.from_numpy(value) for value in family.batch(members).values()]


def both_passes(layer, inputs):
    """One row for each member: its outputs, and its gradients."""
    inputs = [value.clone().requires_grad_() for value in inputs]
    output = layer(*inputs)[0].flatten(1)
    gradients = torch.autograd.grad((output * torch.arange(output.shape[1]).sin()).sum(), inputs)
    return torch.cat([output.detach(), *(gradient.reshape(len(output), -1) for gradient in gradients)], 1)


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("problem", SMALL)
def test_each_family_is_right_without_the_fallback(problem):
    cell = Cell.of("kkt", problem, windows=5, **SMALL[problem])
    reference = cell_reference(cell)
    work = Workload(cell)
    work.adopt(reference)
    work.layer.checks_answers = True
    x = work.forward()
    errors = work.errors(reference, x, work.backward(x))
    assert work.layer.info.solver == "interior"
    assert errors["weight_error"] < 1e-7
    assert errors["gradient_error"] < 1e-6


@pytest.mark.parametrize("problem", ONE_FOR_EACH_CONE)
def test_a_member_does_not_depend_on_its_neighbours(problem):
    layer, inputs = drawn(problem, 23)
    together = both_passes(layer, inputs)
    assert torch.equal(both_passes(layer, [value.flip(0) for value in inputs]), together.flip(0))
    assert torch.equal(both_passes(layer, [value[3:11] for value in inputs]), together[3:11])


@pytest.mark.parametrize("problem", SMALL)
def test_one_lane_agrees_with_eight(problem):
    layer, inputs = drawn(problem, 8)
    alone = torch.cat([both_passes(layer, [value[[member]] for value in inputs]) for member in range(8)])
    (method,) = layer._compiled.values()
    (plan,) = method.plans._made.values()
    assert list(plan._runners) == [ONE_LANE]
    assert relative(alone, both_passes(layer, inputs)) < 1e-9


def test_a_short_remainder_takes_one_lane():
    layer = make_layer("kkt", Projection(2000))
    points = randn(9, 2000)
    found = layer(points)
    (method,) = layer._compiled.values()
    (plan,) = method.plans._made.values()
    shares = [(share.members, share.runner.blueprint.lanes) for share in plan._shared_out(9, 1, 1)]
    assert shares == [(slice(0, 8), 8), (slice(8, 9), 1)]
    assert relative(found.flip(0), layer(points.flip(0))) < 1e-12


def test_a_wait_for_a_core_changes_neither_the_target_nor_the_answer(monkeypatch):
    layer = make_layer("kkt", Projection(2000))
    points = randn(4, 2000)
    monkeypatch.setattr(threads, "count", lambda: 2)
    monkeypatch.setattr(threads, "available", lambda: 2)
    on_two = layer(points)
    monkeypatch.setattr(threads, "available", lambda: 1)
    assert torch.equal(layer(points), on_two)
    (method,) = layer._compiled.values()
    (plan,) = method.plans._made.values()
    assert list(plan._runners) == [ONE_LANE]


@pytest.mark.parametrize("problem", ONE_FOR_EACH_CONE)
def test_memory_is_flat_over_a_long_training(problem):
    layer, inputs = drawn(problem, 8)

    def step():
        both_passes(layer, [inputs[0] + 0.01 * torch.rand_like(inputs[0]), *inputs[1:]])

    assert leak_per_step(step) < LEAK_BYTES


@pytest.mark.parametrize("make", [lambda: torch.ones(2048), lambda: np.ones(1024), lambda: [[] for _ in range(100)]])
def test_a_small_leak_would_be_seen(make):
    kept = []
    assert leak_per_step(lambda: kept.append(make())) > LEAK_BYTES


@pytest.mark.parametrize("solver", ["clarabel", None])
def test_a_semidefinite_cone_keeps_no_memory_between_calls(solver):
    X, target = cp.Variable((14, 14), PSD=True), cp.Parameter((14, 14))
    layer = kkt(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1], [target], [X], solver=solver)
    sizes = []
    for seed in range(8):
        both_passes(layer, [randn(4, 14, 14, seed=seed)])
        sizes.append(bytes_in_use())
    assert sizes[-1] - sizes[2] < 10 << 20


def test_python_threads_share_a_layer_in_two_dtypes():
    layer, inputs = drawn("trading", 3)
    dtypes = [torch.float32, torch.float64]

    def call(dtype):
        return both_passes(layer, [value.to(dtype) for value in inputs])

    alone = {dtype: call(dtype) for dtype in dtypes}
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(lambda dtype: torch.equal(call(dtype), alone[dtype]), dtypes * 30))
    finally:
        sys.setswitchinterval(interval)


def nearest_semidefinite(matrices):
    values, vectors = torch.linalg.eigh((matrices + matrices.mT) / 2)
    return vectors * values.clamp(min=0)[:, None] @ vectors.mT


@pytest.mark.parametrize("weights", ["equal", "unequal", "through an auxiliary variable"])
def test_a_matrix_variable_is_rotated_only_where_that_changes_nothing(weights):
    """Scaling by D makes the weighted projection a plain one: X = D^-1 proj(D T D) D^-1."""
    scales = np.linspace(1, 2, 5) if weights == "unequal" else np.ones(5)
    outer = np.outer(scales, scales)
    X, T = cp.Variable((5, 5), PSD=True), cp.Parameter((5, 5))
    if weights == "through an auxiliary variable":
        distance = cp.sum_squares(X - T)
    else:
        distance = cp.sum(cp.multiply(outer**2, cp.square(X) - 2 * cp.multiply(T, X)))
    layer = kkt(cp.Minimize(distance), [], [T], [X])
    outer = torch.from_numpy(outer)
    expected = both_passes(lambda target: [nearest_semidefinite(target * outer) / outer], [randn(3, 5, 5)])
    assert relative(both_passes(layer, [randn(3, 5, 5)]), expected) < 1e-9
    assert layer.info.solver == "interior"


def test_a_linear_matrix_inequality_gives_the_largest_eigenvalue():
    top, M = cp.Variable(1), cp.Parameter((12, 12))
    layer = kkt(cp.Minimize(top[0]), [top[0] * np.eye(12) >> (M + M.T) / 2], [M], [top])
    expected = both_passes(lambda M: [torch.linalg.eigvalsh((M + M.mT) / 2)[:, -1:]], [randn(3, 12, 12)])
    assert relative(both_passes(layer, [randn(3, 12, 12)]), expected) < 1e-9
    assert layer.info.solver == "interior"


@pytest.mark.parametrize("power", [1.05, 1.5, 4.0, 12.0])
def test_power_cones_of_any_exponent(power):
    x, c = cp.Variable(4), cp.Parameter(4)
    layer = kkt(cp.Minimize(cp.sum(cp.power(cp.abs(x), power, approx=False)) / power - c @ x), [], [c], [x])
    slopes = randn(5, 4).sign() * (1 + 0.1 * randn(5, 4, seed=1).tanh())
    expected = both_passes(lambda c: [c.sign() * c.abs() ** (1 / (power - 1))], [slopes])
    assert relative(both_passes(layer, [slopes]), expected) < 1e-8
    assert layer.info.solver == "interior"


def ball(size):
    x, c = cp.Variable(6), cp.Parameter(6)
    layer = kkt(cp.Minimize(c @ x), [cp.sum_squares(x) <= size**2], [c], [x])
    return layer, lambda c: [-size * c / c.norm(dim=1, keepdim=True)]


def budget(size):
    x, c = cp.Variable(6), cp.Parameter(6, nonneg=True)
    layer = kkt(cp.Minimize(c @ cp.inv_pos(x)), [cp.sum(x) == size], [c], [x])
    return layer, lambda c: [size * c.sqrt() / c.sqrt().sum(1, keepdim=True)]


def logits(size):
    x, c = cp.Variable(6), cp.Parameter(6)
    layer = kkt(cp.Maximize(size * c @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1], [c], [x])
    return layer, lambda c: [(size * c).softmax(1)]


def cubes(size):
    x, c = cp.Variable(6), cp.Parameter(6)
    layer = kkt(cp.Maximize(c @ x), [cp.sum(cp.power(x, 3, approx=False)) <= size**3], [c], [x])
    return layer, lambda c: [size * c.sqrt() / (c**1.5).sum(1, keepdim=True) ** (1 / 3)]


def logarithms(size):
    x, c = cp.Variable(6), cp.Parameter(6, nonneg=True)
    layer = kkt(cp.Maximize(c @ cp.log(x)), [cp.sum(x) == size], [c], [x])
    return layer, lambda c: [size * c / c.sum(1, keepdim=True)]


def entropy(size):
    x, c = cp.Variable(6), cp.Parameter(6)
    layer = kkt(cp.Maximize(c @ x + cp.sum(cp.entr(x))), [cp.sum(x) == size], [c], [x])
    return layer, lambda c: [size * c.softmax(1)]


@pytest.mark.parametrize("model", [ball, budget, logits, cubes, logarithms, entropy])
@pytest.mark.parametrize("exponent", range(-8, 9, 2))
def test_very_large_or_small_data_is_solved_or_refused(model, exponent):
    layer, exact = model(10.0**exponent)
    for seed in range(3):
        c = randn(1, 6, seed=seed).abs() + 0.1
        try:
            found = both_passes(layer, [c])
        except ConvergenceError as error:
            assert abs(exponent) > 4
            assert error.status == ("not converged",)
            continue
        expected = both_passes(exact, [c])
        assert relative(found[:, :6], expected[:, :6]) < 1e-8
        assert (found - expected)[:, 6:].norm() < 1e-7 * expected.norm()


@pytest.mark.parametrize("cone", ["second-order", "exponential", "power"])
def test_a_cone_that_is_evened_out_keeps_its_own_multiplier(cone):
    """The first entry is held at 1e4 and the second at 1, so the multiplier has the slopes of t in them."""
    a, b, t, held = cp.Variable(1), cp.Variable(1), cp.Variable(1), cp.Parameter(2)
    cones = {
        "second-order": cp.SOC(t[0] + b[0], cp.hstack([t - b, 2 * a])),
        "exponential": cp.ExpCone(-t, b, 1e4 * a),
        "power": cp.PowCone3D(t, b, a, 0.5),
    }
    fixed = [a == held[0], b == held[1]]
    duals = [constraint.dual_variables[0] for constraint in fixed]
    layer = kkt(cp.Minimize(t[0]), [*fixed, cones[cone]], [held], [t, *duals, *cones[cone].dual_variables])
    given = torch.tensor([1e4, 1.0], dtype=torch.float64, requires_grad=True)
    value = -given[1] * (1e4 * given[0] / given[1]).log() if cone == "exponential" else given[0] ** 2 / given[1]
    (slopes,) = torch.autograd.grad(value, given)
    found, *multipliers = layer(given)
    y = torch.cat([multiplier.flatten() for multiplier in multipliers]).detach()
    in_a, in_b = slopes.tolist()
    of_cone = {
        "second-order": [(1 - in_b) / 2, (1 + in_b) / 2, -in_a / 2],
        "exponential": [-1, -in_b, -in_a / 1e4],
        "power": [1, -in_b, -in_a],
    }
    torch.testing.assert_close(y, y.new_tensor([-in_a, -in_b, *of_cone[cone]]), rtol=1e-6, atol=0)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), given)[0], slopes, rtol=1e-6, atol=0)


def with_limit(cone):
    """Minimise slope * t. It is infeasible if the limit is 2, and unbounded if the slope is negative."""
    t, x, slope, limit = cp.Variable(), cp.Variable(), cp.Parameter(), cp.Parameter()
    above = {
        "linear": t >= x,
        "second-order": t >= cp.norm(cp.hstack([x, 1])),
        "semidefinite": cp.bmat([[t, x], [x, t]]) >> 0,
        "exponential": t >= cp.exp(x),
        "power": t >= cp.power(x, 1.5, approx=False),
    }
    return kkt(cp.Minimize(slope * t), [above[cone], x >= limit, x <= 1], [slope, limit], [t])


@pytest.mark.parametrize("cone", ["linear", "second-order", "semidefinite", "exponential", "power"])
def test_each_member_has_its_own_status(cone):
    slopes, limits = torch.tensor([[1, 1, -1, 2], [0.5, 2, 0.5, 0.25]], dtype=torch.float64)
    with pytest.raises(ConvergenceError, match="index 1 is infeasible") as raised:
        with_limit(cone)(slopes, limits)
    assert raised.value.status == ("solved", "infeasible", "unbounded", "solved")
    assert pickle.loads(pickle.dumps(raised.value)).status == raised.value.status


@pytest.mark.parametrize("status", [SolveStatus.INFEASIBLE, SolveStatus.UNBOUNDED])
def test_a_false_certificate_is_not_believed(status):
    """Maximise x between 1 and 1e15, which has a solution."""
    x, limits = cp.Variable(), cp.Parameter(2)
    problem = CvxpyProblem(cp.Problem(cp.Maximize(x), [x >= limits[0], x <= limits[1]]), [limits], [x])
    program = problem.model.form.program([torch.tensor([[1, 1e15]], dtype=torch.float64)], 1)
    claim = Answer(np.ones(1), np.zeros(0), np.array([1.0, 0.0]), 1, False, status)
    assert not certificates.proves_no_solution(program.structure, program.instances()[0], claim)


def test_a_dense_tail_behind_sparse_columns():
    x, b = cp.Variable(150), cp.Parameter(200)
    A = randn(200, 150)
    layer = kkt(cp.Minimize(cp.norm(A.numpy() @ x - b)), [], [b], [x])
    found = both_passes(layer, [randn(3, 200, seed=1)])
    (method,) = layer._compiled.values()
    elimination = method.plans._made[()].blueprint(ONE_LANE).elimination
    assert 0 < elimination.tail < len(elimination.order) - 100
    assert relative(found, both_passes(lambda b: [b @ torch.linalg.pinv(A).T], [randn(3, 200, seed=1)])) < 1e-9
    assert relative(both_passes(layer, [randn(8, 200, seed=1)])[:3], found) < 1e-12


def test_a_problem_that_cannot_fit_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(memory, "allowed_bytes", lambda: 1e8)
    x, c = cp.Variable(20_000), cp.Parameter(20_000)
    rng = np.random.default_rng(0)
    A = sparse.coo_matrix((np.ones(80_000), rng.integers(20_000, size=(2, 80_000))), (20_000, 20_000))
    layer = kkt(cp.Minimize(cp.sum_squares(x) + c @ x), [A @ x <= 1], [c], [x])
    with pytest.raises(LayerUnavailableError, match=r"needs at least \d+\.\d GB"):
        layer(randn(20_000))


def test_the_ordering_of_a_wheel_that_exports_no_symbols(monkeypatch):
    layer, inputs = drawn("denoise", 2)
    expected = both_passes(layer, inputs)
    monkeypatch.setattr(ordering, "_amd", lambda: None)
    assert relative(both_passes(*drawn("denoise", 2)), expected) < 1e-9


def test_an_empty_batch_of_a_cvxpy_model():
    x, c, radius = cp.Variable((3, 2)), cp.Parameter((3, 2)), cp.Parameter(nonneg=True)
    limit = cp.norm(x, "fro") <= radius
    layer = kkt(cp.Minimize(cp.sum_squares(x - c)), [limit], [c, radius], [x, limit.dual_variables[0]])
    inputs = torch.zeros(0, 3, 2, requires_grad=True), torch.ones((), requires_grad=True)
    found, multiplier = layer(*inputs)
    assert (found.shape, multiplier.shape) == ((0, 3, 2), (0,))
    to_c, to_radius = torch.autograd.grad(found.sum(), inputs)
    assert to_c.shape == (0, 3, 2)
    assert to_radius == 0


@pytest.mark.parametrize("cone", [Cone("exponential"), Cone("power", 3, 0.3), Cone("power", 3, 0.95)])
def test_the_nearest_point_of_a_cone_of_three_rows(cone):
    """The entries of the points are up to a million times apart, so every face and edge is met."""
    x, point = cp.Variable(3), cp.Parameter(3)
    inside = cp.PowCone3D(*x, cone.exponent) if cone.exponent else cp.ExpCone(*x)
    layer = kkt(cp.Minimize(cp.sum_squares(x) / 2 - point @ x), [inside], [point], [x])
    points = randn(400, 3) * 10 ** (3 * randn(400, 3, seed=1).tanh())
    errors = (layer(points)[0] - torch.from_numpy(project(points.numpy(), cone).point)).norm(dim=1)
    assert (errors / points.norm(dim=1)).max() < 1e-9


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("problem, variables", [("optnet-qp", 101), ("dqp-dense", 130), ("bpqp-qp", 103)])
def test_a_large_dense_qp_finds_its_active_set_on_the_dual(problem, variables, members):
    cell = Cell.of("kkt", problem, windows=members, variables=variables)
    reference = cell_reference(cell)
    work = Workload(cell)
    work.adopt(reference)
    x = work.forward()
    errors = work.errors(reference, x, work.backward(x))
    assert work.layer.info.solver == "active-set"
    assert max(errors["weight_error"], errors["gradient_error"]) < 1e-8


@pytest.mark.parametrize("least, solver", [(1.0, "active-set"), (0.0, "daqp"), (-0.01, None)])
def test_that_search_needs_a_definite_objective(least, solver):
    rotation = torch.linalg.qr(randn(110, 110)).Q
    P = rotation @ torch.linspace(least, 2, 110, dtype=torch.float64).diag() @ rotation.T
    G = torch.cat([torch.eye(110), -torch.eye(110)]).double()
    parts = (P, randn(110, seed=1), G, torch.ones(220).double())
    if solver is None:
        with pytest.raises(ValueError, match="not convex"):
            solve_qp(*parts)
        return
    x, info = solve_qp(*parts, return_info=True)
    assert info.solver == solver and relative(x, solve_qp(*parts, layer="kkt@clarabel")) < 1e-8
