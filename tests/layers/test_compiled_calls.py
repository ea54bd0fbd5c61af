"""The general `kkt` under torch.compile, and the types and settings that a script for CvxpyLayer brings."""

import gc
import shutil
import warnings

import cvxpy as cp
import pytest
import torch

from layerbench.harness.conformance import Subject
from layerbench.harness.conformance.constrained import with_learnt_costs
from layerbench.layers import ConvergenceError, make_layer, solve_qp
from layerbench.layers.core.method import Method
from layerbench.layers.interface import operators
from layerbench.problems import CvxpyProblem


def capped(**settings):
    """Its answer is the wish, clipped to [0, cap]."""
    x, wish, cap = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    floor = x >= 0
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [floor, x <= cap])
    return CvxpyProblem(model, [wish, cap], [x, floor.dual_variables[0]], **settings)


def compiled(function, backend="aot_eager", **options):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, **{"fullgraph": True} | options)


def wishes(members):
    return torch.tensor([[1.7, 0.5, -1.0]]).repeat(members, 1).requires_grad_()


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_step_solves_once_at_any_batch_size_and_keeps_nothing(backend, monkeypatch):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("the default backend needs a C++ compiler")
    solves = []
    solve = Method.solve
    monkeypatch.setattr(Method, "solve", lambda *given: solves.append(1) or solve(*given))
    layer = make_layer("kkt", capped())
    loss = compiled(lambda wish: layer(wish * 1.5, torch.tensor([1, 2, 2]))[0].sum(), backend, dynamic=True)
    for members in (4, 7):
        wish = wishes(members)
        loss(wish).backward()
        torch.testing.assert_close(wish.grad, torch.tensor([0, 1.5, 0]).expand(members, 3))
        assert len(layer.info.status) == members
    gc.collect()
    assert len(solves) == 2
    assert operators._TAPES == {}


def test_a_backward_pass_whose_saved_tensors_were_copied_is_right():
    layer = make_layer("kkt", capped())
    wish = wishes(2)
    loss = compiled(lambda wish: sum(output.sum() for output in layer(wish, torch.ones(3))))
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
        value = loss(wish)
    assert operators._TAPES == {}
    value.backward()
    torch.testing.assert_close(wish.grad, torch.tensor([0.0, 1, -2]).expand(2, 3))


@pytest.mark.parametrize("transform", [compiled, torch.func.grad])
def test_a_member_with_no_solution_raises_as_in_eager_mode(transform):
    layer = make_layer("kkt", capped())
    with pytest.raises(ConvergenceError, match="index 0 is infeasible"):
        transform(lambda wish: layer(wish, -torch.ones(3))[0].sum())(wishes(2))


def test_a_portfolio_that_skips_failures_compiles_with_every_option():
    subject = Subject("kkt", "l1", max_gradient_error=1e-9)
    case = with_learnt_costs(subject.case(factors=2, max_weight=0.4))
    layer = make_layer("kkt", case.spec, on_failure="skip")
    subject.require_same(subject.run(case, compiled(layer)), subject.run(case, layer), "differs")


def test_solve_qp_gives_its_info_from_compiled_code():
    x, info = compiled(lambda q: solve_qp(torch.eye(3), -2 * q, return_info=True), fullgraph=False)(wishes(2))
    torch.testing.assert_close(x, 2 * wishes(2))
    assert info.status == ("solved", "solved")


@pytest.mark.parametrize(
    "wish, cap, output",
    [
        (torch.float16, torch.float16, torch.float16),
        (torch.bfloat16, torch.float32, torch.float32),
        (torch.float64, torch.bool, torch.float64),
        (torch.int64, torch.uint8, torch.float32),
    ],
)
def test_the_output_has_the_widest_floating_type(wish, cap, output):
    x, _ = make_layer("kkt", capped())(torch.tensor([3, 1, -1]).to(wish), torch.tensor([1, 0, 1]).to(cap))
    torch.testing.assert_close(x, torch.tensor([1, 0, 0], dtype=output))


def test_a_script_may_reuse_an_inputs_buffer_before_the_backward_pass():
    x, limit = cp.Variable(2), cp.Parameter(2)
    layer = make_layer("kkt", CvxpyProblem(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x == limit]), [limit], [x]))
    leaf = torch.ones(3, 2, dtype=torch.float64, requires_grad=True)
    buffer = leaf * 1
    (found,) = layer(buffer)
    buffer.zero_()
    found.sum().backward()
    torch.testing.assert_close(leaf.grad, torch.ones_like(leaf))


def test_settings_without_effect_are_named():
    with pytest.warns(UserWarning, match="solver has no effect.*; solver_args has no effect, since make_layer's tol"):
        capped(solver="SCS", solver_args={"max_iters": 3})


@pytest.mark.parametrize("transform", [compiled, lambda function: function])
def test_a_calls_setting_without_effect_is_named_once(transform):
    layer = make_layer("kkt", capped())
    step = transform(lambda wish: layer(wish, torch.ones(3), solver_args={"max_iters": 3}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step(wishes(2))
        step(wishes(2))
    assert sum("solver_args has no effect" in str(warning.message) for warning in caught) == 1
