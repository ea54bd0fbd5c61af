"""Benchmarks for differentiable optimization layers. Importing this loads nothing heavy."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"
__all__ = ["__version__", "benchmark"]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name == "benchmark":
        return import_module(f"{__name__}.cli.api").benchmark
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
