"""QPs in the text formats MPS, QPS and LP, read by HiGHS."""

import codecs
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..packed import unpacked
from .arrays import MAX_BYTES
from .stored import Ranges

if TYPE_CHECKING:
    import highspy

# Left alone, HiGHS drops entries under 1e-9, refuses those over 1e15, and takes 1e20 for infinity.
_OPTIONS = {
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,
    "infinite_cost": np.inf,
}


def _read_model(content: bytes, suffix: str) -> "highspy.HighsModel":
    import highspy

    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, f"model{suffix}")
        log = Path(scratch, "log")
        highs = highspy.Highs()
        copy.write_bytes(content)
        for name, value in {"log_to_console": False, "log_file": str(log), **_OPTIONS}.items():
            highs.setOptionValue(name, value)
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        said = re.findall(r"^(?:ERROR|WARNING): *(.*)", log.read_text(errors="replace").replace(str(copy), "it"), re.M)
    lost = [line for line in said if failed or re.search("(?i)ignor|not defined|duplicate", line)]
    if lost:
        raise ValueError(f"HiGHS cannot read all of it: {lost[0]}")
    if failed or not highs.getNumCol():
        raise ValueError(f"HiGHS finds no problem in {suffix[1:].upper()} format in it")
    return highs.getModel()


def read_unpacked(path: Path) -> bytes:
    with unpacked(path) as (_, stream):
        content = stream.read(MAX_BYTES + 1).removeprefix(codecs.BOM_UTF8)
    if len(content) > MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES // 2**20:,} MB")
    return content


def _read_content(path: Path, is_lp: bool) -> bytes:
    content = read_unpacked(path)
    if not re.search(rb"(?im)^\s*end\s*$" if is_lp else rb"(?im)^ENDATA", content):
        raise ValueError(f"it has no line {'End' if is_lp else 'ENDATA'}, so it may be cut short")
    section = re.search(rb"(?m)^(QCMATRIX|CSECTION|SOS|INDICATORS)\b", content)
    if section:
        raise ValueError(f"it has a section {section[1].decode()}, and only linear constraints are read")
    return content


def _is_maximised(content: bytes, by_highs: bool) -> bool:
    """PuLP states the sense of an MPS file only in a comment, which HiGHS passes over."""
    comment = re.search(rb"(?im)^\*\s*SENSE\s*:\s*(max|min)", content)
    if comment is None:
        return by_highs
    by_comment = comment[1].lower() == b"max"
    if by_comment != by_highs and re.search(rb"(?im)^OBJSENSE", content):
        raise ValueError("its comment *SENSE and its section OBJSENSE disagree on whether to maximise")
    return by_comment


def read_text(path: Path, is_lp: bool) -> Ranges:
    content = _read_content(path, is_lp)
    model = _read_model(content, ".lp" if is_lp else ".mps")
    lp = model.lp_
    hessian = model.hessian_
    n = lp.num_col_
    discrete = [at for at, kind in enumerate(lp.integrality_) if kind.name != "kContinuous"]
    if discrete:
        raise ValueError(
            f"it has {len(discrete)} integer or semi-continuous variables, such as {lp.col_names_[discrete[0]]}, "
            "and such a problem has no gradient"
        )
    sign = -1.0 if _is_maximised(content, lp.sense_.name == "kMaximize") else 1.0
    matrix = lp.a_matrix_
    P = (
        sparse.csc_matrix((hessian.value_, hessian.index_, hessian.start_), (n, n))
        if hessian.dim_
        else sparse.csc_matrix((n, n))
    )
    if hessian.format_.name == "kTriangular":
        P = P + sparse.tril(P, -1).T
    rows = sparse.csc_matrix((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, n))
    lower = np.append(lp.row_lower_, lp.col_lower_)
    upper = np.append(lp.row_upper_, lp.col_upper_)
    return Ranges(
        sparse.csr_matrix(sign * P),
        sign * np.array(lp.col_cost_),
        sparse.vstack([rows, sparse.eye(n)], "csr"),
        lower,
        upper,
    )
