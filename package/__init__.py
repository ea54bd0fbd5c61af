"""Benchmarks for differentiable optimization layers. Importing this loads nothing heavy."""

__version__ = "0.2.0"
