"""What is solved: the spec, generators and market data."""

from typing import TYPE_CHECKING

from .market.load import load_market_caps, load_returns
from .market.options import DataWarning
from .market.synthetic import synthetic_returns
from .portfolio.factors import FactorCovariance
from .portfolio.spec import ProblemSpec
from .portfolio.windows import Windows, make_windows

if TYPE_CHECKING:
    from .parametric.cvxpy_problem import CvxpyProblem

__all__ = [
    "CvxpyProblem",
    "DataWarning",
    "FactorCovariance",
    "ProblemSpec",
    "Windows",
    "load_market_caps",
    "load_returns",
    "make_windows",
    "synthetic_returns",
]


def __getattr__(name: str) -> type:
    if name != "CvxpyProblem":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .parametric.cvxpy_problem import CvxpyProblem  # it loads PyTorch, which a data file need not wait for

    return CvxpyProblem
