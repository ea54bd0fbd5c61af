"""Layers by name: the built-in ones, installed plug-ins, and `module:Class`."""

import inspect
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from typing import Any

from torch import nn

from ..problems import ProblemSpec
from ..problems.validation import require_count, require_number
from .errors import LayerUnavailableError
from .general import bpqp
from .implicit import ImplicitLayer
from .peers.cvxpylayers_layer import CvxpyLayersLayer
from .peers.dqp_layer import DqpLayer
from .peers.moreau_layer import MoreauLayer
from .peers.proxsuite_layer import ProxSuiteLayer
from .solvers import structured_adjoint
from .tensor import neumann

ENTRY_POINT_GROUP = "layerbench.layers"
Factory = Callable[..., nn.Module]


def _structured(direct: bool, spec: ProblemSpec, tol: float, solver: str = "structured") -> nn.Module:
    adjoint = partial(structured_adjoint, direct=direct, force_torch=solver == "torch")
    return ImplicitLayer(spec, tol, solver=solver, adjoint=adjoint, strict=True, on_device=True)


def _mdfp_paper(
    spec: ProblemSpec,
    tol: float,
    solver: str = "conic",
    max_terms: int = 1000,
    step_size: float | None = None,
) -> nn.Module:
    step_size = None if step_size is None else require_number("step_size", step_size, positive=True)
    adjoint = partial(neumann.solve, max_terms=require_count("max_terms", max_terms), step_size=step_size)
    return ImplicitLayer(spec, tol, solver=solver, adjoint=adjoint, strict=False, on_device=True)


def _bpqp(spec: ProblemSpec, tol: float, solver: str | None = None) -> nn.Module:
    solver = solver or ("osqp" if spec.turnover == "quadratic" else "conic")
    return ImplicitLayer(spec, tol, solver=solver, adjoint=bpqp.solve, strict=False, on_device=False)


_BUILT_IN: dict[str, tuple[Factory, str]] = {
    "mdfp": (partial(_structured, False), "structured solver; fixed point by conjugate gradients"),
    "kkt": (partial(_structured, True), "structured solver; direct KKT solve on the support"),
    "mdfp-paper": (_mdfp_paper, "conic solver; the paper's Neumann series"),
    "bpqp": (_bpqp, "OSQP or conic solver; BPQP's backward QP (a reimplementation)"),
    "cvxpylayers": (CvxpyLayersLayer, "CvxpyLayer as it comes: SCS and LSQR"),
    "cvxpylayers-lsmr": (
        partial(CvxpyLayersLayer, solver="clarabel", mode="lsmr"),
        "CvxpyLayer with Clarabel and a tight LSMR",
    ),
    "cvxpylayers-dense": (
        partial(CvxpyLayersLayer, solver="clarabel", mode="dense"),
        "CvxpyLayer with Clarabel and a dense solve",
    ),
    "moreau": (MoreauLayer, "Moreau, through moreau.torch"),
    "proxsuite": (ProxSuiteLayer, "ProxSuite's QPLayer (dense)"),
    "dqp": (DqpLayer, "dQP in sparse mode"),
}


def layer_names() -> dict[str, str]:
    """Every built-in and installed layer, with a line about it."""
    built_in = {name: description for name, (_, description) in _BUILT_IN.items()}
    plug_ins = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return built_in | {entry.name: f"plug-in {entry.value}" for entry in plug_ins if entry.name not in built_in}


def import_object(path: str) -> Any:
    """The object named `module:attribute`."""
    module, _, attribute = path.partition(":")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error


def find_factory(name: str) -> Factory:
    """What builds the layer of this name; any `@solver` is ignored."""
    name = name.partition("@")[0]
    if name in _BUILT_IN:
        return _BUILT_IN[name][0]
    if ":" in name:
        return import_object(name)
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise LayerUnavailableError(f"the plug-in {entry.value} does not load: {error}") from error
    raise ValueError(f"unknown layer {name!r}; choose from {', '.join(layer_names())}, or give module:Class")


def make_layer(name: str, spec: ProblemSpec, tol: float = 1e-6, **options: Any) -> nn.Module:
    """The layer of this name for a spec. `name@solver` is short for `solver=`.

    Raises LayerUnavailableError if it cannot run on this machine or this spec.
    """
    if not isinstance(spec, ProblemSpec):
        raise ValueError(f"spec must be a ProblemSpec, got {type(spec).__name__}")
    factory = find_factory(name)
    if "@" in name:
        options = {"solver": name.partition("@")[2], **options}
    try:
        inspect.signature(factory).bind(spec, tol=tol, **options)
    except TypeError as error:
        raise ValueError(f"cannot build layer {name!r} from (spec, tol={tol}, **{options}): {error}") from error
    return factory(spec, tol=tol, **options)
