"""Logs a cvxpy model. Importing this imports cvxpy."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

from .constraints import as_written
from .log import Event, Log

# The package's path has their folder too.
_naming: Any = import_module(f"{__package__}.naming")
_writer: Any = import_module(f"{__package__}.tree_writer")


class ModelEntry(NamedTuple):
    number: int
    shape: str  # the same for models that differ only in their constants


def log_model(
    log: Log, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], geometric: bool
) -> ModelEntry:
    """Many scripts build their layer anew for every call, so an equal model is logged once."""
    leaves = [*parameters, *problem.variables()]
    names = [*_naming.name_leaves(parameters, "parameter"), *_naming.name_leaves(problem.variables(), "variable")]
    by_id = {id(leaf): names[index] for index, leaf in enumerate(leaves)}
    content, arrays = _writer.write_tree(problem, parameters, variables, geometric, by_id)
    kinds = [[kind, keywords] for kind, _, keywords in content["nodes"]]
    shape = hashlib.sha256(json.dumps([kinds, [list(map(int, leaf.shape)) for leaf in leaves]]).encode()).hexdigest()
    whole = hashlib.sha256(b"|".join([json.dumps(content).encode(), *(array.tobytes() for array in arrays)])).digest()
    number = log.number_of(Event.MODEL, whole)
    if number is None:
        written = [as_written(constraint) for constraint in problem.constraints]
        described = {"tree": content, "probe": _writer.probe(problem), "constraints": written}
        number = log.define(Event.MODEL, whole, described, arrays)
    return ModelEntry(number, shape)
