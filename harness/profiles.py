"""Named sets of cells. A profile is a list of grids; a grid gives each field of a cell its values."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from .cell import Cell

Grid = Mapping[str, Sequence[Any]]

FIVE = ("mdfp", "kkt", "mdfp-paper", "bpqp", "cvxpylayers")
EVERY = (*FIVE, "cvxpylayers-lsmr", "cvxpylayers-dense", "moreau", "proxsuite", "dqp")
BOTH = ("smooth_l1", "quadratic")
_SHARED_SOLVER = ("mdfp@conic", "mdfp-paper@structured", "bpqp@structured")
_STRONGEST = ("mdfp", "kkt", "bpqp", "moreau")
_STRONGEST_QP = (*_STRONGEST, "proxsuite", "dqp")
_PAPER_HORIZONS = (10, 30, 50, 100, 150)
_TARGET_SIZES = ((7, 50, 250), (100, 10, 32), (100, 150, 4))


def _grid(layers: Sequence[str], n: int, horizons: Sequence[int], windows: int, **others: Sequence[Any]) -> Grid:
    return {"n_assets": [n], "horizon": horizons, "windows": [windows], **others, "layer": layers}


PROFILES: dict[str, list[Grid]] = {
    "quick": [_grid(FIVE, 7, (10, 50), 8), _grid(FIVE, 100, (2, 5), 2)],
    "paper": [
        _grid(FIVE + _SHARED_SOLVER, 7, _PAPER_HORIZONS, 16),
        _grid(FIVE + _SHARED_SOLVER, 100, _PAPER_HORIZONS, 2),
    ],
    "tolerance": [_grid((*FIVE, "cvxpylayers-dense", "moreau"), 7, [10], 16, tol=(1e-2, 1e-4, 1e-6, 1e-8))],
    "speed": [
        *(_grid(_STRONGEST, n, [h], b, turnover=["smooth_l1"], threads=[2]) for n, h, b in _TARGET_SIZES),
        *(_grid(_STRONGEST_QP, n, [h], b, turnover=["quadratic"], threads=[2]) for n, h, b in _TARGET_SIZES),
    ],
    "scaling": [
        _grid(["mdfp"], 100, (150, 1500), 8, turnover=BOTH, threads=[2], checked=[1]),
        _grid(["mdfp"], 1000, [20], 2, threads=[2]),
        _grid(["mdfp"], 100, [150], 250, threads=[2], checked=[2]),
        *(_grid(["mdfp"], n, [h], b, turnover=BOTH, threads=(1, 2)) for n, h, b in _TARGET_SIZES),
        _grid(["bpqp"], 7, [50], 250, turnover=BOTH, threads=[1]),
        *(
            _grid(("mdfp", "mdfp+warm"), n, [h], b, turnover=BOTH, threads=[2], epochs=[200])
            for n, h, b in _TARGET_SIZES
        ),
    ],
    "dense": [
        _grid(("mdfp", "bpqp", "moreau"), n, [h], b, threads=[2], **dense)
        for n, h, b in ((7, 50, 64), (100, 10, 8), (100, 50, 2))
        for dense in ({"turnover_penalty": [0.01]}, {"risk_aversion": [1000.0]})
    ],
    "stress": [_grid(EVERY, 1, [1], 1, turnover=BOTH, stress=[True])],
}


def asv_cell(layer: str, n_assets: int, horizon: int, turnover: str, device: str) -> Cell:
    """The cell behind one combination of the asv benchmarks' parameters."""
    return Cell(layer, n_assets, horizon, turnover, device, windows=32 if n_assets < 100 else 4)


def expand(profile: str, overrides: Grid) -> list[Cell]:
    """The profile's cells, with each overridden field taking the given values instead."""
    if profile not in PROFILES:
        raise ValueError(f"profile must be one of {', '.join(PROFILES)}, got {profile!r}")
    cells: dict[Cell, None] = {}
    for grid in _grids_for(PROFILES[profile], overrides.get("n_assets")):
        fields = {**grid, **{name: values for name, values in overrides.items() if name != "n_assets"}}
        fields["layer"] = fields.pop("layer")  # innermost, so that one oracle solve serves every layer
        cells |= dict.fromkeys(
            Cell(**dict(zip(fields, values, strict=True))) for values in itertools.product(*fields.values())
        )
    return list(cells)


def _grids_for(grids: list[Grid], assets: Sequence[int] | None) -> list[Grid]:
    """For each number of assets asked for, the grids that were made for the nearest number."""
    if assets is None:
        return grids
    chosen = []
    for n in assets:
        nearest = min((grid["n_assets"][0] for grid in grids), key=lambda own, n=n: abs(own - n) / (own + abs(n)))
        chosen += [{**grid, "n_assets": [n]} for grid in grids if grid["n_assets"][0] == nearest]
    return chosen
