"""Benchmarks for differentiable optimization layers. Importing this loads nothing heavy."""

from collections.abc import Callable
from importlib import import_module

__version__ = "0.4.0"
__all__ = ["__version__", "asv_suite", "benchmark"]  # pyright: ignore[reportUnsupportedDunderAll]
_HOMES = {"benchmark": "cli.api", "asv_suite": "harness.asv_suite"}


def __getattr__(name: str) -> Callable:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
