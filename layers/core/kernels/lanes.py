"""All that differs between the targets. A vector from here has one number for each member of a group."""

from collections.abc import Callable

from numba.core.ccallback import CFunc

from ...runtime import pointers, portable, simd
from ...runtime.cache import cached_cfunc
from . import TARGET

LANES = TARGET.lanes
load, store, get, put, splat, first_lanes = simd.access(LANES, TARGET.pitch)
call_address = portable.call_linked if TARGET.is_device else pointers.call_address


def exported(function: Callable[..., None], numbers: int = 0) -> CFunc | portable.Portable:
    """An entry point of one pointer, and then this many whole numbers."""
    if TARGET.is_device:
        return portable.Portable(function, numbers)
    function.__qualname__ += f".{TARGET.package}"  # each target gets its own files in the cache
    return cached_cfunc(function, numbers)
