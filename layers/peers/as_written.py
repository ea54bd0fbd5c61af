"""The layer that a script built for its own problem, with the script's own settings or with tighter ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ...problems.parametric.sampled import Library, Origin, Sampled
from ...problems.specs import Spec
from ..functional import solve_qp
from ..interface.base import BaseLayer
from ..interface.errors import LayerUnavailableError
from ..registry import make_layer
from .cvxpylayers_layer import CVXPYLAYERS, DIFFCP, interface_of, solver_args
from .qpth_layer import QPTH, qpth_settings
from .set_ups import SET_UPS, SetUp

BROADCAST = "broadcast"
"""Under this key, the call settings of a QP list its shared parts that had a batch axis of one."""
INTERFACE = "interface"
"""Under this key, those of a CvxpyLayer name what solved for it. Without the key, that was diffcp."""
_USUAL_TOL = 1e-6
_NOT_A_SETTING = {"objective_scale", "defaults"}


class Fix(NamedTuple):
    """One of a peer's set-ups, as a script would write it."""

    settings: dict[str, Any]
    """A CvxpyLayer's whole `solver_args`, or keywords for QPFunction."""
    interface: str = ""
    """A CvxpyLayer's `solver`."""


def _as_fix(library: Library, set_up: SetUp) -> Fix:
    tol = float(f"{_USUAL_TOL * set_up.tightening:g}")  # so that it prints without rounding noise
    if library is Library.QPTH:
        return Fix(qpth_settings(tol, **set_up.options))
    return Fix(solver_args(tol, **set_up.options), interface_of(set_up.options.get("solver", "scs")))


def fixes_for(library: Library) -> dict[str, Fix]:
    """By name: the library's set-ups that need no change to the model, after the first, which aims at speed."""
    set_ups = list(SET_UPS.get(library, {}).items())[1:]
    return {name: _as_fix(library, set_up) for name, set_up in set_ups if _NOT_A_SETTING.isdisjoint(set_up.options)}


def _with_its_interface(origin: Origin) -> Origin:
    """Our release of cvxpylayers may have another default than the script's had."""
    if origin.library != Library.CVXPYLAYERS:
        return origin
    call_settings = dict(origin.call_settings)
    interface = call_settings.pop(INTERFACE, DIFFCP)
    settings = origin.settings | {"solver": origin.settings.get("solver") or interface}
    return origin._replace(settings=settings, call_settings=call_settings)


def _fixed(origin: Origin, name: str) -> Origin:
    library = Library(origin.library)
    fix = fixes_for(library).get(name)
    if fix is None:
        raise LayerUnavailableError(f"{library} has no tighter settings named {name!r}")
    if library is Library.QPTH:
        return origin._replace(settings=origin.settings | fix.settings)
    settings = origin.settings | {"solver": fix.interface, "solver_args": fix.settings}
    return origin._replace(settings=settings, call_settings={})


def _qp_function(origin: Origin) -> Callable[..., Tensor]:
    settings = dict(origin.settings)
    if origin.library == Library.SOLVE_QP:
        return partial(solve_qp, **settings)
    qp = QPTH.load()
    if "solver" in settings:
        settings["solver"] = qp.QPSolvers[settings["solver"]]
    return qp.QPFunction(**settings)


class AsWritten(BaseLayer):
    """It gets the inputs untouched, and `tol` is not passed on. `solver` names one of `fixes_for`."""

    is_general = True

    def __init__(self, spec: Spec, tol: float = 1e-6, solver: str | None = None) -> None:
        super().__init__(spec, tol)
        if not isinstance(spec, Sampled) or spec.origin is None:
            raise LayerUnavailableError("only a problem that `layerbench audit` stored has a layer as written")
        self.origin = origin = _with_its_interface(spec.origin) if solver is None else _fixed(spec.origin, solver)
        self.shapes = {parameter.name: parameter.shape for parameter in spec.form.parameters}
        if origin.fault:
            raise LayerUnavailableError(origin.fault)
        if self._takes_parts:
            self.layer: Callable[..., Any] = _qp_function(origin)
        elif origin.library == Library.MAKE_LAYER:
            self.layer = make_layer(spec=spec, **origin.settings)
        elif spec.statement is None:
            raise LayerUnavailableError("its cvxpy model could not be stored, so the script's layer cannot be rebuilt")
        else:
            self.layer = CVXPYLAYERS.load().CvxpyLayer(*spec.statement.arguments, **origin.settings)

    @property
    def _takes_parts(self) -> bool:
        return self.origin.library in (Library.QPTH, Library.SOLVE_QP)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if not self._takes_parts:
            return self.layer(*inputs, **self.origin.call_settings)
        given = dict(zip(self.shapes, inputs, strict=True))
        for name in self.origin.call_settings.get(BROADCAST, ()):
            given[name] = given[name].reshape(-1, *self.shapes[name])
        absent = inputs[0].new_empty(0)
        return (self.layer(*(given.get(name, absent) for name in ("Q", "p", "G", "h", "A", "b"))),)
