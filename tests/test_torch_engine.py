import pytest
import torch
from helpers import TURNOVERS
from torch.utils._python_dispatch import TorchDispatchMode

from layerbench.harness.cell import Cell
from layerbench.harness.conformance import CHECKS, Subject
from layerbench.harness.run import RunSettings, run_cell
from layerbench.layers.parts import Solution
from layerbench.layers.tensor import adjoint, forward, neumann, riccati
from layerbench.problems.portfolio.inputs import Problem

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
QUICK_CHECKS = [name for name in CHECKS if name != "steady_memory"]


class Watcher(TorchDispatchMode):
    """Records the devices of all new tensors, and counts reads of a value by the host."""

    def __init__(self):
        super().__init__()
        self.devices, self.reads = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.reads += function is torch.ops.aten._local_scalar_dense.default
        outputs = result if isinstance(result, tuple | list) else [result]
        self.devices |= {output.device.type for output in outputs if isinstance(output, torch.Tensor)}
        return result


@pytest.mark.parametrize("check", QUICK_CHECKS)
@pytest.mark.parametrize("name, turnover", [("mdfp@torch", "smooth_l1"), ("kkt@torch", "quadratic")])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])
def test_it_conforms(device, name, turnover, check):
    CHECKS[check](Subject(name, turnover, device=device, max_weight_error=1e-7, max_gradient_error=1e-5))


def test_a_batch_in_several_chunks(monkeypatch):
    monkeypatch.setattr(riccati, "_FACTOR_BYTES", 1)
    CHECKS["ordinary_problem"](Subject("kkt@torch", max_weight_error=1e-7, max_gradient_error=1e-5))


@pytest.mark.parametrize("turnover", TURNOVERS)
def test_steps_stay_on_the_device_and_never_synchronise(turnover):
    """A meta tensor has no values, so reading one on the host raises."""
    case = Subject("mdfp", turnover, device="meta").case()
    spec, problem = case.spec, Problem(case.forecast, case.covariance[:, None], case.holdings)
    with Watcher() as watcher:
        setting = forward.make_setting(spec, 1e-6, problem)
        inside = forward.interior_step(setting, forward.interior_start(setting))
        weights = forward.face_step(setting, forward.face_start(setting, inside.weights, inside.steps)).weights
        solution = Solution(weights, weights > 0)
        adjoint.direct_step(spec, problem, solution, case.cotangent)
        next(adjoint.conjugate_steps(spec, 1e-6, problem, solution, case.cotangent))
        sums = neumann.partial_sums(spec, 1e-6, problem, weights, case.cotangent, None)
        next(sums), next(sums)
    assert watcher.devices == {"meta"}


def test_a_whole_solve_synchronises_rarely():
    subject = Subject("mdfp@torch")
    case = subject.case(n=7, h=30)
    layer, leaves = subject.layer(case), case.leaves()
    with Watcher() as watcher:
        layer(*leaves).backward(case.cotangent)
    steps = layer.info.iterations.max() + layer.backward_info.iterations.max()
    assert 0 < watcher.reads < 12 + steps / 8


def test_a_cuda_cell_runs_or_says_why_not():
    record = run_cell(Cell("mdfp", 7, 5, device="cuda", windows=2, epochs=1), RunSettings())
    if torch.cuda.is_available():
        assert record["status"] == "ok" and record["peak_device_mb"] > 0 and record["solver"] == "torch"
    else:
        assert record["status"] == "unavailable" and "no CUDA device" in record["reason"]


@pytest.mark.parametrize("name, on_host", [("mdfp", False), ("mdfp@conic", True), ("bpqp@structured", True)])
def test_layers_say_where_they_solve(name, on_host):
    subject = Subject(name)
    assert subject.layer(subject.case()).solves_on_host is on_host
