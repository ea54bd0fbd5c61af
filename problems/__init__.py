"""What is solved: the spec, generators and market data."""

from .files.load import load_market_caps, load_returns
from .files.options import DataWarning
from .spec import ProblemSpec
from .synthetic import synthetic_returns
from .windows import Windows, make_windows

__all__ = [
    "DataWarning",
    "ProblemSpec",
    "Windows",
    "load_market_caps",
    "load_returns",
    "make_windows",
    "synthetic_returns",
]
