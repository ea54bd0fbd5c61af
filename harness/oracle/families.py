"""The reference for any family: the general oracle's answer, carried back to the family's inputs."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...problems.family import Family
from ...problems.parametric.cvxpy_problem import CvxpyProblem
from ...problems.parametric.sampled import as_family
from ...problems.standard import Instance
from .certificate import NoGradient, OracleError, TooFlatError
from .judged import Judged, judged
from .member import Given, Member
from .qp import largest
from .reference import Reference
from .rounding import TINY, Arrays, tiny_entries, unfelt

Judge = Callable[[Member], Judged]
_MOST_SOLUTION_CHANGE = 1e-5  # the first-order change is added to the answer, so what is left is about its square
_MOST_GRADIENT_CHANGE = 1e-3
_SAME_SET = 1e-6  # a distance from the minimisers
_CERTAINLY_ROUNDING = 1e-13  # of the largest entry beside it; a larger cost may be meant to break a tie


def _solved(given: Given, judge: Judge, dropped: Instance | None = None) -> Judged:
    """With ever smaller shifts, while one hides curvature."""
    first, *others = given.shifts
    try:
        return judge(Member(given, first, dropped))
    except TooFlatError:
        for shift in others:
            with suppress(OracleError):
                return judge(Member(given, shift, dropped))
        raise


def _is_only_rounding(given: Given, dropped: Instance, found: Judged) -> bool:
    """Whether the answer without these entries is the answer with them."""
    if not (found.solution_change <= _MOST_SOLUTION_CHANGE and found.gradient_change <= _MOST_GRADIENT_CHANGE):
        return False
    x = found.member.solved.point[: given.structure.variables]
    if not x.any():  # nothing is large, so the entries are only in small units
        return False
    missing = found.reference.facts["no_gradient"]
    if missing and given.structure.blocks:  # a tiny entry may be all that keeps a cone off its edge
        return False
    if missing != NoGradient.MANY_MINIMISERS:
        return True
    certain = tiny_entries(given.structure, given.instance, _CERTAINLY_ROUNDING)
    return all(((own == 0) | (other != 0)).all() for own, other in zip(dropped, certain, strict=True))


def _without(given: Given, judge: Judge, dropped: Instance) -> Judged | None:
    """With zeros for these entries, if there are any and they are only rounding."""
    if not any(part.any() for part in dropped):
        return None
    try:
        found = _solved(given, judge, dropped)
    except OracleError:
        return None
    return found if _is_only_rounding(given, dropped, found) else None


def _agrees(cleaned: Reference, as_given: Reference) -> bool:
    """A first-order change misses a solution that has moved to another face."""
    (distance,) = cleaned.distances
    if distance is not None:
        return distance(as_given.weights[0]) <= _SAME_SET
    units = np.maximum(cleaned.units["weight"], as_given.units["weight"])
    return largest((as_given.weights - cleaned.weights) / units) <= TINY


def _reference(given: Given, judge: Judge) -> Reference:
    """A coefficient that is only rounding would give a variable at rest its unit, so it is taken for zero."""
    tiny = tiny_entries(given.structure, given.instance)
    try:
        as_given = _solved(given, judge)
    except OracleError:
        cleaned = _without(given, judge, tiny)
        if cleaned is None:
            raise
        return cleaned.reference
    solved = as_given.member.solved
    x = solved.point[: given.structure.variables]
    fewer = unfelt(given.structure, tiny, as_given.member.qp, x, solved.multipliers)
    are_the_same = all(map(np.array_equal, tiny, fewer))
    for dropped in [tiny] if are_the_same else [tiny, fewer]:
        cleaned = _without(given, judge, dropped)
        if cleaned is not None and _agrees(cleaned.reference, as_given.reference):
            return cleaned.reference
    return as_given.reference


def family_reference(
    family: Family | CvxpyProblem, inputs: Arrays, cotangent: np.ndarray, balanced: bool = False
) -> Reference:
    """Has the oracle solve and differentiate some instances.

    Args:
        family: Or a CvxpyProblem.
        inputs: Each by its name, with a batch axis.
        cotangent: (B, outputs). The gradients are those of the sum of this times the outputs.
        balanced: Whether to divide the cotangent by the solution's units, so that every variable counts in a gradient.

    Returns:
        The `Reference`.

    Raises:
        OracleError: An answer could not be certified. It is a NoSolutionError if there is none.

    Example:
        >>> family_reference(Projection(2), {"point": np.array([[1, 0.5]])}, np.ones((1, 2))).weights
        array([[0.75, 0.25]])
    """
    family = as_family(family)
    members = []
    for b in range(len(cotangent)):
        given = Given(family, {name: batch[b : b + 1] for name, batch in inputs.items()})
        with np.errstate(all="ignore"):  # a solve that breaks down fails its certificate
            members.append(_reference(given, partial(judged, cotangent=cotangent[b : b + 1], balanced=balanced)))
    return Reference.joined(members)
