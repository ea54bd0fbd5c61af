"""A program written against release 0cc3b1a. It writes into the working folder."""

import dataclasses
import pickle
from functools import cached_property
from typing import ClassVar

import numpy as np
import pytest
import torch

from layerbench import ipmo, layers, problems
from layerbench.harness.cell import Cell
from layerbench.harness.compare import ERROR_FLOORS
from layerbench.harness.profiles import BOTH, EVERY, asv_case, asv_cell
from layerbench.harness.workload import Workload, cell_reference
from layerbench.problems.qp import FAMILIES, Family, Mpc, Projection, RandomQP, size_names


class Unconstrained(layers.QPLayer):
    differentiates = ("P", "q")

    def solve(self, P, q, G, h, A, b):
        return torch.linalg.solve(P, -q)


class OnValues(layers.QPLayer):
    def solve_program(self, program):
        assert program.structure.cones == 0 and len(program.instances()) == len(program.q)
        return torch.linalg.solve(program.structure.P.dense(program.P), -program.q)

    def describe_solve(self):
        return "lapack", None


@dataclasses.dataclass(frozen=True)
class Scaled(Family):
    feeds: ClassVar = {"point": ("q",)}
    predicted: ClassVar = "point"
    variables: int = 3

    @cached_property
    def structure(self):
        return Projection(self.variables).structure

    def draw(self, rng):
        return (rng.standard_normal(self.variables),)

    def program(self, *inputs):
        return Projection(self.variables).program(2 * inputs[0])._replace(structure=self.structure)


assert {"random-qp": RandomQP, "projection": Projection, "mpc": Mpc}.items() <= FAMILIES.items()
assert size_names("mpc") == ["states", "controls", "horizon"]
for family in (*(kind(seed=1) for kind in FAMILIES.values()), Scaled(), Mpc(3, 2, 4)):
    inputs = [torch.tensor(batch, requires_grad=True) for batch in family.batch(2).values()]
    layer = layers.make_layer("kkt", family)
    x = layer(*inputs)
    x.square().sum().backward()
    assert x.shape == (2, family.structure.variables) and layer.info.converged.all() and layer.spec == family
    assert isinstance(layer, layers.QPLayer) and isinstance(layer, layers.Layer) and layer.is_general
    torch.testing.assert_close(pickle.loads(pickle.dumps(layer))(*inputs), x)
assert (x.sum().item(), inputs[0].grad.norm().item()) == pytest.approx((-8.418164, 11.94426), rel=1e-5)

free = RandomQP(4, 0, 0)
inputs = [torch.tensor(batch) for batch in free.batch(3).values()]
own = OnValues(free, tol=1e-8)
torch.testing.assert_close(own(*inputs), Unconstrained(free)(*inputs))
assert own.info.solver == "lapack" and issubclass(Unconstrained, layers.Layer) and own.takes_extensions
with pytest.raises(layers.LayerUnavailableError):
    layers.make_layer("mdfp", free)

spec = problems.ProblemSpec(5, 3, turnover="l1", turnover_penalty=[1e-4] * 5, min_weight=-0.1, max_weight=0.4)
data = problems.make_windows(spec, 2, factors=2, forecasts="noisy")
forecast, held = torch.tensor(data.forecast), torch.tensor(data.holdings)
risk = problems.FactorCovariance(*map(torch.tensor, data.covariance))
for name in ("mdfp", "kkt@torch", "bpqp", "lpgd"):
    layer, aversion = layers.make_layer(name, spec), torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    weights = layer(forecast=forecast, covariance=risk, holdings=held, risk_aversion=aversion, warm_start=forecast)
    loss = (weights * torch.tensor(data.cotangent)).sum()
    loss.backward()
    assert (loss.item(), aversion.grad.item()) == pytest.approx((-0.0412723, 0.0441193), rel=1e-3), name
    assert layers.solve_chain(layer, forecast, risk, held[0]).shape == (2, 3, 5) and len(layer.info.converged) == 2
    assert layer(forecast[0].float(), torch.eye(5), held[0]).dtype == torch.float32
    assert layer(forecast[:0], torch.eye(5), held[0]).shape == (0, 3, 5)

cell = Cell("kkt", 4, 3, "quadratic", windows=2, max_weight=0.5)
assert (cell.n_assets, cell.spec.max_weight, str(cell)) == (4, 0.5, "kkt N=4 H=3 quadratic") and cell.is_portfolio
assert dataclasses.replace(cell, horizon=5).spec.horizon == 5 and pickle.loads(pickle.dumps(cell)) == cell
general = Cell.general("kkt", "mpc", {"horizon": 3}, windows=2)
assert general.family == Mpc(horizon=3) and dataclasses.asdict(general)["size"] == "states=6 controls=3 horizon=3"
assert asv_cell("mdfp", 7, 10, BOTH[0], "cpu").horizon == 10 and "qpth" in EVERY
for one in (cell, general, asv_case("kkt", "projection", "cpu")):
    work = Workload(one)
    weights = work.forward()
    errors = work.errors(cell_reference(one), weights, work.backward(weights))
    assert all(errors[name] < floor for name, floor in ERROR_FLOORS.items()) and work.epoch() > work.epoch()

returns = problems.synthetic_returns(4, days=200, seed=1)
config = ipmo.BacktestConfig("mv", min_weight=-0.2, max_weight=0.6, factors=1, periods_per_year=250)
result = ipmo.run_backtest(returns, config)
assert result.weights.shape == (80, 4) and np.allclose(result.weights.sum(axis=1), 1) and result.year == 250
assert not result.gain_collapsed
