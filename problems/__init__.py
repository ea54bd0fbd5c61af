"""What is solved: the spec, generators and market data."""

from .market.load import load_market_caps, load_returns
from .market.options import DataWarning
from .market.synthetic import synthetic_returns
from .parametric.sampled import CvxpyProblem
from .portfolio.factors import FactorCovariance
from .portfolio.spec import ProblemSpec
from .portfolio.windows import Windows, make_windows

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
