"""Ways to solve and differentiate the problem, behind one interface."""

from ..compat.classes import keep_as_subclass
from .base import SolveInfo
from .chain import solve_chain
from .errors import ConvergenceError, LayerUnavailableError
from .functional import solve_qp
from .portfolio_layer import Layer
from .qp_layer import QPLayer
from .registry import layer_names, make_layer

keep_as_subclass(QPLayer, Layer)

__all__ = [
    "ConvergenceError",
    "Layer",
    "LayerUnavailableError",
    "QPLayer",
    "SolveInfo",
    "layer_names",
    "make_layer",
    "solve_chain",
    "solve_qp",
]
