import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, relative

from layerbench.harness.conformance import CONSTRAINED, Subject, run_random
from layerbench.harness.conformance.constrained import with_learnt_costs
from layerbench.layers import ConvergenceError, Layer, LayerUnavailableError, make_layer, solve_chain
from layerbench.problems import FactorCovariance, ProblemSpec, load_returns
from layerbench.problems.portfolio.covariance import as_dense

COSTS = ("smooth_l1", "quadratic", "l1")
STRICT = {"max_weight_error": 1e-7, "max_gradient_error": 1e-5}


@pytest.mark.parametrize("check", CONSTRAINED)
@pytest.mark.parametrize("turnover", COSTS)
@pytest.mark.parametrize("name", ["mdfp", "kkt"])
def test_our_layers_conform(name, turnover, check):
    CONSTRAINED[check](Subject(name, turnover, **STRICT))


@pytest.mark.parametrize("name, count", [("mdfp", 200), ("kkt", 100), ("kkt@torch", 60)])
def test_random_problems(name, count):
    assert [
        fault for _, fault in run_random(Subject(name, **STRICT), count, [], count, beyond_paper=True) if fault
    ] == []


@pytest.mark.parametrize("name", ["mdfp", "kkt", "kkt@torch"])
@pytest.mark.parametrize("turnover", COSTS)
@pytest.mark.parametrize("n, factors", [(80, 0), (300, 4)])
def test_wide_faces(name, turnover, n, factors):
    subject = Subject(name, turnover, **STRICT)
    subject.require_correct(subject.case(n=n, h=4, members=2, factors=factors, min_weight=-0.5, max_weight=0.5))


@pytest.mark.parametrize("name", ["mdfp", "kkt", "kkt@torch"])
def test_the_separate_implementations_answers(name, shared):
    paths = sorted((shared / "answers" / "constrained").glob("*.npz"))
    for answer in map(np.load, paths):
        fields = {key: answer[key].tolist() for key in ("turnover", "smoothing", "min_weight", "max_weight", "budget")}
        layer = make_layer(name, ProblemSpec(*answer["weights"].shape[::-1], **fields))
        inputs = {
            key: torch.tensor(answer[key], requires_grad=True)
            for key in ("forecast", "covariance", "risk_aversion", "turnover_penalty")
        }
        weights = layer(holdings=torch.tensor(answer["holdings"]), **inputs)
        weights.backward(torch.tensor(answer["cotangent"]))
        assert np.abs(weights.detach().numpy() - answer["weights"]).max() < 1e-7
        assert all(relative(tensor.grad.numpy(), answer[f"grad_{key}"]) < 1e-5 for key, tensor in inputs.items())
    assert len(paths) == 12


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"max_weight": 0.3}, "max_weight sums to 0.9 over the 3 assets, below the budget of 1"),
        ({"min_weight": 0.4}, "min_weight sums to 1.2 over the 3 assets, above the budget of 1"),
        ({"budget": -1}, "min_weight sums to 0 over the 3 assets, above the budget of -1"),
        ({"min_weight": [0, 0.5, 0], "max_weight": 0.4}, "no weight of asset 1"),
        ({"min_weight": math.inf}, "no weight of asset 0"),
        ({"max_weight": [1, 1]}, r"max_weight must be a number, or one for each of the 3 assets, got shape \(2,\)"),
        ({"min_weight": math.nan}, "min_weight must be"),
        ({"budget": math.inf}, "budget must be a finite number"),
        ({"turnover_penalty": [1, -1, 1]}, "turnover_penalty must be"),
        ({"turnover_penalty": torch.ones(3, requires_grad=True)}, "takes no gradient"),
    ],
)
def test_impossible_specs_say_why(fields, message):
    with pytest.raises(ValueError, match=message):
        ProblemSpec(3, 2, **fields)


@pytest.mark.parametrize("name", ["mdfp", "kkt@torch"])
def test_no_trade_zones_and_bounds_are_exact(name):
    case = Subject(name, "l1").case(n=7, h=12, members=8, max_weight=0.3)
    weights = make_layer(name, case.spec)(*case.inputs)
    trades = torch.diff(weights, dim=1, prepend=case.holdings[:, None]).abs()
    assert (trades == 0).double().mean() > 0.3 and trades[trades > 0].min() > 1e-8
    assert (weights.min(), weights.max()) == (0, 0.3)


@pytest.mark.parametrize("name", ["mdfp", "kkt@torch"])
def test_rounded_holdings_trade_only_their_rounding(name):
    case = Subject(name, "l1").case(n=7, h=6, turnover_penalty=0.5)
    weights = make_layer(name, case.spec)(case.forecast, case.covariance, case.holdings.float())
    assert (weights.sum(-1) - 1).abs().max() < 1e-11 and (weights - 1 / 7).abs().max() < 1e-7


@pytest.mark.parametrize("shape", [(), (5,), (3, 1), (3, 5)])
@pytest.mark.parametrize("turnover", COSTS)
def test_tensors_replace_the_specs_values(shape, turnover):
    subject = Subject("mdfp", turnover)
    wanted, other = subject.case(risk_aversion=8.0, turnover_penalty=2e-3), subject.case(turnover_penalty=0.0)
    penalty = torch.full(shape, 2e-3, dtype=torch.float64, requires_grad=True)
    aversion = torch.full((3,) if len(shape) == 2 else (), 8.0, requires_grad=True)
    weights = subject.layer(other)(*other.inputs, risk_aversion=aversion, turnover_penalty=penalty)
    torch.testing.assert_close(weights, subject.layer(wanted)(*wanted.inputs))
    weights.backward(wanted.cotangent)
    assert penalty.grad.shape == shape and penalty.grad.abs().sum() > 0 and aversion.grad.abs().min() > 0


def test_bad_tensors_are_named():
    case = Subject("mdfp").case(factors=2)
    layer, (loadings, specific) = make_layer("mdfp", case.spec), case.covariance
    for message, (covariance, options) in {
        "risk_aversion is negative at batch index 1": (case.covariance, {"risk_aversion": torch.tensor([1.0, -1, 1])}),
        "turnover_penalty has NaN": (case.covariance, {"turnover_penalty": torch.tensor(math.nan)}),
        "turnover_penalty must have shape": (case.covariance, {"turnover_penalty": torch.ones(3)}),
        "specific is negative": (FactorCovariance(loadings, -specific), {}),
        "loadings has NaN or Inf": (FactorCovariance(loadings / 0, specific), {}),
        "loadings must have shape": (FactorCovariance(loadings.mT, specific), {}),
    }.items():
        with pytest.raises(ValueError, match=message):
            layer(case.forecast, covariance, case.holdings, **options)


@pytest.mark.parametrize("turnover", COSTS)
@pytest.mark.parametrize("name", ["mdfp", "kkt@torch"])
def test_warm_starts_and_chains_take_every_option(name, turnover):
    case = with_learnt_costs(
        Subject(name, turnover).case(n=12, h=8, members=4, factors=3, min_weight=-0.05, max_weight=0.3, budget=0.5)
    )
    layer = make_layer(name, case.spec)
    cold, steps = case.call(layer, case.inputs), layer.info.iterations.sum()
    for start in (case.cotangent, torch.zeros_like(cold), cold):
        torch.testing.assert_close(case.call(layer, case.inputs, warm_start=start), cold, atol=1e-7, rtol=0)
    assert layer.info.iterations.sum() < steps
    chain = solve_chain(layer, case.forecast, case.covariance, case.holdings[0], warm_start=cold, **case.costs)
    held = torch.cat([case.holdings[:1], chain[:-1, 0]])
    torch.testing.assert_close(
        chain, layer(case.forecast, as_dense(case.covariance)[:, 0], held, **case.costs), atol=1e-7, rtol=0
    )


def test_an_unbounded_problem_says_so():
    spec = ProblemSpec(3, 2, turnover="l1", min_weight=-math.inf)
    with pytest.raises(ConvergenceError, match="no minimum"):
        make_layer("mdfp", spec)(torch.tensor([[0.1, 0, 0]] * 2), torch.zeros(3, 3), torch.zeros(3))


def test_layers_that_know_only_the_papers_problem_refuse_the_rest():
    case = Subject("mdfp").case()
    for name in ("mdfp-paper", "unrolled:Unrolled"):
        for fields, words in (({"max_weight": 0.5}, "bounds"), ({"budget": 2}, "budget"), ({"turnover": "l1"}, "'l1'")):
            with pytest.raises(LayerUnavailableError, match=words):
                make_layer(name, ProblemSpec(5, 4, **fields))
        with pytest.raises(LayerUnavailableError, match="only from its spec"):
            make_layer(name, case.spec)(*case.inputs, risk_aversion=3.0)
    assert not Layer.takes_extensions


def test_three_thousand_assets_are_never_formed():
    program = """
from layerbench.harness.cell import Cell
from layerbench.harness.jobs.environment import peak_rss_mb
from layerbench.harness.workload import Workload
cell = Cell.of("mdfp", n_assets=3000, horizon=10, turnover="quadratic", windows=2, min_weight=None, factors=30)
work = Workload(cell)
work.epoch()
before = peak_rss_mb()
weights = work.forward()
work.backward(weights)
print(int((weights != 0).sum()), before, peak_rss_mb())
"""
    held, before, after = map(
        float, subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.split()
    )
    assert held == 60_000 and before < 900 and after - before < 50


def test_the_example_learns_the_penalty(capsys):
    names = {}
    exec((ROOT / "docs" / "examples" / "learn_penalty.py").read_text(), names)
    assert names["losses"][-1] < names["losses"][0] and names["weights"].max() <= 0.3
    assert "penalty" in capsys.readouterr().out


@pytest.mark.parametrize("turnover, penalty", [("smooth_l1", 1e-3), ("l1", 1e-3), ("l1", 0.1), ("quadratic", 10.0)])
def test_a_long_chain_is_the_same_in_parallel_runs(turnover, penalty):
    """At the high penalties the first holdings are never forgotten, so every guess must be repaired."""
    case = Subject("mdfp", turnover).case(n=5, h=3, members=300, turnover_penalty=penalty)
    layer, carried = make_layer("mdfp", case.spec), torch.ones(300, 5)
    carried[128, 1] = carried[200, 0] = 0
    threads, chains = torch.get_num_threads(), []
    for count, start in ((1, None), (2, None), (2, case.cotangent)):
        torch.set_num_threads(count)
        chains.append(solve_chain(layer, *case.inputs[:2], case.holdings[0], carried=carried, warm_start=start))
    torch.set_num_threads(threads)
    assert torch.equal(chains[0], chains[1])
    for chain in chains[1:]:
        held = torch.cat([case.holdings[:1], chain[:-1, 0] * carried[1:]])
        torch.testing.assert_close(chain, layer(case.forecast, case.covariance, held), atol=1e-8, rtol=0)


def test_rounded_holdings_on_their_bounds_under_a_high_penalty():
    """Trades of 1e-8 decide the face, which is less than the ties give at their usual stiffness."""
    rng = np.random.default_rng(0)
    for _ in range(150):
        held = rng.dirichlet(np.ones(7))
        below, above = rng.choice((0, 0.1), (2, 7), p=(0.35, 0.65))
        below[0] = above[0] = 0.1
        case = Subject("mdfp", "l1").case(
            n=7, h=5, members=1, turnover_penalty=0.2, min_weight=held - below, max_weight=held + above
        )
        weights = make_layer("mdfp", case.spec)(*case.inputs[:2], torch.tensor(held).float()[None])
        assert np.abs(weights.numpy() - held).max() < 2e-7


@pytest.mark.parametrize("seed", [4782, 24884, 52120, 58040, 97630, 211260])
def test_rare_random_problems(seed, shared):
    """Ties that cycle, a tie to a later bound, faces that the oracle misread, and weights in the thousands."""
    markets = [load_returns(shared / "data" / name) for name in ("etf7.csv", "us100.csv.gz")]
    assert list(run_random(Subject("mdfp", **STRICT), 1, markets, seed, beyond_paper=True)) == [(True, None)]
