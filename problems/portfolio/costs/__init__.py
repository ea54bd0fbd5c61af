"""Turnover costs, one module each."""

from .cost import Cost
from .l1 import L1
from .quadratic import Quadratic
from .smooth_l1 import SmoothL1

COSTS: dict[str, type[Cost]] = {
    "smooth_l1": SmoothL1,
    "quadratic": Quadratic,
    "l1": L1,
}

__all__ = ["COSTS", "Cost"]
