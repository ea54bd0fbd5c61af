"""What a layer raises, besides ValueError for bad input."""

import importlib
from typing import Any


class LayerUnavailableError(RuntimeError):
    """The layer cannot run here or on this problem. The message says why."""


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance."""


def import_backend(module: str, extra: str | None = None) -> Any:
    """Import a backend on first use, so that a missing one costs nothing until it is asked for."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        target = f'".[{extra}]"' if extra else "."
        raise LayerUnavailableError(
            f"cannot import {module} ({error}); run `pip install {target}` in the layerbench checkout"
        ) from error
