"""Families that are written in cvxpy, one module each."""

from ..family import Family
from .correlation import NearestCorrelation
from .denoise import Denoise
from .dispatch import Dispatch
from .logistic import Logistic
from .matching import Matching
from .max_cut import MaxCut
from .risk_budget import RiskBudget
from .risk_cap import RiskCap
from .robust_fit import RobustFit
from .shortest_path import ShortestPath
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
    "denoise": Denoise,
    "dispatch": Dispatch,
    "matching": Matching,
    "logistic": Logistic,
    "robust-fit": RobustFit,
    "risk-cap": RiskCap,
    "max-cut": MaxCut,
    "shortest-path": ShortestPath,
}
