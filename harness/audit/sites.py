"""Where a script builds a layer, and what to write there instead."""

import ast
import inspect
import linecache
import os
import sys
from typing import NamedTuple

_LIBRARIES = ("layerbench", "cvxpylayers", "qpth", "torch")
_KEPT = ("problem", "parameters", "variables", "gp")


class Site(NamedTuple):
    file: str
    line: int
    code: str  # the call that builds the layer, or nothing if its source cannot be read

    @classmethod
    def of_caller(cls) -> "Site":
        frame = sys._getframe()
        while frame.f_back and (frame.f_globals.get("__package__") or "").partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
        file, where = frame.f_code.co_filename, inspect.getframeinfo(frame, 0).positions
        lines = linecache.getlines(file)[where.lineno - 1 : where.end_lineno] if where and where.lineno else []
        try:
            assert where is not None
            text = "".join(lines).encode()
            code = ast.unparse(
                ast.parse(text[where.col_offset : len(text) - len(lines[-1].encode()) + (where.end_col_offset or 0)])
            )
        except (SyntaxError, IndexError, ValueError):
            code = ""
        return cls(os.path.basename(file), where.lineno or 0 if where else frame.f_lineno, code)

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"

    def replacement(self, library: str, layer: str) -> str:
        """What takes the place of `code`."""
        if library == "qpth":
            return "solve_qp" if layer == "kkt" else f"functools.partial(solve_qp, layer={layer!r})"
        call, arguments = ast.parse(self.code or "0", mode="eval").body, "problem, parameters, variables"
        if isinstance(call, ast.Call):
            kept = [*call.args[:3], *(keyword for keyword in call.keywords if keyword.arg in _KEPT)]
            arguments = ", ".join(map(ast.unparse, kept))
        return f"make_layer({layer!r}, CvxpyProblem({arguments}))"
