"""The rate of the two kinds of Newton system on one thread, as a share of PyTorch's matrix product. Usage: PRICES"""

import sys
import timeit

import torch

from layerbench.harness.measure.workload import Workload
from layerbench.harness.plan.cell import Cell
from layerbench.problems import load_returns

N, H = 100, 150

if __name__ == "__main__":
    torch.set_num_threads(1)
    matrix = torch.randn(1000, 1000, dtype=torch.float64)
    peak = 2e9 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=20))
    print(f"matrix product: {peak / 1e9:.0f} GFLOP/s")
    for layer in ("mdfp", "kkt"):
        cell = Cell(layer, N, H, windows=4, risk_aversion=1.0, turnover_penalty=0.01, forecasts="weak")
        work = Workload(cell, load_returns(sys.argv[1]))
        weights = work.forward()
        seconds = min(timeit.repeat(lambda w=work, z=weights: w.backward(z, retain_graph=True), number=1, repeat=20))
        # Only the leading term counts: a step's product with the covariance, or a stage's symmetric inverse.
        steps, held = work.layer.backward_info.iterations, (weights > 0).sum(-1)
        rate = float((steps * 2 * H * N**2).sum() if layer == "mdfp" else (held**3).sum()) / seconds
        print(f"{layer}'s backward pass: {1e3 * seconds:.0f} ms, {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%}")
