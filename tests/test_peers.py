import sys

import numpy as np
import pytest
from helpers import TURNOVERS, skip_if_unavailable
from scipy import sparse

from layerbench.harness.conformance import CHECKS, Subject
from layerbench.layers import LayerUnavailableError, make_layer
from layerbench.layers.general import mosek_solver
from layerbench.layers.general.form import standard_data, standard_form
from layerbench.problems import ProblemSpec

# The gradient tolerance is for the adapter: a wrong formulation errs by order one.
PEERS = [
    *((name, turnover, 1e-3) for name in ("bpqp", "mdfp@conic", "cvxpylayers-dense") for turnover in TURNOVERS),
    *((name, turnover, 5e-2) for name in ("cvxpylayers", "cvxpylayers-lsmr", "moreau") for turnover in TURNOVERS),
    *((name, "quadratic", 1e-3) for name in ("proxsuite", "dqp", "kkt@osqp")),
    *(("bpqp@mosek", turnover, 1e-3) for turnover in TURNOVERS),
]


@pytest.mark.parametrize("name, turnover, gradient_error", PEERS)
def test_adapters_solve_our_problem(name, turnover, gradient_error):
    subject = Subject(name, turnover, tol=1e-8, max_gradient_error=gradient_error)
    skip_if_unavailable(subject)
    for check in ("covariance_per_stage", "one_stage", "no_batch_axis", "no_grad", "pickle_and_copy"):
        CHECKS[check](subject)


@pytest.mark.parametrize("name", ["proxsuite", "cvxpylayers-dense"])
def test_dense_peers_refuse_what_cannot_fit(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    with pytest.raises(LayerUnavailableError, match=r"dense.* GB"):
        make_layer(name, ProblemSpec(100, 5000, turnover="quadratic"))


@pytest.mark.parametrize("name", ["proxsuite", "dqp", "bpqp@osqp"])
def test_qp_layers_refuse_the_cone_program(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    with pytest.raises(LayerUnavailableError, match="quadratic"):
        make_layer(name, ProblemSpec(3, 2))


def test_a_missing_backend_says_what_to_install(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "moreau.torch", None)
    code, out, _ = cli("list")
    assert code == 0 and 'pip install ".[moreau]"' in out and "mdfp-paper" in out


def test_mosek_without_a_licence_is_a_clear_error():
    if mosek_solver.why_unavailable() is None:
        pytest.skip("MOSEK is licensed here")
    with pytest.raises(LayerUnavailableError, match=r"(?i)mosek.*solver='clarabel'"):
        make_layer("mdfp-paper", ProblemSpec(3, 2), solver="mosek")


def solve_task_with_cvxpy(task):
    """Reads a model back from MOSEK, which needs no licence, and solves it with Clarabel."""
    import cvxpy as cp
    import mosek

    def matrix(rows, columns, values, height):
        return sparse.coo_matrix((values, (rows, columns)), shape=(height, x.size))

    x = cp.Variable(task.getnumvar())
    keys, lower, _ = task.getvarboundslice(0, x.size)
    bounded = [i for i, key in enumerate(keys) if key == mosek.boundkey.lo]
    budgets = matrix(*task.getatrip(), task.getnumcon())
    constraints = [x[bounded] >= np.array(lower)[bounded], budgets @ x == task.getconboundslice(0, task.getnumcon())[1]]
    value = np.array(task.getc()) @ x
    if task.getnumacc() == 0:
        half = matrix(*task.getqobj()[1:], x.size).toarray()
        value += cp.quad_form(x, half + half.T - np.diag(half.diagonal())) / 2
    else:
        offsets = np.array(task.getafegslice(0, task.getnumafe()))
        affine = matrix(*task.getafeftrip(), task.getnumafe()) @ x + offsets
    for index in range(task.getnumacc()):
        cone = affine[list(task.getaccafeidxlist(index))]
        rotated = task.getdomaintype(task.getaccdomain(index)) == mosek.domaintype.rquadratic_cone
        constraints.append(cp.quad_over_lin(cone[2:], cone[1]) <= 2 * cone[0] if rotated else cp.SOC(cone[0], cone[1:]))
    cp.Problem(cp.Minimize(value), constraints).solve(solver=cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("turnover", TURNOVERS)
def test_the_model_given_to_mosek_is_our_problem(turnover):
    mosek = pytest.importorskip("mosek")
    case = Subject("mdfp", turnover).case(members=1)
    form = standard_form(case.spec, 1, True)
    data = standard_data(form, case.forecast, case.covariance[:, None], case.holdings)
    with mosek.Task() as task:
        mosek_solver.build_task(task, form, *(part[0].numpy() for part in data))
        mosek_solver.set_tolerances(task, 1e-6)
        found = solve_task_with_cvxpy(task)[: form.n_weights]
    np.testing.assert_allclose(found, make_layer("kkt", case.spec)(*case.inputs).flatten(), atol=1e-4)
