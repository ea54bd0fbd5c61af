"""A layer's own settings, in its name and swept by `--option`."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import QUICK

from layerbench.harness.cell import Cell
from layerbench.harness.plan.options import with_options
from layerbench.layers import make_layer
from layerbench.layers.options import options_in
from layerbench.problems.qp import Projection


def test_an_option_in_a_name_is_the_keyword():
    point = torch.tensor([[2.0, 0.0, -1.0]])
    named = make_layer("kkt+smoothing=0.1", Projection(3))(point)
    assert torch.equal(named, make_layer("kkt", Projection(3), smoothing=0.1)(point)) and named.min() > 0.01


def test_values_keep_their_types():
    found = options_in("a:B@c+steps=10+rate=1e-3+mode=fast+on=true+cap=none+defaults+warm [run]")
    assert found == {"steps": 10, "rate": 0.001, "mode": "fast", "on": True, "cap": None}
    assert type(found["steps"]) is int


def test_only_a_layer_that_leaves_the_option_open_is_swept():
    cells = [Cell.of(layer, "projection") for layer in ("kkt+warm", "piqp", "kkt+smoothing=0")]
    swept = with_options(cells, [("smoothing", ["0.1", "1e+3"])])
    assert [cell.layer for cell in swept] == [
        "kkt+smoothing=0.1+warm",
        "kkt+smoothing=1e3+warm",
        "piqp",
        "kkt+smoothing=0",
    ]


def test_a_run_sweeps_an_option(cli):
    assert cli(f"run --problem projection --layers faulty:Scaled --option factor=1,1.5 --windows 2 {QUICK}")[0] == 0
    rows = pd.read_csv("out/summary.csv").set_index("layer")
    assert rows["status"].to_dict() == {"faulty:Scaled+factor=1": "ok", "faulty:Scaled+factor=1.5": "inaccurate"}
    assert rows["gradient_error"].iloc[1] == pytest.approx(0.5)
    assert Path("out/passes_vs_option_factor.png").exists()


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--layers kkt --option stpes=1", "--option names stpes"),
        ("--layers kkt --option tol=1", "--option names tol"),
        ("--layers kkt --option smoothing", "NAME= and then values"),
        ("--layers kkt --option smoothing=a/b", "a number or one word"),
        ("--layers kkt+stpes=1", "no option named stpes"),
    ],
)
def test_a_mistaken_option_is_refused_at_once(cli, flags, cause):
    code, _, err = cli(f"run {flags} --out out")
    assert code == 2 and cause in err and not Path("out").exists()
