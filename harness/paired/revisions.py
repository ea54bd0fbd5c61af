"""Builds a git revision into a folder of its own. The working tree and the environment are left alone."""

import importlib.util
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

WORKING_TREE = "."


def _git(*arguments: str) -> bytes:
    try:
        return subprocess.run(["git", *arguments], capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        raise ValueError(error.stderr.decode(errors="replace").strip() or "git knows no such commit") from None


def resolve(revision: str) -> str:
    """The full hash of a commit of the repository that holds the working folder."""
    try:
        return _git("rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}").decode().strip()
    except ValueError as error:
        raise ValueError(f"{revision!r} is neither a layer nor a git revision: {error}") from None


def _install(tree: Path, target: Path, revision: str) -> None:
    """Without its dependencies. The build tools at hand are tried first, since fetching them needs a network."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(target), str(tree)]
    output = ""
    for options in (["--no-build-isolation"], []) if importlib.util.find_spec("setuptools") else ([],):
        if (finished := subprocess.run([*command, *options], capture_output=True, text=True)).returncode == 0:
            return
        output = finished.stderr
    raise ValueError(f"pip cannot build {revision}: {' '.join(output.split())[-300:]}")


def import_path(revision: str) -> list[str] | None:
    """A `sys.path` on which the revision's code comes first; None for the working tree.

    Builds are kept in the user's cache, with the kernels that they compile.
    """
    if revision == WORKING_TREE:
        return None
    commit, top = resolve(revision), _git("rev-parse", "--show-toplevel").decode().strip()
    built = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "layerbench" / "revisions" / commit
    if not built.exists():
        built.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=built.parent) as scratch:
            tree, whole = Path(scratch, "whole", "tree"), Path(scratch, "whole")
            with tarfile.open(fileobj=io.BytesIO(_git("-C", top, "archive", commit))) as archive:
                archive.extractall(tree, filter="data")
            if (tree / "pyproject.toml").exists() or (tree / "setup.py").exists():
                _install(shutil.copytree(tree, Path(scratch, "source")), whole / "installed", revision)
            if not built.exists():
                whole.rename(built)

    if (package := built / "installed" / "layerbench").is_dir():
        (package / "__init__.py").touch()  # a namespace package would lose to the installed one, wherever that is

    def in_revision(entry: str) -> str:
        """Entries of the working tree, such as the folder of a `module:Class`, become the revision's."""
        path = Path(entry).resolve()
        twin = built / "tree" / path.relative_to(top) if path.is_relative_to(top) else None
        return str(twin) if twin is not None and twin.exists() else entry

    return [str(built / "installed"), *map(in_revision, sys.path)]
