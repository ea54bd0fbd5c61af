"""Finds constraints of a user's model that cannot hold together. Importing this imports cvxpy."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints.nonpos import Inequality
from cvxpy.constraints.zero import Equality

from ...problems.parametric.sampled import Sampled

_SECONDS = 5.0
_MOST_ENTRIES = 2000  # that are told apart
_MOST_CHARACTERS = 80


class Conflicting(NamedTuple):
    place: int | None  # among the model's constraints, if it has a list of them
    text: str
    entries: tuple[int, ...] = ()  # if not all take part, counted row by row


class _Piece(NamedTuple):
    place: int
    entry: int | None
    constraint: Any


def _constraints(
    problem: Sampled, inputs: Mapping[str, np.ndarray], written: Sequence[str]
) -> list[tuple[Conflicting, Any]]:
    statement = problem.statement
    if statement is None:
        x = cp.Variable(problem.structure.variables)
        found = []
        if "G" in inputs:
            found.append((Conflicting(None, "Gx <= h"), inputs["G"][0] @ x <= inputs["h"][0]))
        if "A" in inputs:
            found.append((Conflicting(None, "Ax = b"), inputs["A"][0] @ x == inputs["b"][0]))
        return found
    for parameter, value in zip(statement.parameters, inputs.values(), strict=True):
        parameter._value = value[0].astype(float)  # it may break the parameter's attributes, as the script's did
    pairs = enumerate(zip(statement.problem.constraints, written, strict=True))
    return [
        (Conflicting(index, _shortened(text or str(constraint))), constraint) for index, (constraint, text) in pairs
    ]


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}..."


def _entries(piece: _Piece) -> list[_Piece]:
    constraint = piece.constraint
    if not isinstance(constraint, Inequality | Equality) or constraint.size == 1:
        return [piece]
    flat = cp.vec(constraint.expr, order="C")
    return [
        piece._replace(entry=entry, constraint=type(constraint)(flat[entry], cp.Constant(0)))
        for entry in range(flat.size)
    ]


def _needed(kept: list[_Piece], others: list[_Piece], conflict: Callable[[Sequence[_Piece]], bool]) -> list[_Piece]:
    """Those of the others without which there is no conflict, by halving (Junker's QuickXplain)."""
    if kept and conflict(kept):
        return []
    if len(others) <= 1:
        return others
    first = others[: len(others) // 2]
    second = _needed(kept + first, others[len(first) :], conflict)
    return _needed(kept + second, first, conflict) + second


def find_conflict(problem: Sampled, inputs: Mapping[str, np.ndarray], written: Sequence[str]) -> list[Conflicting]:
    """Constraints that Clarabel certifies to be infeasible together. Unless time runs out, each of them is needed.

    `written` has each constraint in the script's words, or "".
    """
    geometric = problem.statement is not None and problem.statement.geometric
    end = time.monotonic() + _SECONDS

    def conflict(pieces: Sequence[_Piece]) -> bool:
        if time.monotonic() > end:
            return False
        feasibility = cp.Problem(cp.Minimize(1), [piece.constraint for piece in pieces])
        try:
            with warnings.catch_warnings(action="ignore"):
                feasibility.solve("CLARABEL", gp=geometric, ignore_dpp=True)
        except (cp.SolverError, ValueError):
            return False
        return feasibility.status == cp.INFEASIBLE

    described = _constraints(problem, inputs, written)
    pieces = [_Piece(index, None, constraint) for index, (_, constraint) in enumerate(described)]
    if not conflict(pieces):
        return []
    pieces = _needed([], pieces, conflict)
    if not geometric and sum(piece.constraint.size for piece in pieces) <= _MOST_ENTRIES:
        pieces = _needed([], [entry for piece in pieces for entry in _entries(piece)], conflict)
    found = []
    for index in dict.fromkeys(piece.place for piece in pieces):
        name, constraint = described[index]
        entries = tuple(piece.entry for piece in pieces if piece.place == index and piece.entry is not None)
        found.append(name._replace(entries=entries if len(entries) < constraint.size else ()))
    return found
