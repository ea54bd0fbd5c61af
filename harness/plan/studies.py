"""The studies: profiles that take each problem through growing sizes, from the smallest up."""

from collections.abc import Sequence

from .families import DEFAULT_PROBLEM
from .lineups import GENERAL
from .objects import Grid

_PAPER_HORIZONS = (10, 30, 50, 100, 150)
_PAPER_RISK_AVERSION = 1.0  # the paper gives none, and its mean-variance strategy fits this
# lpgd and Moreau are the strongest of the other peers that take cones.
_ON_PORTFOLIOS = ("mdfp", "mdfp-paper", "bpqp", "cvxpylayers", "cvxpylayers+defaults", "lpgd", "moreau")
_PAPER_WINDOWS = 250
_GPU_HORIZONS = (10, 50, 150)
_GPU_BATCHES = (1, 32, 1024, 16_384)
_GPU_PEERS_FOR_CONES = ("moreau", "cvxpylayers-moreau")  # with Moreau's CUDA build
_GPU_PEERS = ("qpth", "qpax", "ffolayer", *_GPU_PEERS_FOR_CONES)
_EVERY_LAYER = (*GENERAL, "moreau+defaults")  # which is often the fastest peer
_STRONGEST = ("kkt", "bpqp", "piqp", "moreau", "moreau+defaults", "cvxpylayers", "cvxpylayers+defaults")
_BPQP_VARIABLES = (10, 20, 50, 100, 200, 500)
_BATCHES = (1, 4, 16, 64, 256, 1024)
_MID_SIZES = [  # a family, the size that grows, and its values
    ("denoise", "side", (8, 16, 24, 32, 48)),
    ("dispatch", "horizon", (12, 24, 48, 96, 168)),
    ("matching", "points", (10, 15, 25, 35, 50)),
    ("logistic", "samples", (50, 100, 200, 500, 1000)),
    ("robust-fit", "samples", (100, 200, 500, 1000, 2000)),
    ("risk-cap", "n_assets", (50, 100, 200, 500, 1000)),
    ("max-cut", "order", (5, 10, 15, 20, 30)),
    ("transport", "points", (5, 10, 20, 30, 40)),
]


def _series(problem: str, layers: Sequence[str], **axes: Sequence[object]) -> Grid:
    """Only passes are timed, so that a slow layer runs twice and not three times."""
    return {"problem": [problem], **axes, "epochs": [0], "layer": layers}


def _portfolio(
    assets: int, windows: int, layers: Sequence[str] = _ON_PORTFOLIOS, horizons: Sequence[int] = _PAPER_HORIZONS
) -> Grid:
    sizes = {"n_assets": [assets], "horizon": horizons, "risk_aversion": [_PAPER_RISK_AVERSION]}
    return {"problem": [DEFAULT_PROBLEM], **sizes, "windows": [windows], "epochs": [1], "layer": layers}


def _on_a_gpu(grid: Grid) -> Grid:
    return {**grid, "device": ["cuda"], "checked": [4], "epochs": [1]}


def _published(problem: str, variables: Sequence[int], batch: int, layers: Sequence[str] = _EVERY_LAYER) -> Grid:
    return _series(problem, layers, variables=variables, windows=[batch], checked=[2])


# The paper's batch wherever a pass over it takes under about 20 s on two cores. mdfp is in every batch, to be paired.
EPOCHS = [
    _portfolio(7, _PAPER_WINDOWS, horizons=[10]),
    _portfolio(7, _PAPER_WINDOWS, [name for name in _ON_PORTFOLIOS if name != "cvxpylayers"]),
    _portfolio(7, 4, ("mdfp", "cvxpylayers"), _PAPER_HORIZONS[1:]),
    _portfolio(100, _PAPER_WINDOWS, ("mdfp", "mdfp-paper", "bpqp"), [10]),
    _portfolio(100, _PAPER_WINDOWS, ["mdfp"]),
    _portfolio(100, 2, horizons=(10, 30)),
    _portfolio(100, 2, [name for name in _ON_PORTFOLIOS if name != "cvxpylayers"], [50]),
    _portfolio(100, 2, [name for name in _ON_PORTFOLIOS if name not in ("cvxpylayers", "moreau")], (100, 150)),
]
GPU = [
    _on_a_gpu(grid)
    for grid in (
        _portfolio(7, _PAPER_WINDOWS, ("mdfp", "bpqp", "cvxpylayers+defaults"), _GPU_HORIZONS),
        _portfolio(100, _PAPER_WINDOWS, ["mdfp"], _GPU_HORIZONS),
        _portfolio(100, 4, ("mdfp", "bpqp"), _GPU_HORIZONS),
        {**_portfolio(7, _PAPER_WINDOWS, ("mdfp", "qpth", "qpax"), (10, 50)), "turnover": ["quadratic"]},
        _series("random-qp", ("kkt", "kkt@cuda", *_GPU_PEERS), variables=[10], windows=_GPU_BATCHES),
        _series("socp", ("kkt", "kkt@cuda", *_GPU_PEERS_FOR_CONES), windows=_GPU_BATCHES),
    )
]
STUDIES: dict[str, list[Grid]] = {
    "horizons": [_portfolio(7, windows=8), _portfolio(100, windows=2)],
    "optnet": [_published("optnet-qp", (10, 25, 50, 100, 250, 500), batch=128)],
    "cvxpylayers": [
        _published("optnet-qp", (8, 16, 32, 64, 128), batch=128),
        _published("cvxpylayers-sparse", (64, 128, 256, 512, 1024), batch=32),
    ],
    "bpqp": [
        _published(problem, _BPQP_VARIABLES, batch=1, layers=(*_EVERY_LAYER, "bpqp+defaults", "cvxpylayers+defaults"))
        for problem in ("bpqp-qp", "bpqp-lp", "bpqp-socp")
    ],
    "scqpth": [_published("scqpth-qp", (10, 25, 50, 100, 250, 500, 1000), batch=32)],
    "dqp": [
        _published("dqp-dense", (10, 50, 100, 220, 450, 1000), batch=1),
        _published("dqp-sparse", (100, 220, 450, 1000, 2100, 4600, 10_000), batch=1),
        _published("dqp-simplex", (20, 100, 450, 1000, 4600, 10_000, 100_000), batch=1),
    ],
    "mid-sized": [
        _series(problem, _STRONGEST, **{axis: sizes}, windows=[16], checked=[2]) for problem, axis, sizes in _MID_SIZES
    ],
    "batches": [
        _series("random-qp", _EVERY_LAYER, variables=[10], windows=_BATCHES, checked=[4]),
        _series("socp", _EVERY_LAYER, windows=_BATCHES, checked=[4]),
        _series("dispatch", _STRONGEST, horizon=[24], windows=_BATCHES, checked=[2]),
    ],
}
