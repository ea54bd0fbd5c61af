"""Runs the code cells of a Jupyter notebook, in order, without IPython."""

from __future__ import annotations

import ast
import json
import linecache
import os
import re
import sys
from pathlib import Path
from types import ModuleType

from .edits import Editor


def read_cells(path: Path) -> dict[int, str]:
    """The code cells, by their place among all the cells."""
    try:
        cells = enumerate(json.loads(path.read_bytes())["cells"], 1)
        return {place: "".join(cell["source"]) for place, cell in cells if cell["cell_type"] == "code"}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a Jupyter notebook: {error!r}") from error


def _without_magics(source: str) -> str:
    """A timed statement is kept. Other magics and shell commands are left out, and each line keeps its number."""
    try:
        ast.parse(source)
    except SyntaxError:
        if re.match(r"\s*%%(?!time|capture|prun)", source):  # the cell is in another language
            return ""
        source = re.sub(r"(?m)^([ \t]*)%time(?:it)?[ \t]+(?:-\w[ \t]*\d*[ \t]+)*", r"\1", source)
        return re.sub(r"(?m)^([ \t]*)(?:[%!][%\w./].*|[\w.]+\?\??)$", r"\1pass", source)
    return source


def run_notebook(path: Path, editor: Editor) -> None:
    """In the notebook's own folder, as Jupyter does."""
    cells = read_cells(path)
    main = ModuleType("__main__")
    sys.modules["__main__"] = main
    os.chdir(path.parent)
    os.environ.setdefault("MPLBACKEND", "Agg")
    vars(main)["display"] = print
    for place, source in cells.items():
        name = f"{path.name}, cell {place}"
        code = _without_magics(source)
        linecache.cache[name] = (len(code), None, code.splitlines(keepends=True), name)
        exec(editor.compiled(name, code), vars(main))
