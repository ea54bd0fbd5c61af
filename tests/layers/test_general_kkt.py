import numpy as np
import pytest
import torch
from helpers import relative

from layerbench.harness.cell import Cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import ConvergenceError, solve_qp


def small_qp(members=3, seed=0):
    """P, q, G, h, A and b, dense. Two of the four inequalities are active."""
    family = Cell.of("kkt", "random-qp", variables=5, constraints=4, equalities=1, active_share=0.5, seed=seed).family
    P, q, G, h, A, b = map(torch.from_numpy, family.batch(members).values())
    return [P.view(-1, 5, 5), q, G.view(-1, 4, 5), h, A.view(-1, 1, 5), b]


def test_gradcheck_with_shared_and_batched_parts():
    P, q, G, h, A, b = small_qp(1)
    parts = [P[0], q + 0.01 * torch.arange(3)[:, None], G[0], h.expand(3, -1).clone(), A, b[0]]
    assert torch.autograd.gradcheck(solve_qp, [part.requires_grad_() for part in parts])


def test_absent_constraints_and_float32():
    P, q, *_ = (part.float() for part in small_qp())
    expected, empty = torch.linalg.solve(P, -q), torch.Tensor()
    for x in (solve_qp(P, q, None, None), solve_qp(P, q, empty, empty, empty, empty)):
        torch.testing.assert_close(x, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("layer", ["bpqp", "osqp", "kkt@piqp"])
def test_any_general_layer(layer):
    torch.testing.assert_close(solve_qp(*small_qp(), layer=layer), solve_qp(*small_qp()), rtol=0, atol=1e-4)


@pytest.mark.parametrize("index, name", list(enumerate("PqGhAb")))
def test_a_bad_argument_is_named(index, name):
    parts = small_qp()
    parts[index][1] = torch.nan
    with pytest.raises(ValueError, match=f"{name} has NaN or Inf at batch index 1"):
        solve_qp(*parts)
    parts[index] = small_qp()[index].repeat_interleave(2, -1)
    with pytest.raises(ValueError, match=f"must have shape.*{name}|{name} must have shape"):
        solve_qp(*parts)


@pytest.mark.parametrize("seed", range(20))
def test_units_and_far_bounds_change_nothing(seed):
    rng, (P, q, G, h, A, b) = np.random.default_rng(seed), small_qp(seed=seed)
    cost, x, rows, level = (torch.from_numpy(10 ** rng.uniform(-10, 10, size)) for size in (1, 5, 4, 1))
    far = torch.from_numpy(10 ** rng.uniform(12, 30, 5))
    expected = solve_qp(P, q.requires_grad_(), G.requires_grad_(), h, A, b)
    found = x * solve_qp(
        cost * P * x * x[:, None],
        cost * q * x,
        torch.cat([rows[:, None] * G, torch.eye(5).expand(3, 5, 5)], 1) * x,
        torch.cat([rows * h, far.expand(3, 5)], 1),
        level * A * x,
        level * b,
    )
    assert relative(found.detach(), expected.detach()) < 1e-9
    for pair in zip(*(torch.autograd.grad(x.sum(), (q, G)) for x in (found, expected)), strict=True):
        assert relative(*pair) < 1e-7


def test_a_member_without_a_solution_is_named():
    one, G = torch.ones(2, 1, dtype=torch.float64), torch.tensor([[1.0], [-1.0]], dtype=torch.float64)
    with pytest.raises(ConvergenceError, match="index 1 is infeasible"):
        solve_qp(one[:1], one, G, G.new_tensor([[1, 1], [-1, -1]]))
    with pytest.raises(ConvergenceError, match="index 1 is unbounded"):
        solve_qp(0 * one[:1], -G, G[:1], one)
    with pytest.raises(ValueError, match="not convex"):
        solve_qp(-one[:1], one, G, one[:, 0])


@pytest.mark.parametrize("problem, variables", [("random-qp", 330), ("projection", 3000)])
def test_large_dense_and_sparse_systems(problem, variables):
    work = Workload(cell := Cell.of("kkt", problem, variables=variables, windows=2))
    work.adopt(reference := cell_reference(cell))
    errors = work.errors(reference, x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-9 and errors["gradient_error"] < 1e-8


def test_a_limit_that_is_only_rounding_is_no_contradiction():
    P, q, G, h, A, b = small_qp()
    padded = torch.nn.functional.pad(G, (0, 0, 0, 1)), torch.nn.functional.pad(h, (0, 1), value=-1e-17)
    torch.testing.assert_close(solve_qp(P, q, *padded, A, b), solve_qp(P, q, G, h, A, b))


def test_two_inequalities_that_make_an_equation_hold_their_variable():
    q, G = (
        torch.tensor([[0.0, 1.0]], dtype=torch.float64, requires_grad=True),
        torch.tensor([[1.0, 0], [-1, 0]]).double(),
    )
    x = solve_qp(torch.eye(2).double(), q, G, torch.zeros(2).double())
    torch.testing.assert_close(torch.autograd.grad(x.sum(), q)[0], q.new_tensor([[0, -1]]))


@pytest.mark.parametrize("seed", range(4))
def test_slopes_far_under_the_largest_still_choose_the_vertex(seed):
    """Three variables have curvature 1. Costs of 1e-11 to 1e-7 hold the last 22 at zero."""
    rng, curvature = np.random.default_rng(seed), np.repeat([1.0, 0.0], [3, 27])
    A, x = rng.uniform(0, 1, (8, 30)), np.append(rng.uniform(1, 2, 8), np.zeros(22))
    q = np.append(np.zeros(8), 10 ** rng.uniform(-11, -7, 22)) - curvature * x
    found = solve_qp(*map(torch.from_numpy, (np.diag(curvature), q, -np.eye(30), np.zeros(30), A, A @ x)))
    assert np.abs(found.numpy() - x).max() < 1e-10
