"""What is solved: the spec, generators and market data."""

from .spec import ProblemSpec
from .synthetic import synthetic_returns
from .windows import Windows, make_windows

__all__ = ["ProblemSpec", "Windows", "make_windows", "synthetic_returns"]
