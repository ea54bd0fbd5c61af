"""What Numba lacks: SIMD vectors, raw pointers, threads and a disk cache. Nothing here knows of optimisation."""

from importlib import import_module
from typing import TYPE_CHECKING

from ..interface.errors import LayerUnavailableError

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
LANES = 8
"""The doubles in a SIMD vector."""
_ON_PRIVATE_PARTS = ("simd", "pointers", "record_types", "unrolled", "cache", "portable")


def _in_brief(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error)[:300]}"


def load_kernels(module: str) -> "CFunc":
    """Only this package uses private parts of Numba, so a version that has moved them fails before any kernel does."""
    try:
        for name in _ON_PRIVATE_PARTS:
            import_module(f"{__name__}.{name}")
    except Exception as error:  # a broken install can raise anything
        raise LayerUnavailableError(
            f"our kernels do not load with this Numba ({_in_brief(error)}); install the version in layerbench's "
            "constraints.txt, or for a portfolio use solver='torch'"
        ) from error
    try:
        return import_module(module).run_job
    except Exception as error:  # a failure to compile has many types
        raise RuntimeError(f"our kernel {module} does not compile ({_in_brief(error)}); please report it") from error
