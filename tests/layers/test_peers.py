import functools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import TURNOVERS, problem_of, skip_if_unavailable
from scipy import sparse

from layerbench.harness import profiles
from layerbench.harness.cell import Cell
from layerbench.harness.conformance import CHECKS, CONSTRAINED, GENERAL, Subject
from layerbench.harness.workload import Workload, cell_reference
from layerbench.layers import LayerUnavailableError, make_layer, solve_qp
from layerbench.layers.core import certificates
from layerbench.layers.outside import mosek_solver
from layerbench.layers.outside.roots import Roots
from layerbench.problems import ProblemSpec
from layerbench.problems.portfolio.form import form_of, to_program
from layerbench.problems.qp import Projection
from layerbench.problems.standard import Pattern

# The gradient tolerance is for the adapter: a wrong formulation errs by order one.
PEERS = [
    *((name, turnover, 1e-3) for name in ("bpqp", "mdfp@conic", "cvxpylayers-dense") for turnover in TURNOVERS),
    *((name, turnover, 5e-2) for name in ("cvxpylayers", "cvxpylayers-lsmr", "moreau") for turnover in TURNOVERS),
    *((name, "quadratic", 1e-3) for name in ("proxsuite", "dqp", "kkt@osqp", "kkt@piqp", "bpqp@osqp", "qpth", "qpax")),
    *(("piqp", turnover, 1e-3) for turnover in ("quadratic", "l1")),
    *((name, "quadratic", 5e-2) for name in ("osqp", "lpgd")),
    ("lpgd", "smooth_l1", 5e-2),
    *(("bpqp@mosek", turnover, 1e-3) for turnover in TURNOVERS),
]


@pytest.mark.parametrize("name, turnover, gradient_error", PEERS)
def test_adapters_solve_our_problem(name, turnover, gradient_error):
    subject = Subject(name, turnover, tol=1e-8, max_gradient_error=gradient_error)
    skip_if_unavailable(subject)
    checks = ("covariance_per_stage", "no_grad", "one_stage", "no_batch_axis", "pickle_and_copy")
    for check in checks[:1] if name == "qpax" else checks:  # it compiles for each shape
        CHECKS[check](subject)


# Each of these is right only on some problems, as docs/peers.md explains. Our adapter is tested on one.
PARTLY_RIGHT = {
    "cvxpylayers-moreau": ("random-qp", 3, "q G h P"),
    "diffapqp": ("projection", 3, "point"),
    "ffolayer": ("random-qp", 1, "q h P"),
    "cvxpygen": ("random-qp", 3, "q G h P"),
}


@pytest.mark.parametrize("name", PARTLY_RIGHT)
def test_adapters_of_peers_that_are_partly_right(name):
    problem, windows, inputs = PARTLY_RIGHT[name]
    cell = Cell.of(name, problem, variables=6, windows=windows)
    try:
        work = Workload(cell)
    except LayerUnavailableError as error:
        pytest.skip(str(error))
    work.adopt(reference := cell_reference(cell))
    errors = work.errors(reference, x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-4 and all(errors[f"{part}_gradient_error"] < 1e-3 for part in inputs.split())


@pytest.mark.parametrize("active_share", [0.0, 0.3])
def test_dqp_on_a_lone_instance(active_share):
    skip_if_unavailable(Subject("dqp", "quadratic"))
    work = Workload(
        cell := Cell.of("dqp", "random-qp", variables=10, equalities=0, active_share=active_share, windows=1)
    )
    assert work.errors(cell_reference(cell), x := work.forward(), work.backward(x))["gradient_error"] < 1e-6


@pytest.mark.parametrize("name", ["bpqp", "osqp"])
def test_only_the_first_call_pays_for_our_check(name, monkeypatch):
    work = Workload(Cell.of(name, n_assets=3, horizon=2, turnover="quadratic"))
    first = work.forward()
    for module in ("layers.portfolio.solvers", "problems.portfolio.objective"):
        monkeypatch.setattr(f"layerbench.{module}.residual", lambda *_: pytest.fail("the check is in the clock"))
    torch.testing.assert_close(work.forward(), first)


@pytest.mark.parametrize("name", [*sorted(set(profiles.GENERAL) - set(PARTLY_RIGHT)), "kkt@osqp", "bpqp@clarabel"])
def test_general_layers_solve_every_family(name):
    # diffcp's LSQR takes no tolerance.
    subject = Subject(name, "quadratic", tol=1e-8, max_gradient_error=5e-2 if name == "cvxpylayers" else 5e-3)
    skip_if_unavailable(subject)
    for check in list(GENERAL.values())[2:4] if name == "qpax" else GENERAL.values():  # it compiles for each shape
        check(subject)


@pytest.mark.parametrize("name", profiles.PEERS_AS_THEY_COME)
def test_a_peer_at_its_defaults_ignores_tol(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    loose, tight = (Workload(Cell.of(name, "projection", variables=6, tol=tol, windows=2)) for tol in (1e-1, 1e-12))
    assert torch.equal(loose.forward(), tight.forward()) and (loose.forward().sum(1) - 1).abs().max() < 1e-2


@pytest.mark.parametrize("solver", ["osqp", "piqp"])
def test_a_reused_solver_starts_cold(solver):
    work = Workload(Cell.of(f"kkt@{solver}", "mpc", horizon=3, windows=3))
    work.forward()
    first = work.layer.info.iterations
    work.forward()
    assert first.min() > 3 and torch.equal(work.layer.info.iterations, first)


def test_a_reused_clarabel_gives_the_same_answer_on_any_thread():
    first, *others = (Workload(Cell.of("bpqp@clarabel", n_assets=7, horizon=10)).forward() for _ in range(6))
    assert all(torch.equal(first, other) for other in others)


def test_the_polish_settles_a_weight_that_is_almost_held():
    """The interior point leaves the last weight and its multiplier both near 1e-5."""
    point = torch.tensor([[0.6, 0.4, -1e-7]], dtype=torch.float64, requires_grad=True)
    x = make_layer("bpqp", Projection(3))(point)
    assert x[0, 2] == 0
    torch.testing.assert_close(torch.autograd.grad(x[0, 0], point)[0], point.new_tensor([[0.5, -0.5, 0]]))


@pytest.mark.parametrize("check", CONSTRAINED)
@pytest.mark.parametrize(
    "name, turnover", [("bpqp", "l1"), ("bpqp", "smooth_l1"), ("cvxpylayers-dense", "quadratic"), ("moreau", "l1")]
)
def test_peers_take_constrained_portfolios(name, turnover, check):
    subject = Subject(name, turnover, tol=1e-8, max_gradient_error=1e-3 if name == "bpqp" else 0.1)
    skip_if_unavailable(subject)
    if (name, check) == ("moreau", "one_feasible_point"):  # it differentiates a central path, and there is none
        subject.require_optimal(subject.case(max_weight=0.2))
    else:
        CONSTRAINED[check](subject)


@pytest.mark.parametrize("name", ["proxsuite", "cvxpylayers-dense"])
def test_dense_peers_refuse_what_cannot_fit(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    with pytest.raises(LayerUnavailableError, match=r"dense.* GB"):
        make_layer(name, ProblemSpec(100, 5000, turnover="quadratic"))


@pytest.mark.parametrize("name", ["proxsuite", "dqp", "bpqp@osqp", "bpqp@piqp", "osqp"])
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
    rows = matrix(*task.getatrip(), task.getnumcon()) @ x
    kinds, _, limits = task.getconboundslice(0, task.getnumcon())
    constraints = [
        rows[i] == limit if kinds[i] == mosek.boundkey.fx else rows[i] <= limit for i, limit in enumerate(limits)
    ]
    constraints += [x[i] >= lower[i] for i in bounded]
    value = np.array(task.getc()) @ x
    if task.getnumacc() == 0:
        half = matrix(*task.getqobj()[1:], x.size).toarray()
        value += cp.quad_form(x, cp.psd_wrap(half + half.T - np.diag(half.diagonal()))) / 2
    else:
        offsets = np.array(task.getafegslice(0, task.getnumafe()))
        affine = matrix(*task.getafeftrip(), task.getnumafe()) @ x + offsets
    for index in range(task.getnumacc()):
        cone = affine[list(task.getaccafeidxlist(index))]
        rotated = task.getdomaintype(task.getaccdomain(index)) == mosek.domaintype.rquadratic_cone
        constraints.append(cp.quad_over_lin(cone[2:], cone[1]) <= 2 * cone[0] if rotated else cp.SOC(cone[0], cone[1:]))
    cp.Problem(cp.Minimize(value), constraints).solve(solver=cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("turnover", [*TURNOVERS, "l1"])
@pytest.mark.parametrize("options", [{}, {"min_weight": -0.1, "max_weight": 0.4, "factors": 2}])
def test_the_model_given_to_mosek_is_our_problem(turnover, options):
    mosek = pytest.importorskip("mosek")
    case = Subject("mdfp", turnover).case(members=1, **options)
    program = to_program(problem_of(case))
    solver = mosek_solver.Mosek(program.structure, 1e-6)
    with mosek.Task() as task:
        solver.build_task(task, program.instances()[0])
        solver.set_parameters(task)
        found = torch.from_numpy(solve_task_with_cvxpy(task)[None, : program.structure.variables])
    expected = make_layer("kkt", case.spec)(case.forecast, case.covariance, case.holdings)
    torch.testing.assert_close(form_of(problem_of(case)).weights(found), expected, atol=2e-4, rtol=0)


def test_tol_reaches_each_of_moseks_optimizers():
    mosek = pytest.importorskip("mosek")
    with mosek.Task() as task:
        mosek_solver.Mosek(Projection(2).structure, 1e-7).set_parameters(task)
        gaps = [task.getdouparam(getattr(mosek.dparam, f"intpnt{kind}_tol_rel_gap")) for kind in ("", "_qo", "_co")]
    assert gaps == pytest.approx([1e-10] * 3, abs=0)


def test_moseks_certificate_of_infeasibility_is_named_and_passes_our_check():
    """x >= 0 and sum(x) = -1. In MOSEK's signs, A'y + slx = 0 and b'y > 0."""
    mosek = pytest.importorskip("mosek")
    program = Projection(2).program(torch.zeros(1, 2, dtype=torch.float64))
    (instance,) = program._replace(b=-program.b).instances()
    solved = SimpleNamespace(
        gety=lambda _: [-1.0],
        getslx=lambda _: [1.0, 1.0],
        getxx=lambda _: [0.0, 0.0],
        getintinf=lambda _: 3,
        getsolsta=lambda _: mosek.solsta.prim_infeas_cer,
    )
    answer = mosek_solver.Mosek(program.structure, 1e-6).read_answer(solved, instance)
    assert answer.status == "infeasible" and certificates.proves_no_solution(program.structure, instance, answer)


def test_a_root_keeps_the_stages_apart():
    program = to_program(problem_of(Subject("mdfp").case(n=6, h=3, members=1)))
    roots = Roots(program.structure.P)
    root = roots.pattern.dense(roots(program.P))
    torch.testing.assert_close(root.mT @ root, program.structure.P.dense(program.P))
    assert len(roots.pattern) == 3 * 21


def test_a_root_has_little_fill():
    """In the given order, an arrow's factor would be full."""
    arrow = np.diag(np.full(50, 60.0))
    arrow[0, 1:] = arrow[1:, 0] = 1
    pattern, values = Pattern.of(arrow)
    roots = Roots(pattern)
    root = roots.pattern.dense(roots(torch.from_numpy(values)[None]))[0]
    torch.testing.assert_close(root.T @ root, torch.from_numpy(arrow))
    assert len(roots.pattern) == 99


@pytest.mark.parametrize("name", ["cvxpylayers", "cvxpylayers-moreau", "qpax"])
def test_a_singular_P_costs_a_peer_no_accuracy(name):
    skip_if_unavailable(Subject(name, "quadratic"))
    P, q, A, b = (torch.tensor(part).double() for part in ([[1, -1], [-1, 1]], [1, 0], [[1, 2]], [3]))
    gradients = [
        torch.autograd.grad(solve_qp(P.requires_grad_(), q, None, None, A, b, layer=layer).square().sum(), P)
        for layer in (name, "kkt")
    ]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=0)


def test_a_definite_P_gets_no_ridge():
    skip_if_unavailable(Subject("qpth", "quadratic"))
    P = torch.tensor([1.0, 1e-9], dtype=torch.float64).diag()
    torch.testing.assert_close(solve_qp(P, -P.sum(1), None, None, layer="qpth").flatten(), P.new_ones(2))


@pytest.mark.parametrize("name", ["moreau@ipm", "moreau@active_set"])
def test_moreau_sets_up_shared_matrices_once_and_sums_their_gradients(monkeypatch, name):
    moreau = pytest.importorskip("moreau.torch")
    shapes = []
    solve = moreau.Solver.solve

    def watched(own, P, *rest, **options):
        shapes.append(P.ndim)
        return solve(own, P, *rest, **options)

    monkeypatch.setattr(moreau.Solver, "solve", watched)
    P, G = torch.tensor([[[2.0, 1], [1, 2]], [[1, 1], [-1, 0]]], dtype=torch.float64).unbind()
    q = torch.tensor([[-4.0, -3], [0.5, -0.3], [3, -5]], dtype=torch.float64)
    parts = [P, q, G, torch.ones(2, dtype=torch.float64)]
    wanted = P.requires_grad_(), G.requires_grad_()
    found, expected = (
        torch.autograd.grad(solve_qp(*parts, layer=layer).square().sum(), wanted) for layer in (name, "kkt")
    )
    assert shapes == [1]
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name, ran", [("cvxpylayers", "scs+lsqr"), ("cvxpylayers+defaults", "moreau")])
def test_a_new_default_of_cvxpylayers_changes_only_the_row_of_its_defaults(monkeypatch, name, ran):
    pytest.importorskip("moreau")
    library = pytest.importorskip("cvxpylayers.torch")
    monkeypatch.setattr(library, "CvxpyLayer", functools.partial(library.CvxpyLayer, solver="MOREAU"))
    family = Cell.of(name, "socp", variables=3, cones=1).family
    layer = make_layer(name, family)
    layer(*map(torch.from_numpy, family.batch(2).values()))
    assert layer.describe_solve()[0] == ran


@pytest.mark.parametrize("risk_aversion", [1.0, 50.0])
@pytest.mark.parametrize("turnover", TURNOVERS)
def test_our_scaling_of_a_portfolio_does_not_spoil_diffcps_gradient(risk_aversion, turnover):
    """At the scale of standard form, three of these err by 15% to 6,000%."""
    cell = Cell.of("cvxpylayers", horizon=10, turnover=turnover, risk_aversion=risk_aversion, windows=4)
    skip_if_unavailable(Subject(cell.layer))
    work = Workload(cell)
    errors = work.errors(cell_reference(cell), x := work.forward(), work.backward(x))
    assert errors["weight_error"] < 1e-5 and errors["gradient_error"] < 0.03


def test_piqp_differentiates_each_call_although_later_ones_came_between():
    layer, exact = (make_layer(name, Projection(4)) for name in ("piqp", "kkt"))
    points = torch.tensor([[[0.5, 0.4, -1, 0.3]], [[2.0, -1, 1.8, 0]], [[-3, 0.2, 0.1, 0.6]]], dtype=torch.float64)
    layer(points[0])  # leaves an idle solver

    def gradient(solve):
        leaves = points.clone().requires_grad_()
        return torch.autograd.grad(sum(solve(point).square().sum() for point in leaves), leaves)[0]

    torch.testing.assert_close(gradient(layer), gradient(exact), atol=1e-6, rtol=0)
