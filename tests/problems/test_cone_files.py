"""Cone programs in CBF and SDPA files, each with an optimum that is known in closed form."""

import gzip
import math

import numpy as np
import pytest
import torch

from layerbench.harness.plan.datasets import load_qps
from layerbench.harness.trial import Trial
from layerbench.layers import make_layer
from layerbench.problems import DataWarning
from layerbench.problems.cone_files import read_cone_program


def cbf(*sections, sense="MIN"):
    """A slash stands for a new line."""
    return "\n\n".join(["# made up", "VER/3", f"OBJSENSE/{sense}", *sections, ""]).replace("/", "\n")


def with_two_fixed(cone, second, third, *others):
    """Minimise the first entry of a point of the cone, plus 1."""
    fixed = ["CON/2 1/L= 2", "ACOORD/2/0 1 1/1 2 1", f"BCOORD/2/0 {-second}/1 {-third}"]
    return cbf(*others, f"VAR/3 1/{cone} 3", *fixed, "OBJACOORD/1/0 1", "OBJBCOORD/1")


LARGEST_EIGENVALUE = (3 + math.sqrt(17)) / 2  # of [[1, 2], [2, 2]]
SDPA = """" a remark
1 = mDIM
2 = nBLOCK
{2, -1}
1.0D+00
0 1 1 1 1
0 1 1 2 2
0 1 2 2 2
1 1 1 1 1
1 1 2 2 1
0 2 1 1 -9
1 2 1 1 -1
"""
FILES = {
    "second-order.cbf": (with_two_fixed("Q", 3, 4), 6),
    "rotated.cbf": (with_two_fixed("QR", 2, 6), 10),
    "exponential.cbf": (with_two_fixed("EXP", 2, 1), 1 + 2 * math.exp(0.5)),
    "dual exponential.cbf": (with_two_fixed("EXP*", 1, -2), 1 + 2 * math.exp(-1.5)),
    "power.cbf": (with_two_fixed("@0:POW", 16, -16 * 3, "POWCONES/1 2/2/1/3"), 1 + 16 * 3**4),
    "dual power.cbf": (with_two_fixed("@0:POW*", 3, 8, "POW*CONES/1 2/2/1/3"), 1 + 8**4 / 4**3 / 4),
    "linear.cbf": (
        cbf(
            "VAR/2 2/L+ 1/L- 1",
            "CON/2 2/L- 1/F 1",
            "ACOORD/2/0 0 1/1 1 5",
            "BCOORD/1/0 -3",
            "OBJACOORD/2/0 2/1 1",
            sense="MAX",
        ),
        6,
    ),
    "matrix variable.cbf": (
        cbf(
            *("PSDVAR/1/2", "CON/1 1/L= 1", "FCOORD/2/0 0 0 0 1/0 0 1 1 1", "BCOORD/1/0 -1"),
            "OBJFCOORD/3/0 0 0 1/0 1 0 2/0 1 1 2",
            sense="MAX",
        ),
        LARGEST_EIGENVALUE,
    ),
    "matrix inequality.cbf": (
        cbf(
            *("VAR/1 1/F 1", "PSDCON/1/2", "OBJACOORD/1/0 1", "HCOORD/2/0 0 0 0 1/0 0 1 1 1"),
            "DCOORD/3/0 0 0 -1/0 1 0 -2/0 1 1 -2",
        ),
        LARGEST_EIGENVALUE,
    ),
    "blocks.dat-s": (SDPA, LARGEST_EIGENVALUE),
    "remarks.dat-s": (
        SDPA.replace("= mDIM", "= 1 matrix").replace("= nBLOCK", "2nd line").replace("-1}", "-1} = 2 blocks")
        + "*INTEGER",
        LARGEST_EIGENVALUE,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_optimum_of_each_kind_of_cone(name, tmp_path):
    text, optimum = FILES[name]
    (tmp_path / name).write_text(text)
    program = read_cone_program(tmp_path / name)
    problem = program.as_problem()
    (x,) = make_layer("kkt", problem)(*map(torch.from_numpy, problem.calls[0]))
    assert program.value_at(x.numpy()) == pytest.approx(optimum, rel=1e-9)
    assert Trial("kkt", tmp_path / name).errors["weight_error"] < 1e-8


def test_a_cbf_file_of_several_instances_gives_its_first_and_says_so(tmp_path):
    (tmp_path / "a.cbf").write_text(cbf("VAR/1 1/L+ 1", "OBJACOORD/1/0 1", "CHANGE", "OBJACOORD/1/0 2"))
    with pytest.warns(DataWarning, match="only the first instance"):
        assert read_cone_program(tmp_path / "a.cbf").objective.tolist() == [1, 0]


def test_a_folder_of_files_as_people_save_them(tmp_path):
    text = FILES["rotated.cbf"][0]
    (tmp_path / "a.cbf").write_text(text)
    (tmp_path / "b.CBF.gz").write_bytes(gzip.compress(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode()))
    (tmp_path / "c.dat-s.gz").write_bytes(gzip.compress(SDPA.encode())[:-12])
    first, second, third = load_qps(tmp_path)
    assert first.hash == second.hash
    assert "cannot be read as a .dat-s file" in third.fault
    np.testing.assert_array_equal(first.content.batch(1)["b"], [[-2, -6]])


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("a.cbf", cbf("VAR/1 1/F 1", "INT/1/0"), "integer variables"),
        ("a.cbf", cbf("VAR/2 1/F 1"), "in VAR, its cones' sizes must be positive, and sum to 2"),
        ("a.cbf", cbf("VAR/1 1/F 1", "OBJACOORD/2/0 1"), "in OBJACOORD, the file ends"),
        ("a.cbf", cbf("VAR/1 1/F 1", "OBJACOORD/1/1 1"), "a variable that is out of range"),
        ("a.cbf", cbf("VAR/1 1/F 1", "OBJACOORD/2/0 1/0 2"), "an entry twice"),
        ("a.cbf", cbf("VAR/1 1/F 1", "OBJACOORD/1/0 nan"), "NaN"),
        ("a.cbf", cbf("VAR/3 1/SVECPSD 3"), "the cone SVECPSD of size 3 is not read"),
        ("a.cbf", cbf("POWCONES/1 3/3/1/1/1", "VAR/4 1/@0:POW 4"), "three entries and two positive weights"),
        ("a.cbf", cbf("VAR/1 1/F 1", "OTHER"), "in OTHER, no such section"),
        ("a.cbf", cbf("PSDVAR/1/100000"), "over the limit"),
        ("a.cbf", "", "lacks the section VER"),
        ("a.dat-s", SDPA[:-4], "cut short"),
        ("a.dat-s", SDPA + "1 1 3 1 1", "entry 8 has a row that is out of range"),
        ("a.dat-s", SDPA + "0 1 2 1 2", "an entry twice"),
        ("a.dat-s", SDPA + "*INTEGER\n*1\n", "integer variables"),
        ("a.dat-s", SDPA + "*RANK1\n*1\n", "rank one"),
        ("a.dat-s", SDPA.replace("0 1 1 2 2", "O 1 1 2 2"), "'O 1 1 2 2' is not five numbers"),
        ("a.dat-s", SDPA.replace("0 1 1 2 2", "0 1 1 2 2,5"), "is not five numbers"),
        ("a.dat-s", SDPA.replace("1.0D+00", "l.0"), "must list 1 costs, and 0 were read"),
        ("a.dat-s", SDPA.replace("{2, -1}", "2"), "must list 1 costs, and 5 were read"),
        ("a.dat-s", "hello", "must start with"),
    ],
    ids=lambda value: value[-20:].replace("\n", " "),
)
def test_a_bad_file_says_why(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_qps(tmp_path / name)
