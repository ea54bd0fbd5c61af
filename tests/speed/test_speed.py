"""Run with `pytest tests/speed --benchmark-only`, and add `--layerbench-base main` for the gate."""

import pytest

pytestmark = pytest.mark.benchmark(max_time=0.5, min_rounds=3)
# diffcp's LSQR takes no tolerance and errs by 3e-4 at N=7, so its limit leaves room for another machine's rounding.
GRADIENT_ERRORS = {"mdfp": 1e-5, "bpqp": 1e-3, "cvxpylayers": 3e-3}


@pytest.mark.parametrize("layer", GRADIENT_ERRORS)
@pytest.mark.parametrize("n_assets, horizon, windows", [(7, 10, 8), (100, 2, 2)])
def test_portfolio(time_layer, layer, n_assets, horizon, windows):
    sizes = {"n_assets": n_assets, "horizon": horizon, "windows": windows}
    time_layer(layer, "portfolio", **sizes, max_gradient_error=GRADIENT_ERRORS[layer])


def test_small_qps(time_layer):
    time_layer("kkt", "random-qp", variables=10, windows=128, checked=8, max_gradient_error=1e-6)


@pytest.mark.cuda
@pytest.mark.parametrize("layer", ["mdfp", "mdfp@torch"])
def test_portfolio_on_a_gpu(time_layer, layer):
    time_layer(
        layer, "portfolio", n_assets=7, horizon=10, windows=250, checked=8, device="cuda", max_gradient_error=1e-5
    )


@pytest.mark.cuda
def test_small_qps_on_a_gpu(time_layer):
    time_layer("kkt", "random-qp", variables=10, windows=1024, checked=8, device="cuda", max_gradient_error=1e-6)
