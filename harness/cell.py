"""A cell: one layer on one batch of problems."""

import re
from dataclasses import asdict, dataclass, field

from ..problems import ProblemSpec
from ..problems.portfolio.windows import check_batch_size
from ..problems.validation import require_count, require_number
from .environment import available_cores
from .jobs.folder import digest

WARM_SUFFIX = "+warm"
_ORACLE_WORK = 1.2e9  # in horizon * n_assets**3, which is about 20 s


@dataclass(frozen=True)
class Cell:
    """`layer` is a name for `make_layer`; with `+warm` after it, it is given a warm start.

    A `stress` cell runs the conformance checks instead of a timing, and ignores its size.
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

    def __post_init__(self) -> None:
        check_batch_size(self.spec, self.windows)
        require_count("epochs", self.epochs)
        require_count("threads", self.threads, most=1024)
        require_count("seed", self.seed, least=0, most=2**32)
        require_count("checked", 1 if self.checked is None else self.checked)
        require_number("tol", self.tol, positive=True)
        if not re.fullmatch(r"cpu|cuda(:\d+)?", self.device):
            raise ValueError(f"device must be cpu, cuda or cuda:N, got {self.device!r}")
        if self.dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be float32 or float64, got {self.dtype!r}")

    @property
    def spec(self) -> ProblemSpec:
        return ProblemSpec(
            self.n_assets,
            self.horizon,
            self.risk_aversion,
            self.turnover_penalty,
            self.turnover,
            self.smoothing,
        )

    @property
    def layer_name(self) -> str:
        return self.layer.removesuffix(WARM_SUFFIX)

    @property
    def is_warm(self) -> bool:
        return self.layer.endswith(WARM_SUFFIX)

    @property
    def checked_windows(self) -> int:
        """How many of the windows, from the first, are compared with the oracle."""
        affordable = max(1, int(_ORACLE_WORK / (self.horizon * self.n_assets**3)))
        return min(self.windows, self.checked or affordable)

    @property
    def key(self) -> str:
        """A file name that no other cell has."""
        layer = re.sub(r"[^A-Za-z0-9]+", "-", self.layer)[:40]
        return f"{layer}_{self.turnover}_n{self.n_assets}_h{self.horizon}_{digest(asdict(self))}"

    def __str__(self) -> str:
        size = "stress" if self.stress else f"N={self.n_assets} H={self.horizon}"
        return f"{self.layer} {size} {self.turnover}"
