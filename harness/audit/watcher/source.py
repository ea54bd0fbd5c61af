"""Reads the script's source: where it builds a layer, and what it catches around a call. None of its code is run."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import linecache
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

_LIBRARIES = ("layerbench", "_layerbench_watcher", "cvxpylayers", "qpth", "torch", "runpy")
_READ = (ast.Call, ast.Try, ast.Compare, ast.BinOp)
IMPORTED_NAMES = ("make_layer", "CvxpyProblem", "solve_qp", "ConvergenceError")
"""Those that a switch brings into a script."""


class Site(NamedTuple):
    file: str
    """Its path from the script's folder, or else its name."""
    line: int
    code: str = ""
    """The call of the layer's constructor. It is empty if the layer is built in another way, as by a subclass."""
    taken: tuple[str, ...] = ()
    """Those of `IMPORTED_NAMES` that the script already uses."""

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class Handler(NamedTuple):
    """An `except` around a call of a layer, which is there for a failed solve. Its site's code is what it catches."""

    site: Site
    catches_runtime_error: bool
    catches_value_error: bool
    raises_again: bool


def _raises_again(clause: ast.ExceptHandler) -> bool:
    last = clause.body[-1]
    if not isinstance(last, ast.Raise):
        return False
    return last.exc is None or (isinstance(last.exc, ast.Name) and last.exc.id == clause.name)


class _File(NamedTuple):
    text: str
    nodes: list[Any]


@functools.lru_cache(maxsize=None)
def _file(name: str) -> _File:
    text = "".join(linecache.getlines(name))
    try:
        return _File(text, [node for node in ast.walk(ast.parse(text)) if isinstance(node, _READ)])
    except (SyntaxError, ValueError):
        return _File(text, [])


def _value_of(name: ast.expr, frame: FrameType) -> object:
    """Of a name that may have dots, or None for any other expression."""
    if isinstance(name, ast.Name):
        return frame.f_locals.get(name.id, frame.f_globals.get(name.id, frame.f_builtins.get(name.id)))
    if isinstance(name, ast.Attribute):
        return inspect.getattr_static(_value_of(name.value, frame), name.attr, None)
    return None


def _script_frames() -> Iterator[FrameType]:
    frame = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            yield frame
        frame = frame.f_back


def _span_of(code: CodeType, instruction: int) -> tuple[int | None, ...] | None:
    """Its first and last line, and its first and last column. Python tells them from release 3.11."""
    if not hasattr(code, "co_positions"):
        return None
    return next(itertools.islice(code.co_positions(), instruction // 2, None))


def _end_of_running_call(frame: FrameType) -> tuple[int | None, ...] | None:
    span = _span_of(frame.f_code, frame.f_lasti)
    return None if span is None else span[1::2]


def expression_at(code: CodeType, instruction: int, line: int) -> str:
    """The source of the comparison, operation or call that ran there, or "" if that cannot be told."""
    text, nodes = _file(code.co_filename)
    span = _span_of(code, instruction)
    if span is None:
        found = [node for node in nodes if isinstance(node, ast.Compare) and node.lineno == line]
    else:
        found = [node for node in nodes if span == (node.lineno, node.end_lineno, node.col_offset, node.end_col_offset)]
    return ast.get_source_segment(text, found[0]) or "" if len(found) == 1 else ""


def name_from(root: Path, path: Path) -> str:
    """The `file` of a site."""
    whole = path.resolve()
    return whole.relative_to(root).as_posix() if root in whole.parents else path.name


class Source:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._sites: dict[tuple[str, object, int], Site] = {}
        self._handlers: dict[tuple[str, object, int], list[Handler]] = {}

    def _site(self, frame: FrameType, node: Any) -> Site:
        name = name_from(self._root, Path(frame.f_code.co_filename))
        text = _file(frame.f_code.co_filename).text
        used = {*re.findall(r"\w+", text), *frame.f_globals}
        taken = tuple(name for name in IMPORTED_NAMES if name in used)
        if node is None:
            return Site(name, frame.f_lineno, "", taken)
        return Site(name, node.lineno, ast.get_source_segment(text, node) or "", taken)

    def site_of_caller(self, constructor: object) -> Site:
        frame = next(_script_frames())
        key = (frame.f_code.co_filename, frame.f_code, frame.f_lasti)
        if key not in self._sites:
            end = _end_of_running_call(frame)
            calls = [
                node
                for node in _file(frame.f_code.co_filename).nodes
                if isinstance(node, ast.Call)
                and node.lineno <= frame.f_lineno <= (node.end_lineno or 0)
                and end in (None, (node.end_lineno, node.end_col_offset))
                and _value_of(node.func, frame) is constructor
            ]
            self._sites[key] = self._site(frame, calls[0] if len(calls) == 1 else None)
        return self._sites[key]

    def _handlers_in(self, frame: FrameType) -> Iterator[Handler]:
        for node in _file(frame.f_code.co_filename).nodes:
            if not isinstance(node, ast.Try) or not node.lineno <= frame.f_lineno <= (node.body[-1].end_lineno or 0):
                continue
            for clause in node.handlers:
                caught = clause.type
                names = caught.elts if isinstance(caught, ast.Tuple) else [caught]
                values = [BaseException if name is None else _value_of(name, frame) for name in names]
                kinds = tuple(value for value in values if isinstance(value, type))
                catches_ours = issubclass(RuntimeError, kinds) or any(
                    kind.__name__ == "ConvergenceError" for kind in kinds
                )
                raises_again = _raises_again(clause)
                if catches_ours and raises_again:  # it only tidies up, as a training framework's does
                    continue
                if catches_ours or any(kind.__name__ == "SolverError" for kind in kinds):
                    yield Handler(self._site(frame, caught), catches_ours, issubclass(ValueError, kinds), raises_again)

    def handlers_around_caller(self) -> Iterator[Handler]:
        for frame in _script_frames():
            key = (frame.f_code.co_filename, frame.f_code, frame.f_lasti)
            if key not in self._handlers:
                self._handlers[key] = list(self._handlers_in(frame))
            yield from self._handlers[key]
