import os
import shutil
import subprocess
import sys

import pytest
import torch

from layerbench.harness.conformance import TORCH_FEATURES, Subject
from layerbench.harness.conformance.constrained import with_learnt_costs
from layerbench.layers import LayerUnavailableError, make_layer


@pytest.mark.parametrize("feature", TORCH_FEATURES)
@pytest.mark.parametrize(
    "name, turnover", [("mdfp", "smooth_l1"), ("kkt", "l1"), ("kkt@torch", "quadratic"), ("bpqp", "l1")]
)
def test_implicit_layers_have_pytorchs_features(name, turnover, feature):
    TORCH_FEATURES[feature](Subject(name, turnover, max_gradient_error=1e-5))


@pytest.mark.parametrize("feature", TORCH_FEATURES)
@pytest.mark.parametrize("interface", ["family", "cvxpy model", "solve_qp"])
def test_the_general_kkt_has_them_through_every_interface(interface, feature):
    TORCH_FEATURES[feature](Subject("kkt", max_gradient_error=1e-9, interface=interface))


def test_a_portfolio_takes_several_batch_axes():
    subject = Subject("mdfp", max_gradient_error=1e-9)
    case = subject.case(n=4, h=2, members=6)
    found = subject.run(case.map(lambda tensor: tensor.unflatten(0, (2, 1, 3))), subject.layer(case))
    subject.require_same([output.flatten(0, 2) for output in found], subject.run(case), "differs")


@pytest.mark.parametrize("turnover", ["smooth_l1", "l1"])
@pytest.mark.parametrize("factors", [0, 2])
@pytest.mark.parametrize("name", ["mdfp", "kkt@torch"])
def test_both_modes_agree_on_every_input(name, turnover, factors):
    case = with_learnt_costs(Subject(name, turnover).case(n=5, h=3, members=2, factors=factors, max_weight=0.4))
    layer, every = make_layer(name, case.spec), tuple(range(len(case.inputs)))
    forward, reverse = (
        mode(lambda *inputs: case.call(layer, inputs), every)(*case.inputs)
        for mode in (torch.func.jacfwd, torch.func.jacrev)
    )
    for key, a, b in zip(case.named, forward, reverse, strict=True):
        assert (a - b).norm() <= 1e-5 * b.norm() + 1e-9, key
    assert all(jacobian.abs().max() > 0 for jacobian in reverse)


def test_gradients_for_each_sample():
    subject = Subject("mdfp", "l1")
    case = subject.case(max_weight=0.4)
    layer = subject.layer(case)
    found = torch.vmap(torch.func.grad(lambda y, risk, held, v: (layer(y, risk, held) * v).sum()))(
        *case.inputs, case.cotangent
    )
    torch.testing.assert_close(found, subject.run(case)[1])


@pytest.mark.skipif(not shutil.which("g++"), reason="the default backend needs a C++ compiler")
def test_the_default_compiler_takes_float32_and_every_option():
    subject = Subject("mdfp", "l1")
    case = with_learnt_costs(subject.case(factors=2, max_weight=0.4)).map(torch.Tensor.float)
    subject.require_same(
        subject.run(case, torch.compile(subject.layer(case), fullgraph=True)), subject.run(case), "differs"
    )


def test_what_is_unsupported_says_so():
    case = Subject("mdfp").case(members=1)
    layer = make_layer("mdfp", case.spec)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.func.hessian(lambda y: layer(y, case.covariance, case.holdings).square().sum())(case.forecast)
    with pytest.raises(LayerUnavailableError, match=r"do not support torch\.jit\.trace"):
        torch.jit.trace(lambda y: layer(y, case.covariance, case.holdings), case.forecast)
    with pytest.raises(LayerUnavailableError, match=r"does not support this torch\.func transform"):
        torch.vmap(make_layer("lpgd", case.spec))(*case.inputs)
    with pytest.raises(ValueError, match="forecast must be real"):
        layer(case.forecast.cdouble(), case.covariance, case.holdings)


def test_a_forked_process_may_use_its_threads():
    case = Subject("mdfp").case(members=8)
    layer = make_layer("mdfp", case.spec)
    expected = layer(*case.inputs)

    def solve(_):
        torch.set_num_threads(2)
        return layer(*case.inputs)

    (found,) = torch.utils.data.DataLoader(
        [0], num_workers=1, collate_fn=solve, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(found, expected)


def test_the_kernels_find_a_cache_without_a_writable_install_or_home(tmp_path):
    """Root can write anywhere, so Numba's two usual places are made to fail. The kernel is a small stand-in."""
    program = """
import numba.core.caching as caching
def refuse(self): raise PermissionError
caching.InTreeCacheLocator.ensure_cache_path = caching.UserWideCacheLocator.ensure_cache_path = refuse
from layerbench.layers.runtime.cache import cached_cfunc
import kernel
print(cached_cfunc(kernel.share).cache_hits)
"""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "TMPDIR": str(tmp_path)
    }
    (tmp_path / "kernel.py").write_text("def share(address):\n    pass\n")
    hits = [
        subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, check=True
        ).stdout
        for _ in range(2)
    ]
    assert hits == [b"0\n", b"1\n"] and (tmp_path / f"layerbench-kernels-{os.getuid()}").stat().st_mode & 0o777 == 0o700
