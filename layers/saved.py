"""Opens the layers that releases up to 0.3.0 pickled, as `torch.save` does.

Such a pickle holds all that was inside a layer, under the names of that time. The arguments that built the layer are
found in it, and the layer is built again.
"""

import inspect
import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = "layerbench"
_UNUSED = ""  # a part that is only unpickled to be thrown away
_ENGINE = "layers.portfolio.compiled.engine"
_TENSOR = "layers.portfolio.tensor"
# For each module that has gone, the names that pickles have in it, and the modules that hold those now.
_GONE: dict[str, dict[str, str]] = {
    "layers.base": {"SolveInfo": "layers.interface.base"},
    "layers.compiled": {},
    "layers.compiled.engine": {"adjoint": _ENGINE, "solve": _UNUSED},
    "layers.general.bpqp": {"solve": "layers.peers.bpqp_portfolio"},
    "layers.general.clarabel_solver": {"Clarabel": _UNUSED, "solve": _UNUSED},
    "layers.general.mosek_solver": {"Mosek": "layers.outside.mosek_solver", "solve": _UNUSED},
    "layers.general.osqp_solver": {"Osqp": _UNUSED, "solve": _UNUSED},
    "layers.general.piqp_solver": {"Piqp": _UNUSED},
    "layers.general.pool": {"Pool": "layers.outside.pool"},
    "layers.implicit": {"ImplicitLayer": "layers.portfolio.implicit"},
    "layers.solvers": {
        "ThroughStandardForm": _UNUSED,
        "solve_structured": _UNUSED,
        "structured_adjoint": "layers.saved",
    },
    "layers.tensor": {},
    "layers.tensor.adjoint": {"solve": f"{_TENSOR}.adjoint"},
    "layers.tensor.forward": {"solve": _UNUSED},
    "layers.tensor.neumann": {"solve": f"{_TENSOR}.neumann"},
    "problems.general": {"Outline": "problems.problem"},
    "problems.spec": {"ProblemSpec": "problems.portfolio.spec"},
}


class _Unused:
    pass


def structured_adjoint(*arguments: Any, direct: bool, force_torch: bool) -> Any:
    """The first release had one for both engines."""
    if force_torch:
        return import_module(f"{_PACKAGE}.{_TENSOR}.adjoint").solve(*arguments, direct=direct)
    return import_module(f"{_PACKAGE}.{_ENGINE}").adjoint(*arguments, direct=direct)


def _find(homes: Mapping[str, str], name: str) -> object:
    if name not in homes:
        raise AttributeError(name)
    return _Unused if homes[name] == _UNUSED else getattr(import_module(f"{_PACKAGE}.{homes[name]}"), name)


def offer_old_names() -> None:
    """`pickle` looks for a module in `sys.modules` once it has imported that module's package."""
    for name, homes in _GONE.items():
        module = ModuleType(f"{_PACKAGE}.{name}")
        vars(module).update(__path__=[], __getattr__=partial(_find, homes))
        sys.modules[module.__name__] = module


def arguments_in(state: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Those of one of our own classes, from the attributes of a layer of that class."""
    known = dict(state) | getattr(state.get("adjoint"), "keywords", {})
    pool = state.get("pool") or state.get("_named")
    if pool is not None:
        known["solver"] = pool.name
    if "solver_name" in state:
        known["solver"] = state["solver_name"]
    return {name: known[name] for name in inspect.signature(kind).parameters if name in known}
