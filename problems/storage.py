"""Versioned files, written so that a crash or a full disk leaves the old content or the new, never a part."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

PARTIAL_SUFFIX = ".partial"


class Format(NamedTuple):
    """A kind of file. Each upgrade takes the content of one version to the next, starting from version 1."""

    name: str
    upgrades: tuple[Callable[[dict[str, Any]], dict[str, Any]], ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.upgrades)


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")):
        return "'" + value
    return value


def write_csv(path: Path, table: pd.DataFrame, digits: int = 6) -> None:
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            safe.isetitem(position, table.iloc[:, position].map(_as_text).to_numpy(object))
    write_atomically(path, safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n"))


def _stamped(kind: Format, content: dict[str, Any]) -> str:
    return json.dumps({"format": kind.name, "format_version": kind.version, **content}, indent=1) + "\n"


def _unstamped(path: Path, kind: Format, content: object) -> dict[str, Any]:
    if not isinstance(content, dict) or content.pop("format", None) != kind.name:
        raise ValueError(f"{path} is not a {kind.name} file")
    version = content.pop("format_version", None)
    if type(version) is not int or not 1 <= version <= kind.version:
        raise ValueError(f"{path} has format version {version}; this layerbench reads up to {kind.version}: upgrade it")
    try:
        for upgrade in kind.upgrades[version - 1 :]:
            content = upgrade(content)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); delete it to have it made again") from error
    return content


def write_json(path: Path, kind: Format, content: dict[str, Any]) -> None:
    write_atomically(path, _stamped(kind, content))


def read_json(path: Path, kind: Format) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}); delete it to have it made again") from error
    return _unstamped(path, kind, content)


def write_arrays(path: Path, kind: Format, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.array(_stamped(kind, header)), **arrays)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path, kind: Format) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of `write_arrays`. Pickles are refused, so loading runs no code."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header")))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged or not a {kind.name} file; delete it to have it made again") from error
    return _unstamped(path, kind, header), arrays


def changed_settings(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The names on which they differ. A setting added later is stored only where set, so it orphans no older file."""
    return [name for name in stored | wanted if stored.get(name) != json.loads(json.dumps(wanted.get(name)))]


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:10]
