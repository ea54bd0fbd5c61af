"""Notes where a script writes each cvxpy constraint, so that a verdict can show it in the script's own words."""

from __future__ import annotations

import functools
import sys
import weakref
from types import CodeType, FrameType, ModuleType
from typing import Any

from .source import expression_at

_MOST_FRAMES = 6  # between a constraint and its author; any deeper, cvxpy is rewriting a model
_PLACES: weakref.WeakKeyDictionary[Any, tuple[CodeType, int, int]] = weakref.WeakKeyDictionary()


def _author() -> FrameType | None:
    frame = sys._getframe(2)
    for _ in range(_MOST_FRAMES):
        if frame is None or not frame.f_globals.get("__name__", "").startswith("cvxpy."):
            return frame
        frame = frame.f_back
    return None


def watch_constraints(module: ModuleType) -> None:
    construct = module.Constraint.__init__

    @functools.wraps(construct)
    def watched_construct(constraint: Any, *arguments: Any, **keywords: Any) -> None:
        construct(constraint, *arguments, **keywords)
        frame = _author()
        if frame is not None:
            _PLACES[constraint] = (frame.f_code, frame.f_lasti, frame.f_lineno)

    module.Constraint.__init__ = watched_construct


def as_written(constraint: Any) -> str:
    """It is empty if the source does not tell."""
    return expression_at(*_PLACES[constraint]) if constraint in _PLACES else ""
