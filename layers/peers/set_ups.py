"""Each peer's documented set-ups. The first is the one that its plain name builds, and `NAME@SET-UP` builds any.

A run tries the others where the first is not right, in this order, so the likeliest and the cheapest come early.
An audit takes its fixes from the same lists.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

STANDARD = "standard"
_TIGHT = 1e-1
_TIGHTER = 1e-2
_TIGHTEST = 1e-3
_RESCALING = 1e3


class SetUp(NamedTuple):
    options: Mapping[str, Any] = MappingProxyType({})
    """Keywords of the peer's class."""
    tightening: float = 1.0
    """What `tol` is multiplied by."""


_DEFAULTS = {"defaults": SetUp({"defaults": True})}
_COMMON = {
    STANDARD: SetUp(),
    "tight": SetUp(tightening=_TIGHTEST),
    "small-objective": SetUp({"objective_scale": 1 / _RESCALING}, _TIGHTEST),
}
_LARGE_OBJECTIVE = SetUp({"objective_scale": _RESCALING})
_CLARABEL_AND_LSMR = {"solver": "clarabel", "mode": "lsmr"}

SET_UPS: dict[str, dict[str, SetUp]] = {
    "bpqp": {
        STANDARD: SetUp(),
        "tight": SetUp(tightening=_TIGHTEST),
        "clarabel": SetUp({"solver": "clarabel"}),
        "osqp": SetUp({"solver": "osqp"}),
    },
    "cvxpylayers": {
        "scs-lsqr": SetUp(),
        "moreau": SetUp({"solver": "moreau"}, _TIGHTEST),
        "clarabel-lsmr": SetUp(_CLARABEL_AND_LSMR, _TIGHTER),
        "small-clarabel-lsmr": SetUp(_CLARABEL_AND_LSMR | {"objective_scale": 0.25}, _TIGHTER),
        "clarabel-lsqr": SetUp({"solver": "clarabel"}, _TIGHTER),
        "tight-scs-lsqr": SetUp(tightening=_TIGHTEST),
        "tight-scs-lsmr": SetUp({"mode": "lsmr"}, _TIGHTEST),
        "tight-scs-dense": SetUp({"mode": "dense"}, _TIGHTEST),
        **_DEFAULTS,
    },
    "cvxpylayers-moreau": _COMMON | {"large-objective": _LARGE_OBJECTIVE} | _DEFAULTS,
    "moreau": {
        STANDARD: SetUp(),
        "tight": SetUp({"solver": "ipm"}, _TIGHTEST),
        "small-objective": SetUp({"solver": "ipm", "objective_scale": 1 / _RESCALING}, _TIGHTEST),
        "active_set": SetUp({"solver": "active_set"}),
        **_DEFAULTS,
    },
    "lpgd": {
        STANDARD: SetUp(),
        "tight": SetUp({"step": 1e-5}, _TIGHT),
        "short-step": SetUp({"step": 1e-6}, _TIGHT),
        "long-step": SetUp({"step": 1e-4}, _TIGHT),
        **_DEFAULTS,
    },
    "dqp": _COMMON | {"piqp": SetUp({"solver": "piqp"})} | _DEFAULTS,
    "osqp": {STANDARD: SetUp(), "tight": SetUp(tightening=_TIGHTEST), "large-objective": _LARGE_OBJECTIVE} | _DEFAULTS,
    "piqp": {
        STANDARD: SetUp(),
        "small-regularisation": SetUp({"settings": {"reg_lower_limit": 1e-13}}),
        "refined": SetUp({"settings": {"iterative_refinement_always_enabled": True}}),
        **_COMMON,
        **_DEFAULTS,
    },
    "qpth": _COMMON | {"tight": SetUp({"patient": True})} | _DEFAULTS,
    **dict.fromkeys(("proxsuite", "qpax", "pounce", "diffapqp", "ffolayer", "cvxpygen"), _COMMON | _DEFAULTS),
}


def name_in_set_up(layer: str, set_up: str | None) -> str:
    """The name that builds the layer in that set-up. A plain name already builds the first."""
    first = next(iter(SET_UPS.get(layer, ())), None)
    if not set_up or set_up == first:
        return layer
    return f"{layer}@{set_up}"
