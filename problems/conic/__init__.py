"""Families that are written in cvxpy, one module each."""

from ..family import Family
from .correlation import NearestCorrelation
from .risk_budget import RiskBudget
from .socp import Socp
from .sudoku import Sudoku
from .trading import Trading
from .transport import Transport

FAMILIES: dict[str, type[Family]] = {
    "socp": Socp,
    "sudoku": Sudoku,
    "transport": Transport,
    "correlation": NearestCorrelation,
    "risk-budget": RiskBudget,
    "trading": Trading,
}
