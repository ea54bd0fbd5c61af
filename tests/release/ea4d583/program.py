"""A program that follows the user docs of release ea4d583. It writes into the working folder."""

import copy
import dataclasses
import importlib
import io
from functools import cached_property
from typing import ClassVar

import cvxpy as cp
import numpy as np
import pytest
import torch

import layerbench
from layerbench import cli, ipmo, layers, problems
from layerbench.harness import oracle
from layerbench.harness.cell import Cell
from layerbench.harness.profiles import asv_case, asv_cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.problems.qp import Family, Mpc, Projection, RandomQP, size_names
from layerbench.problems.standard import Pattern, Program, Structure

QUICK = {"epochs": 1, "threads": 1, "sample_seconds": 0}


@dataclasses.dataclass(frozen=True)
class Clip(Family):
    """The nearest point with no negative entry."""

    feeds: ClassVar = {"point": ("q",)}
    predicted: ClassVar = "point"
    variables: int = 3

    @cached_property
    def structure(self):
        diagonal = Pattern.of(np.eye(self.variables))[0]
        return Structure(diagonal, diagonal, Pattern.of(np.zeros((0, self.variables)))[0])

    def draw(self, rng):
        return (rng.standard_normal(self.variables),)

    def program(self, *inputs):
        ones = torch.ones_like(inputs[0])
        return Program(self.structure, ones, -inputs[0], -ones[:1], 0 * ones, ones[:, :0], ones[:, :0])


class Relu(layers.QPLayer):
    """Right for `Clip` alone. Its attributes have names that a base class might come to want."""

    differentiates = ("q",)
    sparse = True
    solves_on_host = False

    def __init__(self, spec, tol=1e-6):
        super().__init__(spec, tol)
        self.problem = self.family = self.outline = self.arguments = "mine"
        self.gain = torch.nn.Parameter(torch.tensor(2.0))

    def solve(self, P, q, G, h, A, b):
        assert P.is_sparse and q.dtype == torch.float64 and self.problem == self.arguments == "mine"
        return (-q).relu()


class Conic(layers.QPLayer):
    takes_cones = ("second-order",)

    def solve_program(self, program):
        return layers.make_layer("kkt", self.spec).solve_program(program)


class Equal(layers.Layer):
    takes_extensions = True

    def solve(self, forecast, covariance, holdings):
        return 0 * forecast + self.spec.budget / self.spec.n_assets


def ball():
    x, point, radius = cp.Variable(3), cp.Parameter(3, name="point"), cp.Parameter(name="radius")
    inside = cp.norm(x) <= radius
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [inside]), [point, radius], [x], inside


def saved_and_loaded(model):
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    return torch.load(file, weights_only=False)


def check_families_and_layers():
    points = torch.tensor([[1.0, -2, 3], [-1, 0.25, -3]], requires_grad=True)
    own = Relu(Clip())
    own.gain.data.fill_(3.0)
    for layer in (own, *(layers.make_layer(name, Clip()) for name in ("kkt", "kkt@piqp", "bpqp"))):
        for twin in (layer, copy.deepcopy(layer), saved_and_loaded(layer)):
            x = twin(points)
            torch.testing.assert_close(x, points.relu(), atol=1e-4, rtol=0)
            assert twin.spec == Clip() and twin.info.converged.all() and isinstance(twin.info, layers.SolveInfo)
        torch.testing.assert_close(torch.autograd.grad(x.sum(), points)[0], 1.0 * (points > 0), atol=1e-3, rtol=0)
    assert saved_and_loaded(own).gain.item() == 3
    assert "horizon" in size_names("mpc") and isinstance(RandomQP(4), Family) and Mpc().horizon
    assert "kkt" in layers.layer_names()
    with pytest.raises(layers.LayerUnavailableError):
        layers.make_layer("mdfp", Projection(3))


def check_portfolios():
    spec = problems.ProblemSpec(4, 2, turnover="l1", max_weight=0.4)
    data = problems.make_windows(spec, 3, problems.synthetic_returns(4))
    inputs = [torch.tensor(part) for part in (data.forecast, data.covariance, data.holdings)]
    layer = layers.make_layer("mdfp", spec, tol=1e-8)
    weights = layer(*inputs, turnover_penalty=torch.tensor(1e-3, dtype=torch.float64))
    named = {"forecast": data.forecast, "covariance": data.covariance, "holdings": data.holdings}
    np.testing.assert_allclose(weights, oracle.solve_reference(spec, named, data.cotangent).weights, atol=1e-6)
    torch.testing.assert_close(layer(*inputs, warm_start=weights), weights, atol=1e-6, rtol=0)
    assert layers.solve_chain(layer, *inputs[:2], inputs[2][0]).shape == weights.shape
    factors = problems.FactorCovariance(torch.zeros(3, 4, 1), torch.ones(3, 4))
    assert layer(inputs[0], factors, inputs[2]).max() <= 0.4 + 1e-9
    assert Equal(problems.ProblemSpec(4, 2, budget=2.0))(*inputs).unique().tolist() == [0.5]


def check_cvxpy_problems():
    model, parameters, variables, inside = ball()
    points, radius = torch.tensor([[3.0, 0, 4], [0.1, 0.2, 0.3]], requires_grad=True), torch.tensor(1.0)
    problem = problems.CvxpyProblem(model, parameters, variables, [points, radius], gp=False, solver="SCS")
    for layer in (layers.make_layer("kkt", problem), Conic(problem)):
        (nearest,) = saved_and_loaded(layer)(points, radius, solver_args={"eps": 1e-3})
        (gradient,) = torch.autograd.grad(nearest.sum(), points)
        assert gradient.flatten().tolist() == pytest.approx([0.032, 0.2, -0.024, 1, 1, 1], abs=1e-5)
    layer = layers.make_layer("kkt", problem)
    jacobian = torch.func.jacrev(lambda point: layer(point, radius)[0])(points[1].detach())
    torch.testing.assert_close(jacobian, torch.eye(3))

    dual = problems.CvxpyProblem(model, parameters, [inside.dual_variables[0]], dtype="float64")
    priced = layers.make_layer("kkt", dual)
    (price,) = priced(points[0], radius)
    assert price.dtype == torch.float64 and price.item() == pytest.approx(8, rel=1e-5)
    with pytest.raises(layers.ConvergenceError) as raised:
        priced(points[0], -radius)
    assert raised.value.status == ("infeasible",)
    skipping = layers.make_layer("kkt", problem, on_failure="skip", smoothing=1e-3)
    with pytest.warns(RuntimeWarning):
        assert skipping(points, torch.tensor([1.0, -1]))[0][1].abs().max() == 0
    assert skipping.info.status == ("solved", "infeasible")

    reference = oracle.family_reference(Clip(), Clip().batch(2), np.ones((2, 3)))
    assert isinstance(reference, oracle.Reference) and issubclass(oracle.NoSolutionError, oracle.OracleError)
    np.testing.assert_allclose(reference.weights, Clip().batch(2)["point"].clip(min=0), atol=1e-9)


def check_solve_qp():
    eye, q = torch.eye(2), torch.tensor([[-1.0, 2]], requires_grad=True)
    x = layers.solve_qp(eye, q, -eye, torch.zeros(2), None, torch.Tensor(), "kkt", 1e-8, "raise", 0.0)
    assert x.tolist() == [pytest.approx([1, 0])]
    assert torch.autograd.grad(x.sum(), q)[0].tolist() == [pytest.approx([-1, 0], abs=1e-9)]


def check_benchmarks():
    program = importlib.import_module("program")  # by a name that other processes can import
    table = layerbench.benchmark(program.Clip(4), ["kkt", "mdfp"], windows=3, **QUICK)
    assert table["status"].tolist() == ["ok", "unavailable"] and table["point_gradient_error"][0] < 1e-6
    suite = layerbench.asv_suite(["kkt", program.Relu], program.Clip, variables=[2], windows=2)()
    assert suite.track_gradient_error("kkt", 2) == suite.track_gradient_error("program:Relu", 2) == 1e-5
    assert cli.main(["list"]) == 0 and layerbench.__version__ >= "0.3.0"


def check_what_an_asv_suite_is_built_on():
    for cell in (asv_cell("mdfp", 3, 2, "quadratic", "cpu"), asv_case("kkt", "projection", "cpu")):
        workload = Workload(cell)
        weights = workload.forward()
        errors = workload.errors(cell_reference(cell), weights, workload.backward(weights))
        assert isinstance(cell, Cell) and errors["gradient_error"] < 1e-5 and np.isfinite(workload.epoch())


def check_ipmo():
    returns = problems.synthetic_returns(3, days=300)
    config = ipmo.BacktestConfig(horizon=2, epochs=1, training_windows=8, start=f"{returns.index[-10]:%Y-%m-%d}")
    result = ipmo.run_backtest(returns, config)
    assert isinstance(result, ipmo.BacktestResult) and np.allclose(result.weights.sum(axis=1), 1)


if __name__ == "__main__":
    check_families_and_layers()
    check_portfolios()
    check_cvxpy_problems()
    check_solve_qp()
    check_benchmarks()
    check_what_an_asv_suite_is_built_on()
    check_ipmo()
