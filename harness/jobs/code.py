"""Which code a result depends on, and whether that code has changed since."""

import ast
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from importlib.machinery import ModuleSpec
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]
_OWN = "layerbench"
_OWN_FOLDERS = ("problems", "layers", "ipmo", "harness")
# They only start measurements or show them. Any other folder, even a new one, may change a result.
_CHANGES_NO_RESULT = ("harness/audit", "harness/report", "harness/studies")
_ABSENT = "absent"


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"|".join(contents)).hexdigest()[:12]


def _own_sources() -> Iterator[Path]:
    for folder in _OWN_FOLDERS:
        for file in sorted((_ROOT / folder).rglob("*.py")):
            if not any(file.is_relative_to(_ROOT / other) for other in _CHANGES_NO_RESULT):
                yield file


def locate(name: str) -> ModuleSpec | None:
    """Where an import would find a module now. None of it is run."""
    parent = name.rpartition(".")[0]
    path = None
    if parent:
        path = getattr(locate(parent), "submodule_search_locations", None)
        if not path:
            return None
    for finder in sys.meta_path:
        with suppress(Exception):  # a finder may expect the parent to be loaded
            spec = finder.find_spec(name, path and list(path))
            if spec:
                return spec
    return None


def _file(spec: ModuleSpec | None) -> Path | None:
    return Path(spec.origin) if spec and spec.origin and os.path.isfile(spec.origin) else None


@functools.lru_cache(maxsize=1)
def _distributions(installed_at: tuple[int, ...]) -> Mapping[str, list[str]]:
    return metadata.packages_distributions()


def _imports(name: str, file: Path) -> Iterator[str]:
    """The modules that a file's import statements may name, wherever in it they stand."""
    with suppress(SyntaxError, ValueError):
        package = name if file.stem == "__init__" else name.rpartition(".")[0]
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield base
                    yield from filter(locate, (f"{base}.{alias.name}" for alias in node.names))


class Code:
    """The code as it is at the start of a run.

    A library is known by its version, and any other module by its file. The packages of the `named` modules are the
    user's own, wherever they are installed.
    """

    def __init__(self) -> None:
        importlib.invalidate_caches()
        folders = [entry for entry in sys.path if entry.endswith("-packages") and os.path.isdir(entry)]
        self._installed_at = tuple(os.stat(folder).st_mtime_ns for folder in folders)
        self.stamp = functools.cache(self._stamp)
        self.version = functools.cache(self._version)
        self.own_files = functools.cache(self._own_files)

    def _version(self, package: str) -> str | None:
        """None if it is no library. One that pip built from a folder or a URL can change under one version."""
        spec = locate(package)
        place = spec and next(iter(spec.submodule_search_locations or ()), spec.origin)
        if not place or not Path(place).parent.name.endswith("-packages"):
            return None
        versions = []
        for name in sorted(set(_distributions(self._installed_at).get(package, ()))):
            found = metadata.distribution(name)
            files = (found.read_text("RECORD") or "").splitlines() if found.read_text("direct_url.json") else []
            hashed = [line.encode() for line in files if line.startswith(package) and "sha256" in line]
            versions.append(found.version + (f"+{_digest(*hashed)}" if hashed else ""))
        return " ".join(versions) or None

    def _stamp(self, key: str) -> str:
        """A key is `layerbench`, `module NAME` or `library NAME`."""
        kind, _, name = key.partition(" ")
        if kind == _OWN:
            return _digest(*(file.read_bytes() for file in _own_sources()))
        if kind == "library":
            return self.version(name) or _ABSENT
        spec = locate(name)
        if spec is None:
            return _ABSENT
        file = _file(spec)
        return _digest(file.read_bytes()) if file else "namespace"

    def _key(self, module: str, named: Iterable[str]) -> str | None:
        package = module.partition(".")[0]
        if package in sys.stdlib_module_names or package == _OWN or package.startswith("__"):
            return None
        is_own = any(package == name.partition(".")[0] for name in named)
        return f"library {package}" if not is_own and self.version(package) else f"module {module}"

    def _own_files(self, named: tuple[str, ...]) -> dict[str, Path | None]:
        """The keys of all that the named modules import, directly or through the user's other modules."""
        found: dict[str, Path | None] = {}
        waiting = list(named)
        while waiting:
            module = waiting.pop()
            key = self._key(module, named)
            if key is None or key in found:
                continue
            file = _file(locate(module)) if key.startswith("module") else None
            found[key] = file
            self.stamp(key)  # now, before the file can change
            if "." in module:
                waiting.append(module.rpartition(".")[0])
            if file is not None and file.suffix == ".py":
                waiting += _imports(module, file)
        return found

    def describe(self, named: tuple[str, ...], loaded: Iterable[str] = ()) -> dict[str, str]:
        """For a result that came from the `named` modules, in a process that also `loaded` others."""
        keys = {_OWN, *self.own_files(named), *filter(None, (self._key(module, named) for module in loaded))}
        return {key: self.stamp(key) for key in sorted(keys)}

    def changes(self, described: Mapping[str, str]) -> list[str]:
        return [key.rpartition(" ")[2] for key, stamp in described.items() if self.stamp(key) != stamp]


def loaded_modules() -> list[str]:
    """Those of this process that came from a file."""
    specs = [(name, getattr(module, "__dict__", {}).get("__spec__")) for name, module in list(sys.modules.items())]
    return [name for name, spec in specs if isinstance(spec, ModuleSpec) and spec.name == name and spec.has_location]
