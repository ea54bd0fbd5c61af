import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import GOOD, QUICK, ROOT
from torch.autograd import forward_ad

from layerbench.harness.conformance import GENERAL, Subject
from layerbench.layers import LayerUnavailableError, QPLayer, make_layer
from layerbench.problems import ProblemSpec
from layerbench.problems.portfolio.costs import COSTS
from layerbench.problems.portfolio.costs.cost import ConicForm, Cost
from layerbench.problems.qp import FAMILIES, Projection

LAYERS = "active_set:ActiveSet,faulty:ScaledQP,faulty:OnlyLinear,faulty:SparseQP"


@pytest.mark.parametrize(
    "problem", ["--problem qp.npz", "--turnover quadratic --assets 7 --horizons 5", "--problem mpc --horizons 3"]
)
def test_the_documented_layer_is_ok_and_one_percent_off_is_not(problem, cli):
    np.savez("qp.npz", **GOOD)
    code, out, _ = cli(f"run {problem} --layers {LAYERS} --windows 2 {QUICK}")
    rows = pd.read_csv("out/summary.csv")
    assert code == 0 and rows["status"].tolist() == ["ok", "inaccurate", "ok", "ok"]
    assert rows["gradient_error"][1] == pytest.approx(0.01, rel=0.01) and rows["epoch_s"].min() > 0
    only = {"qp.npz": "q", "portfolio": "forecast holdings", "mpc": "target"}[rows["problem"][0]]
    assert rows["differentiates_only"].fillna("").tolist() == ["", "", only, ""] and "differentiates only" in out


def test_a_layers_nan_is_not_blamed_on_its_input(cli):
    assert "the layer gave NaN" in cli(f"run --problem projection --layers faulty:NanQP --windows 1 {QUICK}")[1]


def test_the_example_is_the_one_in_the_docs():
    assert (ROOT / "docs/examples/active_set.py").read_text() in (ROOT / "docs/own-layer.md").read_text()


def test_check_takes_a_qp_layer_through_the_families(cli):
    code, out, _ = cli("check faulty:OnlyLinear")
    assert code == 0 and "smooth_l1 skipped" in out and all(name in out for name in GENERAL), out


def test_a_missing_gradient_is_not_silent():
    case = Subject("faulty:OnlyLinear", "quadratic").case()
    with pytest.warns(UserWarning, match="gives no gradient through P"):
        make_layer("faulty:OnlyLinear", case.spec)(*case.leaves())


def test_a_missing_derivative_is_not_silent_in_forward_mode():
    case = Subject("faulty:OnlyLinear", "quadratic").case()
    with forward_ad.dual_level(), pytest.warns(UserWarning, match="gives no gradient through P"):
        covariance = forward_ad.make_dual(case.covariance, case.covariance)
        make_layer("faulty:OnlyLinear", case.spec)(case.forecast, covariance, case.holdings)


def test_mistakes_are_named():
    class Wrong(QPLayer):
        def solve(self, P, q, G, h, A, b):
            return q[0]

    point = torch.zeros(2, 3, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"must return a tensor of shape \(2, 3\), got \(3,\)"):
        Wrong(Projection(3))(point)
    with pytest.raises(ValueError, match=r"point must have shape \(B, 4\)"):
        Wrong(Projection(4))(point)
    with pytest.raises(ValueError, match="point has NaN or Inf at batch index 0"):
        Wrong(Projection(3))(point / 0)
    with pytest.raises(ValueError, match="differentiates must be"):
        type("Typo", (Wrong,), {"differentiates": ("c",)})(Projection(3))
    with pytest.raises(LayerUnavailableError, match="only QPs"):
        Wrong(ProblemSpec(3, 2))
    with pytest.raises(LayerUnavailableError, match="made for portfolios"):
        make_layer("mdfp", Projection(3))


@pytest.mark.parametrize("family", FAMILIES)
def test_an_epoch_of_each_family_learns(family):
    from layerbench.harness.cell import Cell
    from layerbench.harness.workload import Workload

    work = Workload(Cell.of("kkt", family, windows=2))
    losses = [work.epoch() for _ in range(6)]
    assert losses == sorted(set(losses), reverse=True)


class Impact(Cost):
    """c(d) = d^2 + sqrt(d^2 + 0.01)."""

    conic_form = ConicForm(1.0, ((1, 0, 0), (0, 1, 0), (0, 0, 0.1)), second_order=True)

    def value(self, trade):
        return trade**2 + (trade**2 + 0.01) ** 0.5

    def slope(self, trade):
        return 2 * trade + trade / (trade**2 + 0.01) ** 0.5

    def curvature(self, trade):
        return 2 + 0.01 / (trade**2 + 0.01) ** 1.5


@pytest.mark.parametrize("name", ["bpqp", "cvxpylayers-dense", "kkt@torch"])
def test_a_new_cost_is_one_class_and_one_line(name, monkeypatch):
    monkeypatch.setitem(COSTS, "impact", Impact)
    subject = Subject(name, "impact", tol=1e-8)
    subject.require_correct(subject.case())
    with pytest.raises(LayerUnavailableError, match="no kernel"):
        make_layer("mdfp", subject.case().spec)


def test_the_report_opens_with_the_answer(cli):
    assert (
        cli(f"run --problem portfolio,projection --assets 4 --horizons 2 --layers mdfp,bpqp,faulty:ScaledQP {QUICK}")[0]
        == 0
    )
    assert cli("report out")[0] == 0
    page, answer = Path("out/report/report.html").read_text(), pd.read_csv("out/report/tables/fastest.csv")
    assert page.index("layer that is right is") < page.index("<h2")
    assert answer["problem"].tolist() == ["N=4 H=2 smooth_l1", "projection variables=100"]
    assert answer["fastest general layer"].tolist() == ["bpqp (tuned)"] * 2
    assert re.search(r"On projection variables=100, generated, the \w+ layer that is right is bpqp \(tuned\)", page)
