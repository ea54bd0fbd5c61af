"""A layer's errors against the oracle, and the findings that follow from them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .verdict import Finding, Kind, Status, Verdict

# Errors under these are rounding and stopping noise, whatever their ratio.
ERROR_FLOORS = {"weight_error": 1e-7, "gradient_error": 1e-5}
_ERROR_GROWTH = 2.0
_OF_AN_INPUT = "_gradient_error"


class Error(NamedTuple):
    """The oracle's own error leaves the true size anywhere from `low` to `high`."""

    size: float
    low: float
    high: float

    @classmethod
    def of(cls, columns: Mapping[str, Any], name: str) -> "Error | None":
        size = columns.get(name, math.nan)
        if math.isnan(size):
            return None
        low = columns.get(f"{name}_low", math.nan)
        high = columns.get(f"{name}_high", math.nan)
        return cls(size, size, size) if math.isnan(low) else cls(size, low, high)

    def status(self, limit: float) -> Status:
        if self.low > limit:
            return Status.INACCURATE
        return Status.NO_REFERENCE if self.high > limit else Status.OK


class Errors(NamedTuple):
    """What was not judged is None, or absent."""

    solution: Error | None
    gradients: dict[str, Error]
    """By input. asv's results and those of the first release have only the worst."""
    worst_gradient: Error | None

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> "Errors":
        """From the columns of a record, or from what `measure_errors` gives."""
        gradients = {}
        for name in columns:
            error = Error.of(columns, name) if name.endswith(_OF_AN_INPUT) else None
            if error is not None:
                gradients[name.removesuffix(_OF_AN_INPUT)] = error
        return cls(Error.of(columns, "weight_error"), gradients, Error.of(columns, "gradient_error"))


def judge(errors: Errors, max_weight_error: float, max_gradient_error: float) -> Verdict:
    judged = [(Kind.WRONG_SOLUTION, Kind.SOLUTION_IN_DOUBT, "", errors.solution, max_weight_error)]
    for name, error in (errors.gradients or {"": errors.worst_gradient}).items():
        judged.append((Kind.WRONG_GRADIENT, Kind.GRADIENT_IN_DOUBT, name, error, max_gradient_error))
    is_unjudged = errors.solution is not None and errors.worst_gradient is None and not errors.gradients
    faults = []
    doubts = []
    for wrong, in_doubt, subject, error, limit in judged:
        if error is None:
            continue
        if error.status(limit) == Status.INACCURATE:
            faults.append(Finding(wrong, subject, error.size, limit))
        elif error.status(limit) == Status.NO_REFERENCE:
            doubts.append(Finding(in_doubt, subject, error.high, limit, least=error.low))
    if faults:
        return Verdict(Status.INACCURATE, tuple(faults))
    if doubts:
        return Verdict(Status.NO_REFERENCE, tuple(doubts))
    return Verdict(Status.OK, (Finding(Kind.GRADIENT_NOT_JUDGED, ""),) if is_unjudged else ())


def lost_accuracy(old: Errors, new: Errors) -> list[Finding]:
    """The solution and each input's gradient are compared apart, so that one bad gradient hides no other."""
    if new.solution is None and new.worst_gradient is None:  # it was not judged, and its status says why
        return []
    losses = []
    if old.solution is not None and new.solution is not None:
        limit = _ERROR_GROWTH * max(old.solution.size, ERROR_FLOORS["weight_error"])
        if new.solution.size > limit:
            losses.append(Finding(Kind.LARGER_SOLUTION_ERROR, "", new.solution.size, limit))
    new_has_only_the_worst = new.worst_gradient is not None and not new.gradients
    if old.gradients and not new_has_only_the_worst:
        pairs = [(name, before, new.gradients.get(name)) for name, before in old.gradients.items()]
    elif old.worst_gradient is not None:
        pairs = [("", old.worst_gradient, new.worst_gradient)]
    else:
        pairs = []
    for name, before, after in pairs:
        limit = _ERROR_GROWTH * max(before.size, ERROR_FLOORS["gradient_error"])
        if after is None:
            losses.append(Finding(Kind.LOST_GRADIENT, name))
        elif after.size > limit:
            losses.append(Finding(Kind.LARGER_GRADIENT_ERROR, name, after.size, limit))
    return losses
