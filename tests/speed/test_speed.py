"""Forward plus backward under pytest-benchmark. Run with `pytest tests/speed --benchmark-only`."""

import pytest

from layerbench.harness.cell import Cell
from layerbench.harness.workload import Workload, cell_reference

CELLS = [
    Cell(layer, n_assets, horizon, turnover, windows=windows)
    for n_assets, horizon, windows in [(7, 10, 16), (7, 50, 8), (100, 10, 2)]
    for turnover in ("smooth_l1", "quadratic")
    for layer in ("mdfp", "kkt", "bpqp")
]


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: str(cell).replace(" ", "-"))
@pytest.mark.benchmark(max_time=0.5, min_rounds=5)
def test_forward_and_backward(benchmark, cell):
    workload = Workload(cell)

    def both_passes():
        weights = workload.forward()
        return weights, workload.backward(weights)

    both_passes()  # compiles
    benchmark.group = f"N={cell.n_assets} H={cell.horizon} {cell.turnover}, {cell.windows} windows"
    errors = workload.errors(cell_reference(cell), *benchmark(both_passes))
    benchmark.extra_info.update(errors)
    assert errors["weight_error"] < 1e-4
    assert errors["gradient_error"] < (1e-3 if cell.layer == "bpqp" else 1e-5)
