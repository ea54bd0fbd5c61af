from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import GOOD, QUICK, Payload
from scipy import io, sparse

from layerbench.harness.oracle.general import solve_qp
from layerbench.problems.qp.files import read_qp


def test_both_layouts_give_the_same_qp(tmp_path):
    np.savez(tmp_path / "a.npz", **GOOD | {"lb": [0.75, -np.inf, 0], "ub": None})
    rows = sparse.csc_matrix([[0, 0, 1], [1, 1, 0], [1, 0, 0]], dtype=float)
    ranges = {"A": rows, "l": [[0], [2], [0.75]], "u": [[0.5], [2], [1e20]]}
    io.savemat(
        tmp_path / "b.mat", {"P": sparse.csc_matrix(np.eye(3)), "q": np.array([[-1], [-2], [-3]], np.int16), **ranges}
    )
    for name in ("a.npz", "b.mat"):
        qp = read_qp(tmp_path / name)
        assert solve_qp(qp.structure, qp.instance, np.ones(3)).x == pytest.approx([0.75, 1.25, 0.5])
        assert (len(qp.instance.h), len(qp.instance.b)) == (3, 1)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"P": None}, "no array named P"),
        ({"P": np.eye(2)}, r"P has shape \(2, 2\), but q has 3"),
        ({"P": np.diag([1, -1e-3, 1])}, "not convex"),
        ({"P": [[0, 1, 0], [1, 0, 0], [0, 0, 1]]}, "not convex"),
        ({"P": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"q": [1, np.nan, 1]}, "q has NaN"),
        ({"q": ["a", "b", "c"]}, "q must hold real numbers"),
        ({"G": [[np.inf, 0, 0]]}, "G has NaN or Inf"),
        ({"h": [1, 2]}, "h must be a vector of 1"),
        ({"h": None}, "it has G but no h"),
        ({"A": None}, "it has b but no A"),
        ({"u": [1]}, "equalities or ranges"),
        ({"lb": [1, 0, 0], "ub": [0, 1, 1]}, "infeasible"),
        ({"P": sparse.csc_matrix(np.eye(3))}, "P is a pickled object"),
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
