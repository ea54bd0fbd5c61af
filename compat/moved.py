"""Finds the modules that have moved under their released names, for programs and for pickled layers."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    **{
        f"layers.general.{name}": f"layers.outside.{name}"
        for name in ("pool", "clarabel_solver", "osqp_solver", "piqp_solver")
    },
    "layers.base": "layers.interface.base",
    "layers.compiled": "layers.portfolio.compiled",
    "layers.compiled.batch": "layers.portfolio.compiled.batch",
    "layers.compiled.engine": "layers.portfolio.compiled.engine",
    "layers.errors": "layers.interface.errors",
    "layers.implicit": "layers.portfolio.implicit",
    "layers.solvers": "layers.portfolio.solvers",
    "layers.tensor": "layers.portfolio.tensor",
    "layers.tensor.adjoint": "layers.portfolio.tensor.adjoint",
    "layers.tensor.forward": "layers.portfolio.tensor.forward",
    "layers.tensor.neumann": "layers.portfolio.tensor.neumann",
    "problems.general": "problems.problem",
}
_PREFIX = "layerbench."


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in _MOVED:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever stands in `sys.modules` when this returns."""
        home = _MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = import_module(_PREFIX + home)


def install() -> None:
    sys.meta_path.insert(0, _Importer())
