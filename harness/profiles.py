"""Named sets of cells. A profile is a list of grids; a grid gives each field of a cell its values."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..ipmo.config import paper_grid
from ..layers.registry import AS_WRITTEN
from ..problems.dataset import Dataset
from ..problems.parametric.sampled import Sampled
from .cell import RUN_FIELDS, Cell
from .plan.families import DEFAULT_PROBLEM
from .plan.lineups import EVERY, FIVE, GENERAL, PEERS_AS_THEY_COME
from .plan.objects import Grid
from .plan.portfolio import TRAINED
from .plan.source import ProblemSource
from .plan.studies import EPOCHS, GPU, STUDIES

BOTH = ("smooth_l1", "quadratic")
_FIVE_AND_DEFAULTS = (*FIVE, "bpqp+defaults", "cvxpylayers+defaults")
_SHARED_SOLVER = ("mdfp@conic", "mdfp-paper@structured", "bpqp@structured")
_STRONGEST = ("mdfp", "kkt", "bpqp", "moreau")
_STRONGEST_QP = (*_STRONGEST, "proxsuite", "dqp", "bpqp@osqp", "osqp", "bpqp+defaults", "moreau+defaults")
_PAPER_HORIZONS = (10, 30, 50, 100, 150)
_TARGET_SIZES = ((7, 50, 250), (100, 10, 32), (100, 150, 4))
_CHOICES: list[tuple[str, int, dict[str, Any]]] = [  # a family, its batch and its sizes
    *(("random-qp", batch, {"variables": n}) for n, batch in ((4, 256), (10, 128), (50, 64), (100, 32))),
    ("random-qp", 4, {"variables": 500, "density": 0.01}),
    *((name, 64, {}) for name in "mpc projection socp sudoku transport correlation risk-budget trading".split()),
]


def _grid(layers: Sequence[str], n: int, horizons: Sequence[int], windows: int, **others: Sequence[Any]) -> Grid:
    sizes = {"n_assets": [n], "horizon": horizons}
    return {"problem": [DEFAULT_PROBLEM], **sizes, "windows": [windows], **others, "layer": layers}


def _family(problem: str, **sizes: Any) -> Grid:
    return {
        "problem": [problem],
        **{name: [size] for name, size in sizes.items()},
        "layer": GENERAL + PEERS_AS_THEY_COME,
    }


PROFILES: dict[str, list[Grid]] = {
    "quick": [_grid(_FIVE_AND_DEFAULTS, 7, (10, 50), 8), _grid(_FIVE_AND_DEFAULTS, 100, (2, 5), 2)],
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
    "general": [
        _family("random-qp", variables=50),
        _family("random-qp", variables=500, density=0.01, windows=4),
        _family("projection", variables=100),
        _family("mpc", horizon=10),
    ],
    "choose": [
        _family(problem, windows=windows, checked=8, **sizes)
        for problem, batch, sizes in _CHOICES
        for windows in (batch, 1)
    ],
    "constrained": [
        *(
            _grid(
                ("mdfp", "bpqp", "bpqp@osqp", "bpqp@clarabel", "moreau", "dqp"),
                n,
                [50],
                b,
                turnover=["l1"],
                max_weight=[cap],
                threads=[2],
            )
            for n, b, cap in ((7, 64, 0.3), (100, 2, 0.05))
        ),
        *(
            _grid(("mdfp", "bpqp", "moreau"), n, [10], b, threads=[2], **options)
            for n, b, options in (
                (100, 4, {"max_weight": [0.05], "learn_costs": [True]}),
                (100, 4, {"turnover": ["l1"], "min_weight": [-0.05], "max_weight": [0.05], "budget": [0.0]}),
                (100, 4, {"turnover": ["quadratic"], "min_weight": [None]}),
                (100, 4, {"turnover": ["l1"], "max_weight": [0.05], "factors": [10]}),
            )
        ),
    ],
    "regimes": [
        _grid(
            ("mdfp", "bpqp"),
            100,
            (50, 150),
            2,
            threads=[2],
            risk_aversion=(1.0, 50.0),
            forecasts=("noisy", "weak", "persistent", TRAINED),
            turnover_penalty=paper_grid("daily")["turnover_penalty"],
        )
    ],
    "epochs": EPOCHS,
    "gpu": GPU,
    **STUDIES,
}


def asv_cell(layer: str, n_assets: int, horizon: int, turnover: str, device: str) -> Cell:
    """Makes the cell behind an asv benchmark of a portfolio.

    Args:
        layer, device: As in a `Cell`.
        n_assets, horizon, turnover: As in a ProblemSpec.

    Returns:
        The cell.

    Raises:
        ValueError: A setting is out of range.

    Example:
        >>> asv_cell("mdfp", 7, 10, "quadratic", "cpu").windows
        32
    """
    windows = 32 if n_assets < 100 else 4
    return Cell.of(layer, n_assets=n_assets, horizon=horizon, turnover=turnover, device=device, windows=windows)


def asv_case(layer: str, case: str, device: str) -> Cell:
    """Makes the cell behind an asv benchmark that names its problem.

    Args:
        layer, device: As in a `Cell`.
        case: One of the suite's cases, or a family at its default size.

    Returns:
        The cell.

    Example:
        >>> asv_case("kkt", "small-qps", "cpu").windows
        128
    """
    factored = {"turnover": "quadratic", "min_weight": -0.01, "factors": 10, "learn_costs": True}
    cases: dict[str, Any] = {
        "l1-capped-7": {"n_assets": 7, "horizon": 50, "turnover": "l1", "windows": 32, "max_weight": 0.3},
        "l1-capped-100": {"n_assets": 100, "horizon": 10, "turnover": "l1", "windows": 4, "max_weight": 0.05},
        "factors-300": {"n_assets": 300, "horizon": 5, "windows": 4, **factored},
        "small-qps": {"problem": "random-qp", "variables": 10, "windows": 128, "checked": 8},
    }
    return Cell.of(layer, **cases.get(case, {"problem": case}), device=device)


def _settings_of(problem: str) -> list[str]:
    return [*RUN_FIELDS, *ProblemSource.named(problem).sizes]


def _grids_of(problem: str, grids: list[Grid], dataset: Dataset) -> list[Grid]:
    """The profile's grids for a problem, or the default profile's, or a plain one."""
    for offered in (grids, PROFILES["quick"]):
        own = [grid for grid in offered if problem in grid["problem"]]
        if own:
            return own
    defaults = {name: [value] for name, value in dataset.defaults.items()}
    layers = [*GENERAL, *PEERS_AS_THEY_COME]
    if isinstance(dataset.content, Sampled) and dataset.content.origin is not None:
        layers.insert(0, AS_WRITTEN)
    return [{"problem": [problem], **defaults, "layer": layers}]


def _cells(grid: Grid, given: Grid) -> Iterator[Cell]:
    axes = {**grid, **given}
    layers = list(axes.pop("layer"))
    uses_a_gpu = any(device != "cpu" for device in axes.get("device", ()))
    if uses_a_gpu and "layer" not in given and "mdfp" in layers:
        # Our structured layers solve on the host unless told otherwise; a GPU run shows both ways.
        layers += [f"{name}@torch" for name in layers if name in ("mdfp", "kkt")]
    axes["layer"] = layers  # innermost, so that one oracle solve serves every layer
    for values in itertools.product(*axes.values()):
        yield Cell.of(**dict(zip(axes, values, strict=True)))


def expand(profile: str, overrides: Grid, files: Sequence[Dataset] = ()) -> list[Cell]:
    """The profile's cells, with each overridden setting taking the given values wherever it applies."""
    if profile not in PROFILES:
        raise ValueError(f"profile must be one of {', '.join(PROFILES)}, got {profile!r}")
    return expand_grids(PROFILES[profile], overrides, files)


def expand_grids(offered: list[Grid], overrides: Grid, files: Sequence[Dataset] = ()) -> list[Cell]:
    problems = overrides.get("problem") or list(dict.fromkeys(grid["problem"][0] for grid in offered))
    for name in overrides:
        if not any(name in _settings_of(problem) for problem in problems):
            raise ValueError(f"{name} is not a setting of {', '.join(problems[:4])}")
    datasets = {file.name: file for file in files}
    cells = []
    for problem in problems:
        given = {name: values for name, values in overrides.items() if name in _settings_of(problem)}
        given.pop("problem", None)
        grids = _grids_of(problem, offered, datasets.get(problem, Dataset(problem)))
        if "n_assets" in grids[0]:
            grids = _grids_for(grids, given.pop("n_assets", None))
        for grid in grids:
            cells += _cells(grid, given)
    return list(dict.fromkeys(cells))


def _grids_for(grids: list[Grid], assets: Sequence[int] | None) -> list[Grid]:
    """For each number of assets asked for, the grids that were made for the nearest number."""
    if assets is None:
        return grids
    chosen = []
    for n in assets:
        nearest = min((grid["n_assets"][0] for grid in grids), key=lambda own, n=n: abs(own - n) / (own + abs(n)))
        chosen += [{**grid, "n_assets": [n]} for grid in grids if grid["n_assets"][0] == nearest]
    return chosen
