import concurrent.futures
import subprocess
import sys

import pytest
import torch
from helpers import TURNOVERS, relative

from layerbench.harness.conformance import Subject
from layerbench.layers import ConvergenceError, layer_names, make_layer, solve_chain
from layerbench.layers.portfolio.compiled import engine
from layerbench.layers.portfolio.tensor import forward as tensor_forward
from layerbench.problems import ProblemSpec
from layerbench.problems.portfolio.covariance import screen_with_lapack
from layerbench.problems.portfolio.inputs import as_batch, checked_problem


@pytest.fixture
def case():
    return Subject("mdfp").case(n=12, h=15, members=4)


@pytest.mark.parametrize("name", ["mdfp", "kkt", "mdfp-paper", "bpqp", "cvxpylayers"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_layer_keeps_the_type_and_reports(name, dtype):
    case = Subject(name).case()
    layer, leaves = make_layer(name, case.spec), [x.to(dtype).requires_grad_() for x in case.inputs]
    weights = layer(*leaves)
    weights.backward(case.cotangent.to(dtype))
    assert weights.dtype == dtype and all(x.grad.dtype == dtype and x.grad.abs().max() > 0 for x in leaves)
    assert layer.info.converged.tolist() == [True] * 3 and layer.info.residual.max() < 1e-3


@pytest.mark.parametrize("turnover", TURNOVERS)
def test_gradcheck(turnover):
    case = Subject("mdfp", turnover).case(n=3, h=3, members=1, smoothing=1e-3)
    layer = make_layer("mdfp", case.spec, tol=1e-10)
    assert torch.autograd.gradcheck(layer, case.leaves(), eps=1e-8, atol=1e-4)


@pytest.mark.parametrize("name", ["mdfp", "mdfp@torch"])
def test_a_warm_start_takes_fewer_steps_to_the_same_answer(name, case):
    layer = make_layer(name, case.spec)
    previous = layer(case.forecast + 1e-6 * case.cotangent, case.covariance, case.holdings)
    cold, cold_steps = layer(*case.inputs), layer.info.iterations.sum()
    torch.testing.assert_close(layer(*case.inputs, warm_start=previous), cold, atol=1e-7, rtol=0)
    assert layer.info.iterations.sum() < cold_steps / 2
    for poor in (case.cotangent, torch.zeros_like(cold), cold.flip(-1)):
        torch.testing.assert_close(layer(*case.inputs, warm_start=poor), cold, atol=1e-7, rtol=0)
    with pytest.raises(ValueError, match="warm_start must have shape"):
        layer(*case.inputs, warm_start=previous[:2])


def test_the_safeguard_solves_what_the_active_set_cannot():
    subject = Subject("mdfp", max_weight_error=1e-7, max_gradient_error=1e-5)
    case = subject.case(n=12, h=150, members=8, turnover_penalty=0.01)
    # With one forecast throughout, the edges of the support creep by a stage a step.
    case = case.changed(forecast=case.forecast.mean(1, keepdim=True).expand(-1, 150, -1))
    layer = subject.layer(case)
    layer(*case.inputs)
    assert layer.info.iterations.max() > 45
    subject.require_correct(case)


def test_an_unconverged_answer_raises(case, monkeypatch):
    monkeypatch.setattr(tensor_forward, "repeat", lambda step, setting, state, limit: step(setting, state))
    with pytest.raises(ConvergenceError, match=r"forward solve .* batch index 0"):
        make_layer("mdfp", case.spec, solver="torch")(*case.inputs)


@pytest.mark.parametrize("name", ["mdfp", "mdfp@torch"])
def test_an_overflowing_problem_raises(name, case):
    with pytest.raises(ConvergenceError, match="batch index 0"):
        make_layer(name, case.spec)(case.forecast, torch.eye(12, dtype=torch.float64) * 1e307, case.holdings)


def test_a_problem_with_no_curvature_has_a_finite_gradient():
    for name in ("mdfp", "kkt"):
        subject = Subject(name)
        case = subject.case(risk_aversion=0.0, turnover_penalty=0.0)
        subject.require_optimal(case)
        subject.require_optimal(case.changed(forecast=0 * case.forecast))


def test_a_non_finite_cotangent_passes_through(case):
    forecast = case.forecast.requires_grad_()
    case.cotangent[1, 0, 0] = torch.inf
    make_layer("mdfp", case.spec)(*case.inputs).backward(case.cotangent)
    assert forecast.grad.isfinite().flatten(1).all(1).tolist() == [True, False, True, True]


def test_changing_the_weights_in_place_leaves_their_gradient_right(case):
    layer, leaves = make_layer("mdfp", case.spec), case.leaves()
    (edited,) = torch.autograd.grad(layer(*leaves).mul_(2)[..., 0].sum(), leaves[0])
    (plain,) = torch.autograd.grad(layer(*leaves)[..., 0].sum(), leaves[0])
    assert plain.any() and torch.allclose(edited, 2 * plain)


def test_a_shared_covariance_is_not_copied_for_each_stage(case):
    expanded = case.covariance[:, None].expand(-1, 15, -1, -1)
    for covariance in (case.covariance, expanded):
        problem = checked_problem(case.spec, as_batch(case.spec, case.forecast, covariance, case.holdings))
        assert problem.covariance.shape == (4, 1, 12, 12)


def test_one_covariance_and_one_holding_serve_a_batch(case):
    layer, covariance = make_layer("mdfp", case.spec), case.covariance[0].requires_grad_()
    weights = layer(case.forecast, covariance, case.holdings[0])
    assert torch.equal(weights, layer(case.forecast, covariance.expand(4, -1, -1), case.holdings))
    assert torch.autograd.grad(weights, covariance, case.cotangent)[0].abs().max() > 0


@pytest.mark.parametrize("n", [1, 7, 8, 17, 40])
def test_the_compiled_check_agrees_with_lapack(n):
    generator = torch.Generator().manual_seed(n)
    root = torch.randn(30, 2, n, n, generator=generator, dtype=torch.float64)
    definite = root @ root.mT + torch.eye(n)
    smallest = torch.linalg.eigvalsh(definite)[..., :1, None]
    matrices = definite - smallest * torch.linspace(0.9, 1.1, 60).view(30, 2, 1, 1) * torch.eye(n) + root - root.mT
    matrices[0, 1, 0, -1], matrices[1, 0, -1, -1] = torch.nan, torch.inf
    found, expected = engine.screen(matrices), screen_with_lapack(matrices)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert found[1].sum() == 32


def test_threads_change_no_digit(case):
    layer, threads = make_layer("mdfp", case.spec), torch.get_num_threads()
    expected = layer(*case.inputs)
    try:
        torch.set_num_threads(1)
        assert torch.equal(layer(*case.inputs), expected)
    finally:
        torch.set_num_threads(threads)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(weights, expected) for weights in pool.map(lambda _: layer(*case.inputs), range(16)))


def test_a_new_process_uses_the_cache_and_keeps_its_thread_count(case):
    Subject("mdfp").run(case)
    program = """
import torch
from layerbench.harness.conformance import Subject
torch.set_num_threads(1)
Subject("mdfp").run(Subject("mdfp").case())
print(torch.get_num_threads())
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert finished.stdout == "1\n" and "compiling" not in finished.stderr


def test_the_compiled_chain_equals_a_loop_over_windows(case):
    carried = torch.ones(4, 12)
    carried[2, :5] = 0
    outputs = []
    for name in ("mdfp", "faulty:Wrapped"):
        forecast, layer = case.forecast.clone().requires_grad_(), make_layer(name, case.spec)
        weights = solve_chain(layer, forecast, case.covariance, case.holdings[0], carried=carried)
        outputs.append((weights.detach(), torch.autograd.grad(weights, forecast, case.cotangent)[0]))
    assert relative(outputs[0][0], outputs[1][0]) < 1e-9 and relative(outputs[0][1], outputs[1][1]) < 1e-5
    third = layer(case.forecast[2], case.covariance[2], outputs[0][0][1, 0] * carried[2])
    assert relative(third, outputs[0][0][2]) < 1e-9


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("nope", {}, "unknown layer"),
        ("no_such_module:Layer", {}, "cannot load"),
        ("mdfp", {"solver": "gurobi"}, "solver must be"),
        ("mdfp", {"terms": 3}, "terms"),
        ("mdfp", {"tol": -1}, "tol"),
        ("mdfp-paper", {"max_terms": 0}, "max_terms"),
    ],
)
def test_a_bad_request_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        make_layer(name, ProblemSpec(2, 2), **options)


def test_bad_tensors_are_named(case):
    layer = make_layer("mdfp", case.spec)
    for message, inputs in {
        "forecast must be a torch.Tensor": (case.forecast.numpy(), case.covariance, case.holdings),
        "holdings must be real": (case.forecast, case.covariance, case.holdings.cfloat()),
        "covariance must have shape": (case.forecast, case.covariance[:3], case.holdings),
        "holdings must have shape": (case.forecast, case.covariance, case.holdings[:, :3]),
        "covariance is on meta": (case.forecast, case.covariance.to("meta"), case.holdings),
    }.items():
        with pytest.raises(ValueError, match=message):
            layer(*inputs)


def test_an_entry_point_adds_a_layer(tmp_path, monkeypatch):
    package = tmp_path / "mine-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[layerbench.layers]\nmine = faulty:Wrapped\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "mine" in layer_names()
    assert type(make_layer("mine", ProblemSpec(2, 2))).__name__ == "Wrapped"
