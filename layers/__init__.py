"""Ways to solve and differentiate a problem. Each name loads on first use, so the core needs no PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

from .saved import offer_old_names

if TYPE_CHECKING:
    from .functional import solve_qp
    from .general.kkt_solver import KktSolver
    from .interface.base import SolveInfo
    from .interface.errors import ConvergenceError, LayerUnavailableError
    from .interface.portfolio_layer import Layer
    from .interface.qp_layer import QPLayer
    from .portfolio.chain import solve_chain
    from .registry import layer_names, make_layer

__all__ = [
    "ConvergenceError",
    "KktSolver",
    "Layer",
    "LayerUnavailableError",
    "QPLayer",
    "SolveInfo",
    "layer_names",
    "make_layer",
    "solve_chain",
    "solve_qp",
]
_HOMES = {
    "ConvergenceError": "interface.errors",
    "KktSolver": "general.kkt_solver",
    "Layer": "interface.portfolio_layer",
    "LayerUnavailableError": "interface.errors",
    "QPLayer": "interface.qp_layer",
    "SolveInfo": "interface.base",
    "layer_names": "registry",
    "make_layer": "registry",
    "solve_chain": "portfolio.chain",
    "solve_qp": "functional",
}
offer_old_names()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
