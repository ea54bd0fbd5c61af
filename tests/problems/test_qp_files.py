import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import GOOD, QUICK, Payload
from scipy import io, sparse

from layerbench.harness.oracle import family_reference
from layerbench.problems import DataWarning
from layerbench.problems.qp.files import list_qp_files, read_qp

pytestmark = pytest.mark.filterwarnings("error::layerbench.problems.DataWarning")

# One QP in which every kind of constraint matters.
P, q = np.diag([1.0, 1, 2, 2]) + np.diag([0, 0, 1.0], 1) + np.diag([0, 0, 1.0], -1), [-2.0, 1, -9, -9]
A, b, G, h, lb, ub = [[0.0, 0, 1, -1]], [1.0], [[0.0, 0, 1, 1]], [3.0], [0.0] * 4, [1.0, 9, 9, 9]
X, USUAL = [1, 0, 2, 1], {"P": P, "q": q, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}
RANGES = {"A": sparse.csc_matrix(np.vstack([A, G, np.eye(4)])), "l": [1, -1e20, *lb], "u": [1, 3, *ub]}
MPS = """NAME
ROWS
 N obj
 E tie
 L sum
COLUMNS
 x0 obj -2
 x1 obj 1
 x2 obj -9 tie 1
 x2 sum 1
 x3 obj -9 tie -1
 x3 sum 1
RHS
 rhs tie 1 sum 3
BOUNDS
 UP bnd x0 1
QUADOBJ
 x0 x0 1
 x1 x1 1
 x2 x2 2
 x2 x3 1
 x3 x3 2
ENDATA
"""
LP = """Maximize
 obj: 2 x0 - x1 + 9 x2 + 9 x3 + [ - x0^2 - x1^2 - 2 x2^2 - 2 x2 * x3 - 2 x3^2 ] / 2
Subject To
 tie: x2 - x3 = 1
 sum: x2 + x3 <= 3
Bounds
 x0 <= 1
End
"""


def solutions(path):
    qp = read_qp(path)
    return family_reference(qp, qp.batch(qp.members), np.ones((qp.members, qp.structure.variables))).weights


def in_parts(name, matrix):
    return {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    "arrays",
    [
        USUAL,
        USUAL | {"lb": 0, "r": 7.0},
        {"P": sparse.csc_matrix(np.triu(P)), "q": np.array(q, np.int16)[:, None], **RANGES},
        {"P": P, "c": q, "A": A, "b": b, "G": G, "h_l": [-np.inf], "h_u": h, "x_l": lb, "x_u": ub},
        {"H": P, "g": q, "A": A, "b": b, "C": G, "l": [-1e20], "u": h, "l_box": lb, "u_box": ub},
        {"H": np.tril(P), "f": q, "A": G, "b": [3.0], "Aeq": A, "beq": b, "lb": lb, "ub": ub},
        {"H": P, "f": q, "A": [*G, *A, [0, 0, -1, 1], [1, 1, 1, 1]], "b": [3, 1, -1, 99], "lb": lb, "ub": ub},
        {"H": P, "g": q, "A": RANGES["A"][:2], "lbA": [1, -np.inf], "ubA": [1, 3], "lb": lb, "ub": ub},
    ],
    ids="qpsolvers scalars osqp piqp proxsuite quadprog quadprog-inequalities qpoases".split(),
)
def test_each_solvers_names_give_the_same_qp(arrays, suffix, tmp_path):
    path = tmp_path / f"qp{suffix}"
    io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    assert solutions(path)[0] == pytest.approx(X)


@pytest.mark.parametrize("kind", "csr_matrix csc_array coo_matrix coo_array dia_matrix".split())
def test_sparse_matrices_as_savez_pickles_them(kind, tmp_path):
    np.savez(tmp_path / "a.npz", **USUAL | {name: getattr(sparse, kind)(np.array(USUAL[name])) for name in "PG"})
    assert solutions(tmp_path / "a.npz")[0] == pytest.approx(X)


def test_sparse_matrices_in_parts_and_a_struct(tmp_path):
    parts = in_parts("P", sparse.csc_matrix(np.triu(P))) | in_parts("A", RANGES["A"])
    np.savez(tmp_path / "a.npz", q=q, l=RANGES["l"], u=RANGES["u"], **parts)
    io.savemat(tmp_path / "b.mat", {"problem": USUAL})
    assert solutions(tmp_path / "a.npz")[0] == pytest.approx(X) == solutions(tmp_path / "b.mat")[0]


@pytest.mark.parametrize("name, text", [("a.QPS", MPS), ("a.mps.gz", MPS), ("a.lp", LP), ("a.lp.gz", LP)])
def test_text_formats(name, text, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if "gz" in name else text.replace("\n", "\r\n").encode())
    assert solutions(tmp_path / name)[0] == pytest.approx(X)


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("a.lp", LP.replace("End", "General\n x1\nEnd"), "1 integer .* such as x1"),
        ("a.mps", MPS.replace(" UP bnd", " UI bnd"), "integer"),
        ("a.mps", MPS[:90], "cut short"),
        ("a.mps", MPS.replace("x2 sum 1", "x2 sum 1e-14"), "cannot read all of it"),
        ("a.mps", MPS.replace("x2 sum 1", "x2 total 1"), "cannot read all of it"),
        ("a.mps", MPS.replace("ENDATA", "QCMATRIX sum\n x0 x0 1\nENDATA"), "only linear constraints"),
        ("a.mps", "*SENSE:Maximize\n" + MPS.replace("ROWS", "OBJSENSE\n MIN\nROWS"), "disagree"),
        ("a.lp", "hello\nEnd\n", "HiGHS"),
    ],
)
def test_a_bad_text_file_is_named(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_qp(tmp_path / name)


@pytest.mark.parametrize(
    "opening, sign",
    [("", 1), ("*SENSE:Minimize\n", 1), ("*SENSE:Maximize\r\n", -1), ("*SENSE:Maximize\nOBJSENSE\n MAX\n", -1)],
)
def test_the_sense_that_pulp_writes_in_a_comment_is_read(opening, sign, tmp_path):
    (tmp_path / "a.mps").write_text(opening + MPS.partition("QUADOBJ")[0] + "ENDATA\n")
    assert read_qp(tmp_path / "a.mps").instance.q.tolist() == [sign * cost for cost in q]


def test_a_batch_on_some_arrays(cli):
    np.savez("a.npz", **USUAL | {"P": [P, P, 100 * P], "ub": [ub, [np.inf] * 4, ub], "b": [[1.0], [0], [1]]})
    assert solutions(Path("a.npz")) == pytest.approx(np.array([X, [2, 0, 1.5, 1.5], [0.02, 0, 1, 0]]))
    assert cli(f"run --problem a.npz --layers kkt {QUICK}")[0] == 0
    assert pd.read_csv("out/summary.csv")[["status", "windows", "checked_windows"]].to_numpy().tolist() == [
        ["ok", 3, 3]
    ]


def test_nothing_is_left_out_in_silence(tmp_path):
    np.savez(tmp_path / "a.npz", **USUAL, x0=X, _weights=X, author="someone")
    (tmp_path / "b.h5").touch()
    (tmp_path / "more").mkdir()
    with pytest.warns(DataWarning, match="not run.*: b.h5, more/"):
        (path,) = list_qp_files(tmp_path)
    with pytest.warns(DataWarning, match="left out.*: x0, _weights, author"):
        assert solutions(path)[0] == pytest.approx(X)


def test_a_distant_limit_counts_only_if_it_binds(cli):
    Path("qps").mkdir()
    np.savez("qps/binds.npz", P=np.eye(2), q=[-1e25, -1], ub=[1e21, 1e20])
    np.savez("qps/idle.npz", P=np.eye(2), q=[-1, -1], ub=[1e21, 1e20])
    np.savez("qps/linear.npz", P=np.diag([0, 1]), q=[-1, -1], ub=[3e21, 1e20])
    np.savez("qps/unbounded.npz", P=np.diag([0, 1]), q=[-1, -1], ub=[1e20, 1e20])
    assert cli(f"run --problem qps --layers faulty:Clips {QUICK}")[0] == 0
    rows = pd.read_csv("out/summary.csv")
    assert rows["active_constraints"][:3].tolist() == [1, 0, 1] and rows["weight_error"][:3].max() < 1e-12
    assert "is unbounded" in rows["reason"][3]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"P": None}, "no array named P"),
        ({"P": np.eye(2)}, r"P has shape \(2, 2\), but q has 3"),
        ({"P": np.diag([1, -1e-3, 1])}, "not convex"),
        ({"P": [[0, 1, 0], [1, 0, 0], [0, 0, 1]]}, "not convex"),
        ({"P": [[2, 1, 0], [0.5, 2, 0], [0, 0, 1e12]]}, r"not symmetric.* P\[0, 1\] is 1"),
        ({"P": np.diag([1e11, -1e-9, 1])}, "not convex"),
        ({"floor": [0, 0, 0]}, "an array floor, of shape"),
        ({"H": np.eye(3)}, "both P and H"),
        ({"q": np.ones((2, 3)), "h": np.ones((4, 1))}, r"different sizes: \[2, 4\]"),
        ({"q": [1, np.nan, 1]}, "q has NaN"),
        ({"q": ["a", "b", "c"]}, "q must hold real numbers"),
        ({"G": [[np.inf, 0, 0]]}, "G has NaN or Inf"),
        ({"h": [1, 2]}, "h must be a vector of 1"),
        ({"h": None}, "it has G but no h"),
        ({"A": None}, "it has b but no A"),
        ({"u": [1]}, "equalities or ranges"),
        ({"lb": [1, 0, 0], "ub": [0, 1, 1]}, "infeasible"),
        ({"P": {"rows": 3}}, "P is a pickled object"),
    ],
)
def test_a_bad_file_is_named(changes, message, tmp_path):
    np.savez(tmp_path / "bad.npz", **GOOD | changes)
    with pytest.raises(ValueError, match=message):
        read_qp(tmp_path / "bad.npz")


def test_reading_runs_no_code(tmp_path):
    payload = Payload(tmp_path / "ran")
    np.savez(tmp_path / "a.npz", **GOOD | {"lb": np.array(payload)})
    with pytest.raises(ValueError, match="pickled"):
        read_qp(tmp_path / "a.npz")
    assert not payload.path.exists()


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("kept", [0, 20, 200])
def test_a_file_cut_short_is_named(suffix, kept, tmp_path):
    path, arrays = tmp_path / f"cut{suffix}", {"P": np.eye(9), "q": np.ones(9)}
    io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="cannot be read"):
        read_qp(path)


def test_a_folder_gets_a_row_for_every_file_and_a_report(cli):
    Path("qps").mkdir()
    for name, changes in {
        "good": {},
        "concave": {"P": -np.eye(3)},
        "flat": {"P": np.diag([0, 0, 1]), "q": [0, 0, -1], "lb": [0, 0, 0]},
        "infeasible": {"G": [[1.0, 1, 0]]},
        "unbounded": {"P": np.diag([0, 0, 1])},
    }.items():
        np.savez(f"qps/{name}.npz", **GOOD | changes)
    code, out, _ = cli(f"run --problem qps --layers kkt,mdfp,faulty:ScaledQP {QUICK}")
    rows = pd.read_csv("out/summary.csv").set_index(["layer", "problem"])
    assert code == 0 and rows["n_assets"].isna().all()
    for name, reason in (("concave", "not convex"), ("infeasible", "is infeasible"), ("unbounded", "is unbounded")):
        assert (
            rows.loc[("kkt", f"{name}.npz"), "status"] == "error"
            and reason in rows.loc[("kkt", f"{name}.npz"), "reason"]
            and reason in out
        )
    assert rows.xs("good.npz", level=1)["status"].tolist() == ["ok", "unavailable", "inaccurate"]
    # With no gradient to be wrong, only the solution is judged.
    assert rows.xs("flat.npz", level=1)["status"].tolist() == ["ok", "unavailable", "ok"]
    assert rows.loc[("kkt", "flat.npz"), "no_gradient"] == "no unique minimiser"
    assert cli("report out")[0] == 0 and Path("out/report/figures/performance_profile.png").exists()
    scores = pd.read_csv("out/report/tables/files.csv").set_index("layer")[["files", "solved %", "differentiated %"]]
    assert scores.T.to_dict("list") == {"kkt": [2, 100, 100], "faulty:ScaledQP": [2, 100, 0], "mdfp": [2, 0, 0]}
    code, _, err = cli("run --problem qps/concave.npz")
    assert code == 2 and "concave.npz: the QP is not convex" in err
