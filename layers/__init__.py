"""Ways to solve and differentiate the problem, behind one interface."""

from .base import Layer, SolveInfo
from .chain import solve_chain
from .errors import ConvergenceError, LayerUnavailableError
from .qp_layer import QPLayer
from .registry import layer_names, make_layer

__all__ = [
    "ConvergenceError",
    "Layer",
    "LayerUnavailableError",
    "QPLayer",
    "SolveInfo",
    "layer_names",
    "make_layer",
    "solve_chain",
]
