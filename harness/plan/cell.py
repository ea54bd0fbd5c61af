"""A cell: one layer on one batch of problems."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from ...problems import ProblemSpec
from ...problems.portfolio.windows import FORECASTS, MAX_BATCH_ENTRIES, check_batch_size
from ...problems.qp import FAMILIES, Family, size_names
from ...problems.storage import stored_fields
from ...problems.validation import require_count, require_number
from ..jobs.environment import available_cores
from ..jobs.folder import digest

PORTFOLIO = "portfolio"
WARM_SUFFIX = "+warm"
TRAINED = "trained"
PORTFOLIO_FIELDS = (
    *("n_assets", "horizon", "turnover", "risk_aversion", "turnover_penalty", "smoothing"),
    *("min_weight", "max_weight", "budget", "factors", "learn_costs", "forecasts", "stress"),
)
_FIELDS_OF_FORMAT_1 = 16
_ORACLE_WORK = 1.2e9  # in horizon * n_assets**3, which is about 20 s


@dataclass(frozen=True)
class Cell:
    """`layer` is a name for `make_layer`; with `+warm` after it, it is given a warm start.

    `problem` is the portfolio, a family of QPs with its settings in `size`, or the name of a file. A `stress`
    cell runs the conformance checks instead of a timing, and ignores its size. An absent bound is None.
    """

    layer: str
    n_assets: int
    horizon: int
    turnover: str = "smooth_l1"
    device: str = "cpu"
    windows: int = 8
    epochs: int = 3
    tol: float = 1e-6
    threads: int = field(default_factory=available_cores)
    dtype: str = "float64"
    risk_aversion: float = 50.0
    turnover_penalty: float = 1e-3
    smoothing: float = 1e-6
    seed: int = 0
    checked: int | None = None
    stress: bool = False
    problem: str = PORTFOLIO
    size: str = ""
    min_weight: float | None = 0.0
    max_weight: float | None = None
    budget: float = 1.0
    factors: int = 0
    learn_costs: bool = False
    forecasts: str = "noisy"

    def __post_init__(self) -> None:
        require_count("epochs", self.epochs)
        require_count("threads", self.threads, most=1024)
        require_count("seed", self.seed, least=0, most=2**32)
        require_count("checked", 1 if self.checked is None else self.checked)
        require_number("tol", self.tol, positive=True)
        require_count("windows", self.windows)
        if not re.fullmatch(r"cpu|cuda(:\d+)?", self.device):
            raise ValueError(f"device must be cpu, cuda or cuda:N, got {self.device!r}")
        if self.dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be float32 or float64, got {self.dtype!r}")
        if self.forecasts not in (*FORECASTS, TRAINED):
            raise ValueError(f"forecasts must be one of {', '.join((*FORECASTS, TRAINED))}, got {self.forecasts!r}")
        if self.is_portfolio:
            check_batch_size(self.spec, self.windows, self.factors)
        elif self.problem in FAMILIES:
            structure = self.family.structure
            if self.windows * (len(structure.P) + len(structure.constraints)) > MAX_BATCH_ENTRIES:
                raise ValueError(
                    f"{self.windows:,} windows of {self.problem} {self.size} need over 8 GB; ask for fewer windows"
                )

    @classmethod
    def general(cls, layer: str, problem: str, sizes: Mapping[str, Any] | None = None, **others: Any) -> "Cell":
        """A cell of a family or a file. The fields that describe a portfolio are left empty."""
        sizes = {} if problem not in FAMILIES else vars(FAMILIES[problem](**sizes or {}))
        names = [name for name in sizes if name in size_names(problem) and sizes[name] is not None]
        return cls(layer, 0, 0, "", problem=problem, size=" ".join(f"{name}={sizes[name]}" for name in names), **others)

    @property
    def is_portfolio(self) -> bool:
        return self.problem == PORTFOLIO

    @cached_property
    def spec(self) -> ProblemSpec:
        bounds = (
            -math.inf if self.min_weight is None else self.min_weight,
            math.inf if self.max_weight is None else self.max_weight,
        )
        costs = (self.risk_aversion, self.turnover_penalty, self.turnover, self.smoothing)
        return ProblemSpec(self.n_assets, self.horizon, *costs, *bounds, self.budget)

    @property
    def family(self) -> Family:
        sizes = {name: json.loads(value) for name, value in (pair.split("=") for pair in self.size.split())}
        return FAMILIES[self.problem](**sizes, seed=self.seed)

    @property
    def layer_name(self) -> str:
        return self.layer.removesuffix(WARM_SUFFIX)

    @property
    def is_warm(self) -> bool:
        return self.layer.endswith(WARM_SUFFIX)

    @property
    def checked_windows(self) -> int:
        """How many of the windows, from the first, are compared with the oracle."""
        work = self.horizon * self.n_assets**3 if self.is_portfolio else 1
        return min(self.windows, self.checked or max(1, int(_ORACLE_WORK / work)))

    @property
    def miniature(self) -> "Cell":
        """The smallest cell that makes the layer load and compile what this one would."""
        shared: dict[str, Any] = {"device": self.device, "threads": self.threads, "dtype": self.dtype, "windows": 2}
        if not self.is_portfolio:
            return Cell.general(self.layer_name, "random-qp", {"variables": 10, "density": 0.2}, **shared)
        return Cell(self.layer_name, 3, 2, self.turnover, factors=min(self.factors, 1), **shared)

    @property
    def instances(self) -> "Cell":
        """The same for all cells that have the same inputs."""
        return replace(self, layer="", device="cpu", epochs=1, tol=1.0, threads=1)

    @property
    def settings(self) -> dict[str, Any]:
        return stored_fields(self, _FIELDS_OF_FORMAT_1)

    @property
    def key(self) -> str:
        """A file name that no other cell has."""
        layer, problem = (re.sub(r"[^A-Za-z0-9]+", "-", name)[:40] for name in (self.layer, self.problem))
        described = f"{self.turnover}_n{self.n_assets}_h{self.horizon}" if self.is_portfolio else problem
        return f"{layer}_{described}_{digest(self.settings)}"

    def __str__(self) -> str:
        if not self.is_portfolio:
            return f"{self.layer} {self.problem} {self.size}".strip()
        size = "stress" if self.stress else f"N={self.n_assets} H={self.horizon}"
        return f"{self.layer} {size} {self.turnover}"


LATER_DEFAULTS = {field.name: field.default for field in fields(Cell)[_FIELDS_OF_FORMAT_1:]}
"""What a record means by leaving out one of the fields that the first release did not have."""
