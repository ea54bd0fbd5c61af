"""The memory that `kkt` takes to build a layer and do both passes, at two sizes and two batches."""

import multiprocessing

import psutil
import torch

from layerbench.harness.cell import Cell
from layerbench.harness.jobs.environment import peak_rss_mb
from layerbench.layers import make_layer

SIZES = [  # the second has about ten times the variables, or the entries of a matrix
    ("denoise", "side", 48, 152),
    ("dispatch", "horizon", 168, 1680),
    ("matching", "points", 50, 158),
    ("logistic", "samples", 1000, 10_000),
    ("robust-fit", "samples", 2000, 20_000),
    ("risk-cap", "n_assets", 1000, 10_000),
    ("max-cut", "order", 30, 95),
    ("transport", "points", 40, 126),
]


def both_passes(problem: str, sizes: dict[str, int], members: int) -> str:
    family = Cell.of("kkt", problem, **sizes).family
    inputs = [torch.tensor(values, requires_grad=True) for values in family.batch(members).values()]
    layer = make_layer("kkt", family)
    layer(*inputs)[0].square().sum().backward()
    return layer.info.solver


def measure(problem: str, sizes: dict[str, int], members: int) -> str:
    torch.set_num_threads(2)
    before = psutil.Process().memory_info().rss / 2**20
    solver = both_passes(problem, sizes, members)
    return f"{peak_rss_mb() - before:.0f} MB ({solver})"


if __name__ == "__main__":
    torch.set_num_threads(1)  # OpenMP's threads would not survive a fork
    for name in ("socp", "correlation", "transport"):  # so that cvxpy and both targets are loaded
        both_passes(name, {}, 1)
        both_passes(name, {}, 16)
    for problem, axis, small, large in SIZES:
        found = []
        for size, members in ((small, 16), (small, 160), (large, 16)):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                found.append(pool.apply(measure, (problem, {axis: size}, members)))
        print(f"{problem}: batch 16 {found[0]}, batch 160 {found[1]}, ten times the size {found[2]}", flush=True)
