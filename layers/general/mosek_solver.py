"""The forward solve by MOSEK, the paper's solver. It needs a licence."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..errors import LayerUnavailableError, import_backend
from ..parts import Solution
from .form import Form, interior_point_tolerances
from .pool import Answer, solve_each


@functools.cache
def why_unavailable() -> str | None:
    """None if MOSEK is installed and a licence can be checked out."""
    try:
        mosek = import_backend("mosek", "mosek")
    except LayerUnavailableError as error:
        return str(error)
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"MOSEK found no licence ({error.errno}); set MOSEKLM_LICENSE_FILE or add ~/mosek/mosek.lic"
    return None


def _square_root(form: Form, values: np.ndarray) -> sparse.csr_matrix:
    """R with R'R = P, for a block-diagonal P."""
    upper, n = form.matrix(values), form.spec.n_assets
    roots = []
    for start in range(0, form.n_weights, n):
        eigenvalues, vectors = np.linalg.eigh(upper[start : start + n, start : start + n].toarray(), UPLO="U")
        roots.append((vectors * np.sqrt(eigenvalues.clip(min=0))).T)
    return sparse.csr_matrix(sparse.block_diag(roots))


def build_task(task: Any, form: Form, values: np.ndarray, linear: np.ndarray, limits: np.ndarray) -> None:
    """Load one instance. MOSEK allows no quadratic objective beside cones, so there the risk is a cone too."""
    mosek, h, size = import_backend("mosek", "mosek"), form.spec.horizon, form.n_weights
    variables = len(linear) + (0 if form.spec.is_quadratic else 1)
    task.appendvars(variables)
    task.putvarboundsliceconst(0, size, mosek.boundkey.lo, 0.0, np.inf)
    task.putvarboundsliceconst(size, variables, mosek.boundkey.fr, -np.inf, np.inf)
    task.putclist(np.arange(variables, dtype=np.int32), np.append(linear, 1.0)[:variables])
    task.appendcons(h)
    budgets = sparse.coo_matrix(form.constraints[:h])
    task.putaijlist(budgets.row, budgets.col, budgets.data)
    task.putconboundsliceconst(0, h, mosek.boundkey.fx, 1.0, 1.0)
    task.putobjsense(mosek.objsense.minimize)
    if form.spec.is_quadratic:
        upper = sparse.coo_matrix(form.matrix(values))
        task.putqobj(upper.col, upper.row, upper.data)
        return
    # Affine expressions: the trade cones b - Ax, then the rotated cone (risk, 1, Rz).
    trade_cones = sparse.coo_matrix(-form.constraints[h + size :])
    root = sparse.coo_matrix(_square_root(form, values))
    rows = np.concatenate([trade_cones.row, [3 * size], 3 * size + 2 + root.row]).astype(np.int64)
    columns = np.concatenate([trade_cones.col, [variables - 1], root.col]).astype(np.int32)
    task.appendafes(4 * size + 2)
    task.putafefentrylist(rows, columns, np.concatenate([trade_cones.data, [1.0], root.data]))
    task.putafegslice(0, 3 * size + 2, np.concatenate([limits[h + size :], [0.0, 1.0]]))
    task.appendaccsseq([task.appendquadraticconedomain(3)] * size, 3 * size, 0, None)
    task.appendaccseq(task.appendrquadraticconedomain(size + 2), 3 * size, None)


def set_tolerances(task: Any, tol: float) -> None:
    parameters, wanted = import_backend("mosek", "mosek").dparam, interior_point_tolerances(tol)
    for family in ("co", "qo"):
        for measure, source in (("pfeas", "tol_feas"), ("dfeas", "tol_feas"), ("rel_gap", "tol_gap_abs")):
            task.putdouparam(getattr(parameters, f"intpnt_{family}_tol_{measure}"), wanted[source])


def _solve_one(form: Form, tol: float, values: np.ndarray, linear: np.ndarray, limits: np.ndarray) -> Answer:
    mosek = import_backend("mosek", "mosek")
    with mosek.Task() as task:
        build_task(task, form, values, linear, limits)
        task.putintparam(mosek.iparam.num_threads, 1)  # the batch is what runs in parallel
        set_tolerances(task, tol)
        task.optimize()
        interior = mosek.soltype.itr
        return Answer(
            np.array(task.getxx(interior)),
            np.array(task.getslx(interior))[: form.n_weights],
            task.getintinf(mosek.iinfitem.intpnt_iter),
            task.getsolsta(interior) == mosek.solsta.optimal,
        )


def solve(spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None) -> tuple[Solution, SolveInfo]:
    return solve_each("mosek", _solve_one, spec, tol, problem)
