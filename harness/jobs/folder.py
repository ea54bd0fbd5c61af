"""An output folder that belongs to one run: locked while it runs, and resumed only with the same settings."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...problems.storage import PARTIAL_SUFFIX, Format, changed_settings, digest, read_json, write_json

Narrowing = Callable[[dict[str, Any]], dict[str, Any]]
MANIFEST = "run.json"
_FORMAT = Format("layerbench-run")
_OUTPUTS = ("summary.csv", "metrics.csv", "grid.csv", "curves.csv", "report.html", "paired.csv", "planted.csv")


def folder_kind(folder: Path) -> str | None:
    """The command that made a folder, or None if layerbench did not."""
    return read_json(folder / MANIFEST, _FORMAT)["command"] if (folder / MANIFEST).is_file() else None


def read_settings(folder: Path) -> dict[str, Any]:
    return read_json(folder / MANIFEST, _FORMAT)["settings"]


def _check_or_start(folder: Path, command: str, settings: dict[str, Any], narrowed: Narrowing | None) -> None:
    kind = folder_kind(folder)
    if kind is None:
        if any((folder / name).exists() for name in _OUTPUTS):
            raise ValueError(
                f"{folder} holds results but no {MANIFEST}, and they would be overwritten; choose another --out"
            )
        write_json(folder / MANIFEST, _FORMAT, {"command": command, "settings": settings})
        return
    if kind != command:
        raise ValueError(f"{folder} belongs to `layerbench {kind}`; choose another --out")
    stored = read_settings(folder)
    changed = changed_settings(stored, settings)
    if changed and narrowed is not None and not changed_settings(stored, narrowed(stored)):
        write_json(folder / MANIFEST, _FORMAT, {"command": command, "settings": settings})
    elif changed:
        raise ValueError(
            f"{folder} was started with other settings or data ({', '.join(changed)}); "
            "repeat that command to resume it, or choose another --out"
        )


@contextmanager
def claim(folder: Path, command: str, settings: dict[str, Any], narrowed: Narrowing | None = None) -> Iterator[None]:
    """Hold the folder. The system drops the lock when the process dies, so none is ever stale.

    A run may grow: the folder is also accepted if it was started with `narrowed(its settings)`.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out must name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another run is using {folder}; wait for it, or choose another --out") from None
        _check_or_start(folder, command, settings, narrowed)
        for pattern in (f".*{PARTIAL_SUFFIX}", f"*/.*{PARTIAL_SUFFIX}"):
            for leftover in folder.glob(pattern):
                leftover.unlink()
        yield


def varying_settings(items: list[dict[str, Any]]) -> dict[str, Any]:
    """Each field's distinct values, to name what differs on a resume, and a digest of the combinations."""
    names = dict.fromkeys(name for item in items for name in item)
    fields = {name: list(dict.fromkeys(item.get(name) for item in items)) for name in names}
    return fields | {"combinations": digest(items)}
