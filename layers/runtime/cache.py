"""Compiles the entry point once, and keeps it on disk wherever that is possible."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import cfunc, types
from numba.core import config, event
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc


class _Announcement(event.Listener):
    said = False

    def on_start(self, event: event.Event) -> None:
        if not self.said:
            self.said = True
            print("layerbench: compiling the solver; this happens once", file=sys.stderr, flush=True)

    def on_end(self, event: event.Event) -> None:
        pass


def _private_folder() -> str:
    """For the cache of a read-only install with no home. It holds code, so nobody else may write to it."""
    folder = Path(tempfile.gettempdir(), f"layerbench-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    facts = folder.lstat()
    if not stat.S_ISDIR(facts.st_mode) or facts.st_uid != os.getuid() or facts.st_mode & 0o022:
        raise PermissionError(folder)
    return str(folder)


def digest_of(*sources: Path) -> int:
    """A number other than zero that changes with these files, or with the source in this folder.

    Numba's disk cache watches only the entry point's own file, but its key covers closure variables such as this.
    """
    files = sorted([*sources, *Path(__file__).parent.glob("*.py")])
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return int(digest.hexdigest()[:15], 16) | 1


def cached_cfunc(function: Callable[..., None], numbers: int = 0) -> CFunc:
    """A C function of one pointer, and then this many whole numbers."""
    signature = types.void(types.voidptr, *[types.int64] * numbers)
    options: Any = {"error_model": "numpy", "_nrt": False}

    def build(cache: bool) -> CFunc:
        with event.install_listener("numba:compile", _Announcement()):
            return cfunc(signature, cache=cache, **options)(function)

    with suppress(RuntimeError, OSError):  # Numba finds nowhere to keep it
        return build(cache=True)
    settings: Any = vars(config)
    chosen = settings["CACHE_DIR"]
    try:
        settings["CACHE_DIR"] = _private_folder()
        return build(cache=True)
    except (RuntimeError, OSError):
        return build(cache=False)
    finally:
        settings["CACHE_DIR"] = chosen


def kept_on_disk(name: str, make: Callable[[], bytes]) -> bytes:
    """Code that Numba does not cache itself. The name must change with its sources."""
    try:
        file = Path(FunctionCache(kept_on_disk).cache_path, name)
    except RuntimeError:  # Numba finds nowhere to keep it
        file = Path(_private_folder(), name)
    if file.exists():
        return file.read_bytes()
    with event.install_listener("numba:compile", _Announcement()):
        code = make()
    with suppress(OSError):
        partial = file.with_suffix(f".{os.getpid()}")  # another process may be making it too
        partial.write_bytes(code)
        partial.replace(file)
    return code
