"""The specification of a multi-period portfolio problem."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..validation import require_count, require_number
from .costs import COSTS, Cost
from .region import Region

MAX_ASSETS = 5_000
MAX_HORIZON = 100_000
MAX_BLOCK_ENTRIES = 10**9  # horizon * n_assets**2: 8 GB of factors if every asset is held

PerAsset = Any  # a number, or a sequence of N numbers, which is kept as a tuple


def _per_asset(name: str, value: PerAsset, n: int) -> float | tuple[float, ...]:
    if getattr(value, "requires_grad", False):
        raise ValueError(f"{name} in a spec takes no gradient; a layer's call takes risk_aversion and turnover_penalty")
    try:
        numbers = np.asarray(value.tolist() if hasattr(value, "tolist") else value)
    except ValueError:
        numbers = np.asarray("ragged")
    if numbers.dtype.kind not in "iuf" or numbers.shape not in ((), (n,)) or np.isnan(numbers).any():
        got = f"shape {numbers.shape}" if numbers.shape not in ((), (n,)) else repr(value)
        raise ValueError(f"{name} must be a number, or one for each of the {n} assets, got {got}")
    return tuple(numbers.astype(float).tolist()) if numbers.ndim else float(numbers)


@dataclass(frozen=True)
class ProblemSpec:
    """A multi-period portfolio. With z_0 the holdings and d_k = z_k - z_(k-1), minimise over z_1..z_H

        sum_k  risk_aversion/2 * z_k' V_k z_k  -  y_k' z_k  +  sum_i turnover_penalty_i * c(d_ki)

    subject to min_weight <= z_k <= max_weight and sum(z_k) = budget.

    Args:
        n_assets, horizon: N and H.
        risk_aversion, budget: Numbers.
        turnover_penalty, min_weight, max_weight: Each is a number, or N of them.
        turnover: c(d) is sqrt(d^2 + smoothing) for "smooth_l1", d^2 for "quadratic", and |d| for "l1".
        smoothing: It must be positive for "smooth_l1".

    Raises:
        ValueError: A setting is out of range, or no portfolio meets the bounds.

    Example:
        >>> ProblemSpec(7, 10, turnover="l1", max_weight=0.3).is_quadratic
        True
    """

    n_assets: int
    horizon: int
    risk_aversion: float = 50.0
    turnover_penalty: PerAsset = 1e-3
    turnover: str = "smooth_l1"
    smoothing: float = 1e-6
    min_weight: PerAsset = 0.0
    max_weight: PerAsset = math.inf
    budget: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.turnover, str) or self.turnover not in COSTS:
            raise ValueError(f"turnover must be one of {', '.join(COSTS)}, got {self.turnover!r}")
        n = require_count("n_assets", self.n_assets, most=MAX_ASSETS)
        checked = {
            "n_assets": n,
            "horizon": require_count("horizon", self.horizon, most=MAX_HORIZON),
            "risk_aversion": require_number("risk_aversion", self.risk_aversion),
            "smoothing": require_number("smoothing", self.smoothing, positive=COSTS[self.turnover].is_smoothed),
            "budget": require_number("budget", self.budget, signed=True),
        }
        checked |= {
            name: _per_asset(name, getattr(self, name), n) for name in ("turnover_penalty", "min_weight", "max_weight")
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for extreme in (self.penalties.min(), self.penalties.max()):
            require_number("turnover_penalty", float(extreme))
        if self.horizon * self.n_assets**2 > MAX_BLOCK_ENTRIES:
            raise ValueError(
                f"horizon * n_assets**2 may be at most {MAX_BLOCK_ENTRIES:,}, "
                f"got horizon={self.horizon} and n_assets={self.n_assets}"
            )
        _ = self.region  # raises if no portfolio meets the bounds

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), astuple(self)

    @cached_property
    def penalties(self) -> np.ndarray:
        return np.full(self.n_assets, self.turnover_penalty, float)

    @cached_property
    def region(self) -> Region:
        lower = np.full(self.n_assets, self.min_weight, float)
        upper = np.full(self.n_assets, self.max_weight, float)
        return Region.checked(lower, upper, self.budget)

    @cached_property
    def free_assets(self) -> np.ndarray:
        """Those with no bound on either side."""
        return np.flatnonzero(np.isinf(self.region.lower) & np.isinf(self.region.upper))

    @cached_property
    def cost(self) -> Cost:
        """Without a penalty every cost is the same, so it is the simplest."""
        return COSTS[self.turnover if self.penalties.any() else "quadratic"](self.smoothing)

    @cached_property
    def penalised(self) -> "ProblemSpec":
        """A spec whose cost is the named one, for a penalty that comes with the call."""
        return self if self.penalties.any() else replace(self, turnover_penalty=1.0)

    @property
    def is_quadratic(self) -> bool:
        """Whether the problem is a QP. Without a penalty, every turnover model is one."""
        return not self.cost.conic_form.second_order

    @cached_property
    def extensions(self) -> tuple[str, ...]:
        """What it has beyond the paper's problem: the simplex, and one penalty on a smooth cost."""
        region = self.region
        found = {
            "bounds other than min_weight=0": np.any(self.min_weight) or np.isfinite(self.max_weight).any(),
            "a budget other than 1": region.budget != 1,
            "a penalty for each asset": isinstance(self.turnover_penalty, tuple),
            f"turnover={self.turnover!r}": self.cost.has_kink,
        }
        return tuple(name for name, present in found.items() if present)
