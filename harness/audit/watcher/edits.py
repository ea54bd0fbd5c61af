"""Makes the changes that a verdict prints, in memory, as each file is compiled. No file is written."""

from __future__ import annotations

import ast
import importlib.util
from collections.abc import Sequence
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from .source import name_from


class Replacement(NamedTuple):
    file: str  # as in a site
    line: int
    imports: str
    old: str
    new: str


def _replaced(text: str, replacement: Replacement) -> str:
    """Every line keeps its number."""
    _, line, _, old, new = replacement
    lines = text.split("\n")
    start = text.find(old, sum(len(earlier) + 1 for earlier in lines[: line - 1]))
    if start < 0:
        raise ValueError(f"{replacement.file} no longer has {old!r} at line {line}")
    padding = " \\\n" * old.count("\n")
    opening, bracket, rest = new.partition("(")
    padded = opening + bracket + padding + rest if bracket else f"({padding}{new})"
    return text[:start] + padded + text[start + len(old) :]


def _is_preamble(statement: ast.stmt) -> bool:
    is_future = isinstance(statement, ast.ImportFrom) and statement.module == "__future__"
    return is_future or (isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant))


class Editor:
    def __init__(self, root: Path, replacements: Sequence[Replacement]) -> None:
        self._root = root
        self._replacements = replacements

    def _replacements_in(self, path: str) -> list[Replacement]:
        name = name_from(self._root, Path(path))
        return [replacement for replacement in self._replacements if replacement.file == name]

    def changes(self, path: str, text: str) -> bool:
        """A file outside the script's folder is known only by its name, which another may have."""
        return any(replacement.old in text for replacement in self._replacements_in(path))

    def compiled(self, path: str, text: str) -> CodeType:
        replacements = self._replacements_in(path)
        for replacement in replacements:
            text = _replaced(text, replacement)
        tree = ast.parse(text, path)
        first = next((place for place, statement in enumerate(tree.body) if not _is_preamble(statement)), 0)
        for replacement in replacements:
            tree.body[first:first] = ast.parse(replacement.imports).body
        return compile(tree, path, "exec", dont_inherit=True)

    def edit_imports(self) -> None:
        """An edited module goes round the cache of bytecode, which a later run would read."""
        get_code = SourceFileLoader.get_code
        names = {Path(replacement.file).name for replacement in self._replacements}

        def get_edited_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            if Path(loader.path).name in names:
                text = read_source(loader.path)
                if self.changes(loader.path, text):
                    return self.compiled(loader.path, text)
            return get_code(loader, name)

        if names:
            SourceFileLoader.get_code = get_edited_code  # pyright: ignore[reportAttributeAccessIssue]


def read_source(path: str) -> str:
    return importlib.util.decode_source(Path(path).read_bytes())
