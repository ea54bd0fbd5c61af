"""The specification of a multi-period portfolio problem."""

from dataclasses import dataclass

from ..validation import require_count, require_number

TURNOVER_MODELS = ("smooth_l1", "quadratic")
MAX_ASSETS = 5_000
MAX_HORIZON = 100_000
MAX_BLOCK_ENTRIES = 10**9  # horizon * n_assets**2: 8 GB of factors if every asset is held


@dataclass(frozen=True)
class ProblemSpec:
    """Minimise, over z_1..z_H on the simplex, with z_0 the holdings and d_k = z_k - z_(k-1):

        sum_k  risk_aversion/2 * z_k' V_k z_k  -  y_k' z_k  +  turnover_penalty * c(d_k)

    `smooth_l1` has c(d) = sum_i sqrt(d_i^2 + smoothing); `quadratic` has c(d) = sum_i d_i^2.
    """

    n_assets: int
    horizon: int
    risk_aversion: float = 50.0
    turnover_penalty: float = 1e-3
    turnover: str = "smooth_l1"
    smoothing: float = 1e-6

    def __post_init__(self) -> None:
        if self.turnover not in TURNOVER_MODELS:
            raise ValueError(f"turnover must be {' or '.join(TURNOVER_MODELS)}, got {self.turnover!r}")
        checked = {
            "n_assets": require_count("n_assets", self.n_assets, most=MAX_ASSETS),
            "horizon": require_count("horizon", self.horizon, most=MAX_HORIZON),
            "risk_aversion": require_number("risk_aversion", self.risk_aversion),
            "turnover_penalty": require_number("turnover_penalty", self.turnover_penalty),
            "smoothing": require_number("smoothing", self.smoothing, positive=self.turnover == "smooth_l1"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.horizon * self.n_assets**2 > MAX_BLOCK_ENTRIES:
            raise ValueError(
                f"horizon * n_assets**2 may be at most {MAX_BLOCK_ENTRIES:,}, "
                f"got horizon={self.horizon} and n_assets={self.n_assets}"
            )

    @property
    def is_quadratic(self) -> bool:
        """Whether the problem is a QP. Without a penalty, either turnover model is one."""
        return self.turnover == "quadratic" or self.turnover_penalty == 0
