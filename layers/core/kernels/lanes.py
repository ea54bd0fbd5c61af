"""All that differs between the targets. A vector from here has one number for each member of a group."""

from collections.abc import Callable

from numba.core.ccallback import CFunc

from ...runtime import simd
from ...runtime.cache import cached_cfunc
from . import TARGET

LANES = TARGET.lanes
load, store, get, put, splat, first_lanes = simd.access(LANES, TARGET.pitch)


def exported(function: Callable[..., None], numbers: int = 0) -> CFunc:
    """An entry point of one pointer, and then this many whole numbers."""
    function.__qualname__ += f".{TARGET.package}"  # each target gets its own files in the cache
    return cached_cfunc(function, numbers)
