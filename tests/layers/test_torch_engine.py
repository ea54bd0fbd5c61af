import pytest
import torch
from helpers import TURNOVERS, problem_of
from torch.utils._python_dispatch import TorchDispatchMode

from layerbench.harness.conformance import CHECKS, CONSTRAINED, Subject
from layerbench.harness.conformance.sampled import constrained_case
from layerbench.layers import make_layer, solve_chain
from layerbench.layers.portfolio.parts import Solution
from layerbench.layers.portfolio.tensor import active_set, adjoint, forward, interior, neumann, reduction, systems
from layerbench.layers.portfolio.tensor.setting import make_setting

QUICK_CHECKS = [name for name in CHECKS if name != "steady_memory"]


class Watcher(TorchDispatchMode):
    """Records the devices of all new tensors, and counts the operations and the reads of a value by the host."""

    def __init__(self):
        super().__init__()
        self.devices, self.reads, self.operations = set(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        self.reads += function is torch.ops.aten._local_scalar_dense.default
        outputs = result if isinstance(result, tuple | list) else [result]
        self.devices |= {output.device.type for output in outputs if isinstance(output, torch.Tensor)}
        return result


@pytest.mark.parametrize("check", QUICK_CHECKS)
@pytest.mark.parametrize("name, turnover", [("mdfp@torch", "smooth_l1"), ("kkt@torch", "quadratic")])
def test_it_conforms(name, turnover, check):
    CHECKS[check](Subject(name, turnover, max_weight_error=1e-7, max_gradient_error=1e-5))


@pytest.mark.parametrize("check", CONSTRAINED)
@pytest.mark.parametrize("name, turnover", [("mdfp@torch", "smooth_l1"), ("kkt@torch", "l1")])
def test_it_takes_constrained_portfolios(name, turnover, check):
    CONSTRAINED[check](Subject(name, turnover, max_weight_error=1e-7, max_gradient_error=1e-5))


def test_a_batch_in_several_chunks(monkeypatch):
    monkeypatch.setattr(systems, "_CHUNK_BYTES", 1)
    CHECKS["ordinary_problem"](Subject("kkt@torch", max_weight_error=1e-7, max_gradient_error=1e-5))


@pytest.mark.parametrize("stages, n", [(1, 3), (2, 100), (23, 7), (37, 30), (64, 11)])
def test_cyclic_reduction_equals_a_dense_solve(stages, n):
    generator = torch.Generator().manual_seed(0)
    root, links, right = (
        torch.randn(2, stages, n, width, generator=generator, dtype=torch.float64) for width in (n, n, 1)
    )
    blocks, links[:, 0] = root @ root.mT + 5 * n**0.5 * torch.eye(n), 0
    x = reduction.factor_blocks(blocks, links)(right)
    product = blocks @ x + links @ x.roll(1, 1) + (links.mT @ x).roll(-1, 1)
    torch.testing.assert_close(product, right, atol=1e-12, rtol=0)
    own, behind, right = blocks.diagonal(0, 2, 3), links[..., 0], right[..., 0]
    x = reduction.factor_scalars(own, behind)(right)
    torch.testing.assert_close(own * x + behind * x.roll(1, 1) + (behind * x).roll(-1, 1), right, atol=1e-12, rtol=0)


@pytest.mark.parametrize("turnover", [*TURNOVERS, "l1"])
@pytest.mark.parametrize("n, factors", [(30, 0), (70, 2)])
def test_steps_stay_on_the_device_and_never_synchronise(turnover, n, factors):
    """A meta tensor has no values, so reading one on the host raises."""
    case = Subject("mdfp", turnover).case(n=n, h=12, factors=factors)
    problem, cotangent = problem_of(case).map(lambda tensor: tensor.to("meta")), case.cotangent.to("meta")
    setting = make_setting(1e-6, problem)
    inside = interior.start(setting)
    with Watcher() as watcher:
        weights = active_set.step(
            setting, forward.from_interior(setting, interior.step(setting, inside, False))
        ).weights
        solution = Solution(weights, weights > 0)
        adjoint.direct_step(problem, solution, cotangent, problem.holdings)
        next(adjoint.conjugate_steps(1e-6, problem, solution, cotangent))
        sums = neumann.partial_sums(1e-6, problem, weights, cotangent, None)
        next(sums), next(sums)
    assert watcher.devices == {"meta"}


def test_the_operations_grow_with_the_logarithm_of_the_horizon():
    counts = []
    for horizon in (20, 150):
        case = Subject("kkt@torch").case(n=7, h=horizon, members=8)
        layer, leaves = make_layer("kkt@torch", case.spec), case.leaves()
        with Watcher() as watcher:
            layer(*leaves).backward(case.cotangent)
        counts.append(watcher.operations)
    assert 1000 < counts[0] < counts[1] <= min(15_000, 2 * counts[0])


@pytest.mark.parametrize("seed", range(4))
def test_leverage_with_tiny_smoothing_and_duplicate_assets(seed):
    subject = Subject("mdfp@torch", max_weight_error=1e-7)
    case, twins = subject.case(n=7, h=20, seed=seed, smoothing=1e-9), [0, 0, 2, 2, 4, 5, 6]
    doubled = {"forecast": case.forecast[..., twins], "covariance": case.covariance[:, twins][:, :, twins]}
    subject.require_optimal(case.changed(holdings=5 * case.holdings, **doubled))


def test_a_chain_off_the_compiled_engine_uses_its_warm_start_and_reports_every_window():
    case = Subject("mdfp").case(members=4)
    layer, inputs = make_layer("mdfp@torch", case.spec), (case.forecast, case.covariance, case.holdings[0])
    cold, steps = solve_chain(layer, *inputs), layer.info.iterations
    torch.testing.assert_close(solve_chain(layer, *inputs, warm_start=cold), cold)
    assert len(steps) == len(layer.info.converged) == 4 and (layer.info.iterations < steps / 2).all()


def test_a_whole_solve_synchronises_rarely():
    subject = Subject("mdfp@torch")
    case = subject.case(n=7, h=30)
    layer, leaves = subject.layer(case), case.leaves()
    with Watcher() as watcher:
        layer(*leaves).backward(case.cotangent)
    steps = layer.info.iterations.max() + layer.backward_info.iterations.max()
    assert 0 < watcher.reads < 12 + steps / 8


@pytest.mark.parametrize(
    "name, on_host", [("mdfp", True), ("kkt@torch", False), ("mdfp@conic", True), ("bpqp@structured", True)]
)
def test_layers_say_where_they_solve(name, on_host):
    subject = Subject(name)
    assert subject.layer(subject.case()).solves_on_host is on_host


@pytest.mark.parametrize("seed", [65, 67, 191, 355])
def test_holdings_a_rounding_inside_a_bound_and_wide_factor_models(seed):
    Subject("kkt@torch", max_weight_error=1e-7, max_gradient_error=1e-5).require_correct(constrained_case(seed, []))
