"""A program that follows the docs of the last release keeps working. See README.md."""

import json
import re
import subprocess
import sys
from pathlib import Path

import surface
from helpers import ROOT

from layerbench.cli import curves
from layerbench.cli.arguments import build_parser
from layerbench.problems.storage import digest

RELEASE = Path(__file__).parent / "ea4d583"
PROMISED = json.loads((RELEASE / "surface.json").read_text())


def test_a_program_written_for_the_release_runs(tmp_path):
    finished = subprocess.run([sys.executable, RELEASE / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_signatures_only_grow():
    now = surface.signatures()
    for name, before in PROMISED["signatures"].items():
        assert now[name][: len(before)] == before, name
        assert all("_empty" not in default or kind.startswith("VAR") for _, kind, default in now[name][len(before) :])


def test_flags_keep_their_defaults_and_choices():
    now = surface.flags(build_parser())
    for flag, (default, choices) in PROMISED["flags"].items():
        assert now[flag][0] == default or flag.startswith("curves "), flag  # the next test has those
        assert not now[flag][1] or set(choices) <= set(now[flag][1]), flag


def test_curves_keeps_its_defaults_on_a_market():
    cells, rules = curves.request(build_parser(["curves"]).parse_args(["curves"]))
    cell = cells[0]
    now = {"layers": [cell.layer for cell in cells], "assets": cell.sizes["n_assets"], "horizon": cell.sizes["horizon"]}
    now |= {"windows": cell.windows, "epochs": cell.epochs, "seed": cell.seed, "seconds": rules.settings.timeout}
    (now["learning-rate"],) = rules.learning_rates
    assert rules.seeds == 1 and rules.task.is_of_a_market
    for name, value in now.items():
        assert repr(value) == PROMISED["flags"][f"curves --{name}"][0]


def test_profiles_keep_their_cells_in_order():
    now = surface.profiles()
    now["horizons"] = [cell | {"epochs": 0} for cell in now["horizons"]]  # as a folder of the release resumes
    for name, before in PROMISED["profiles"].items():
        assert [cell for cell in map(digest, now[name]) if cell in before] == before, name


def test_the_reference_lists_exactly_the_public_names():
    listed = set()
    module = None
    for first, names in re.findall(r"^\|([^|]*)\|([^|]*)\|[^|]*\|$", (ROOT / "docs/reference.md").read_text(), re.M):
        module = first.strip(" `") or module
        if module.startswith("layerbench"):
            listed |= {f"{module}.{name}".removeprefix("layerbench.") for name in re.findall(r"`(\w+)[(`]", names)}
    assert listed == {"__version__", *surface.public_names()}
