"""A program written against release 16851fe. It writes into the working folder."""

import dataclasses
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch

from layerbench import ipmo, layers, problems
from layerbench.cli import main

spec = problems.ProblemSpec(4, 3, 50.0, 1e-3, "smooth_l1", 1e-6)
assert spec == problems.ProblemSpec(n_assets=4, horizon=3) == pickle.loads(pickle.dumps(spec))
assert not spec.is_quadratic and dataclasses.replace(spec, turnover_penalty=0).is_quadratic and {spec: 1}[spec]
returns = problems.synthetic_returns(4, days=200, seed=1)
data = problems.make_windows(spec, 2, returns, 3)
assert isinstance(data, problems.Windows)
assert data.forecast.sum() == pytest.approx(0.00771498964554, rel=1e-9)
history, future, forecast, risk, held, cotangent = (torch.tensor(array) for array in dataclasses.astuple(data))

assert {"mdfp", "kkt", "mdfp-paper", "bpqp", "moreau", "proxsuite", "dqp"} <= set(layers.layer_names())
for name, options in [
    ("mdfp", {}),
    ("kkt", {"solver": "torch"}),
    ("mdfp@clarabel", {}),
    ("bpqp", {"solver": "structured"}),
    ("bpqp", {}),
    ("cvxpylayers", {"solver": "clarabel", "mode": "dense"}),
]:
    layer, leaf = layers.make_layer(name, spec, 1e-8, **options), forecast.clone().requires_grad_()
    weights = layer(forecast=leaf, covariance=risk, holdings=held, warm_start=future)
    loss = (weights * cotangent).sum()
    loss.backward()
    assert (loss.item(), leaf.grad.norm().item()) == pytest.approx((1.33904, 654.5059), rel=2e-3), name
    assert isinstance(layer, layers.Layer) and isinstance(layer.info, layers.SolveInfo) and layer.info.converged.all()
    assert (layer.spec, layer.tol) == (spec, 1e-8)
paper = layers.make_layer("mdfp-paper", spec, max_terms=5, step_size=0.1)
paper(leaf, risk, held).backward(cotangent)
assert paper.backward_info.iterations.tolist() == [5, 5]
with pytest.raises(layers.LayerUnavailableError):
    layers.make_layer("bpqp@osqp", spec)
with pytest.raises(layers.ConvergenceError):
    layers.make_layer("mdfp", spec)(forecast, 1e307 * torch.eye(4, dtype=torch.float64), held)


class Softmax(layers.Layer):
    def solve(self, forecast, covariance, holdings):
        assert covariance.shape == (2, 1, 4, 4) and isinstance(self.spec.turnover_penalty, float)
        return forecast.softmax(-1)

    def describe_solve(self):
        return "softmax", None


own = Softmax(spec, tol=1e-6)
assert own(forecast.float(), risk, held).dtype == torch.float32 and own.info.solver == "softmax"

layer = layers.make_layer("mdfp", spec)
chain = layers.solve_chain(layer, forecast, risk, held[0], carried=None, warm_start=None)
torch.testing.assert_close(chain[1], layer(forecast[1], risk[1], chain[0, 0]))
assert ipmo.decision_loss(spec, chain, future, risk).ndim == 0
for model in (ipmo.RLinear(4, 3), ipmo.CnnLstm(4, 3)):
    trainer = ipmo.Trainer(model, spec, layer, ipmo.Batch(history, future, risk, held), learning_rate=0.01)
    assert trainer.epoch() != trainer.epoch()

returns.to_csv("returns.csv")
pd.testing.assert_frame_equal(
    problems.load_returns("returns.csv", values="returns"), returns, check_freq=False, check_index_type=False
)
(1 + returns).cumprod().mask(returns > 0.02).to_csv("caps.csv")
assert problems.load_market_caps("caps.csv").shape == (200, 4)
with pytest.warns(problems.DataWarning):
    problems.load_returns("caps.csv", values="prices")
result = ipmo.run_backtest(returns, ipmo.BacktestConfig("mv"))
assert ipmo.performance(result, cost_bps=20)["sharpe"] == pytest.approx(-0.94406616, rel=1e-6)
result.save(Path("result.npz"))
assert ipmo.BacktestResult.load(Path("result.npz")).returns(2).tolist() == result.returns(2).tolist()
assert ipmo.welch_test(1, 1, 10, 0, 1, 10).t == pytest.approx(5**0.5)
assert ipmo.select_by_paper_rule(pd.DataFrame({"sharpe": [1, 2], "turnover": [1, 2]}), best=1)["sharpe"] == 2
assert main(["data", "show", "returns.csv"]) == 0
