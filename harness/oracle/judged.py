"""What a solved member holds a layer to: its outputs and its gradients, where they exist, with their margins."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .certificate import NoGradient, TooFlatError
from .member import Member
from .minimisers import Minimisers, PartialMinimisers
from .qp import largest
from .reference import GRADIENT_FLOOR, Distance, Reference
from .rounding import Arrays
from .sensitivity import SAFETY, QpSensitivity

Value = TypeVar("Value")
# A value that moves by more than this from one solution to another does not exist.
_AMBIGUOUS_OUTPUT = 1e-6  # in its unit
_AMBIGUOUS_GRADIENT = 1e-7  # of the largest entry; on the public QPs, rounding reaches a tenth of this
_AMBIGUOUS_IN_FLOAT32 = 1e-3  # for both
_MOST_JUMP = 1e-5  # of the gradient itself; a layer may take either side of a kink, and must still be within its limit


class _OutputValues(NamedTuple):
    values: np.ndarray
    rates: np.ndarray  # of each output, to its source in (x, y)
    units: np.ndarray
    unique: np.ndarray

    @classmethod
    def of(cls, member: Member) -> "_OutputValues":
        solved = member.solved
        sources, factors, _, exponentiated = member.outputs
        values = solved.point[sources] * factors
        values = np.where(exponentiated, np.exp(values), values)
        rates = factors * np.where(exponentiated, values, 1.0)
        of_sources = member.output_units()
        units = np.where(exponentiated, values, of_sources * np.where(rates, np.abs(rates), 1))
        limit = _AMBIGUOUS_IN_FLOAT32 if member.qp.is_single else _AMBIGUOUS_OUTPUT
        return cls(values, rates, units, unique=np.abs(solved.drift[sources] * rates / units) <= limit)


class _Margins(NamedTuple):
    """Of the solution or of a gradient, as errors of a layer are measured."""

    own: float  # the oracle's error
    dropped: float  # what the entries that were taken for rounding would change
    float32: float  # what the rounding of float32 inputs may have changed

    @classmethod
    def of(cls, member: Member, own: float, responses: Sequence[float]) -> "_Margins":
        """The responses are to the member's `changes`."""
        left = list(responses)
        dropped = 0.0 if member.dropped is None else left.pop(0)
        return cls(own, dropped, SAFETY * sum(left))


class _Standard(NamedTuple):
    """What a layer's answer is held to."""

    values: np.ndarray
    margins: _Margins
    distance: Distance | None  # from the set of minimisers, if there are many
    is_differentiable: bool


def _partial_minimisers(member: Member, outputs: _OutputValues) -> PartialMinimisers:
    solved = member.solved
    n = len(member.qp.q)
    is_judged = outputs.unique | (member.outputs.sources < n)  # a multiplier that is not unique is not
    return PartialMinimisers(
        qp=member.qp,
        cones=member.cones,
        x=solved.point[:n],
        x_units=solved.x_units,
        fixed=solved.fixed_rows(),
        outputs=member.outputs,
        values=np.where(is_judged, outputs.values, np.nan),
        units=outputs.units,
        is_unique=outputs.unique,
    )


def _standard(member: Member, outputs: _OutputValues) -> _Standard:
    solved = member.solved
    is_unique = outputs.unique.all()
    is_primal = member.outputs.sources < len(member.qp.q)
    if not outputs.unique[is_primal].all() and not solved.is_drift_proved:
        raise TooFlatError("the problem is so nearly flat that it can show neither one minimiser nor a second")
    responses = [solved.response(change) for change in member.changes]
    if not is_unique and member.returns_x and isinstance(solved, QpSensitivity):
        minimisers = Minimisers.of(solved)
        between_minimisers = solved.point - minimisers.x  # the oracle found both, so any departure is its own error
        bound = max(map(minimisers.departure, [*solved.errors, between_minimisers]))
        margins = _Margins.of(member, bound, list(map(minimisers.departure, responses)))
        return _Standard(minimisers.x, margins, minimisers.distance, is_differentiable=False)

    def size_of(move: np.ndarray) -> float:
        return largest(np.where(outputs.unique, move[member.outputs.sources] * outputs.rates / outputs.units, 0.0))

    margins = _Margins.of(member, max(map(size_of, solved.errors)), list(map(size_of, responses)))
    distance = None if is_unique else _partial_minimisers(member, outputs).distance
    values = outputs.values
    if member.dropped is not None:
        values = values + responses[0][member.outputs.sources] * outputs.rates
    return _Standard(values, margins, distance, is_differentiable=bool(outputs.unique.any()))


def _gradients(
    member: Member, cotangent: np.ndarray, units: Arrays, floor: float
) -> tuple[Arrays, dict[str, _Margins]]:
    """Each input's gradient, with NaN where it does not exist, and its margins."""
    found = member.solved.gradients(cotangent, member.changes)
    values = member.carried_back(found.value)
    ambiguity = member.carried_back(found.ambiguity)
    moves = [member.carried_back(move) for move in (*found.errors, *found.responses)]
    limit = _AMBIGUOUS_IN_FLOAT32 if member.qp.is_single else _AMBIGUOUS_GRADIENT
    jumps = None if found.jump is None else member.carried_back(found.jump)
    margins = {}
    for name, unit in units.items():
        natural = max(floor / GRADIENT_FLOOR, largest(values[name] / unit))
        exists = np.abs(ambiguity[name]) <= limit * unit * natural
        if not exists.all() and not found.is_ambiguity_proved:
            raise TooFlatError(f"the problem is so nearly degenerate that it cannot tell whether {name} has a gradient")
        if jumps is not None:
            largest_entry = max(floor, largest((values[name] / unit)[exists]))
            exists &= np.abs(jumps[name]) <= unit * min(limit * natural, _MOST_JUMP * largest_entry)
        size = max(float(np.linalg.norm((values[name] / unit)[exists])), floor)
        sizes = [float(np.linalg.norm((move[name] / unit)[exists])) / size for move in moves]
        margins[name] = _Margins.of(member, max(sizes[: len(found.errors)]), sizes[len(found.errors) :])
        values[name][~exists] = np.nan
    return values, margins


def _why_no_gradient(member: Member, outputs: _OutputValues, gradients: Arrays) -> str:
    if not outputs.unique.all():
        return NoGradient.MANY_MINIMISERS.value
    if not any(np.isnan(gradient).any() for gradient in gradients.values()):
        return ""
    if member.solved.is_at_a_kink:
        return NoGradient.KINK.value
    return NoGradient.MANY_MULTIPLIERS.value


class Judged(NamedTuple):
    member: Member
    reference: Reference
    solution_change: float  # that the entries which it has dropped would make
    gradient_change: float


def judged(member: Member, cotangent: np.ndarray, balanced: bool) -> Judged:
    solved = member.solved
    units = member.gradient_units()
    outputs = _OutputValues.of(member)
    standard = _standard(member, outputs)

    if balanced:
        cotangent = (cotangent / outputs.units).astype(cotangent.dtype)
    if standard.is_differentiable:
        # Outputs that have no gradient are left out of the loss, so that the others can be judged.
        cotangent = cotangent * outputs.unique
    floor = max(GRADIENT_FLOOR * float(np.linalg.norm(cotangent * outputs.units)), 1e-300)
    if standard.is_differentiable:
        on_sources = np.bincount(member.outputs.sources, cotangent[0] * outputs.rates, len(solved.point))
        gradients, margins = _gradients(member, on_sources, units, floor)
    else:
        gradients = {name: np.full_like(unit, np.nan) for name, unit in units.items()}
        margins = dict.fromkeys(units, _Margins(0.0, 0.0, 0.0))

    by_column = _by_column(standard.margins, margins)
    reference = Reference(
        weights=standard.values[None],
        gradients=gradients,
        floors=dict.fromkeys(units, np.array([floor])),
        residual=np.array([solved.residual]),
        margin=np.array([solved.margin]),
        cotangent=cotangent,
        facts={
            "variables": len(member.qp.q),
            "active_constraints": float(solved.active_rows),
            "no_gradient": _why_no_gradient(member, outputs, gradients),
        },
        units=_by_column(outputs.units[None], units),
        bounds={name: np.array([margin.own + margin.dropped]) for name, margin in by_column.items()},
        symmetric=member.symmetric,
        distances=[standard.distance],
        allowances={name: np.array([margin.float32]) for name, margin in by_column.items()},
    )
    return Judged(member, reference, standard.margins.dropped, max(margin.dropped for margin in margins.values()))


def _by_column(of_solution: Value, of_gradients: dict[str, Value]) -> dict[str, Value]:
    return {"weight": of_solution} | {f"{name}_gradient": values for name, values in of_gradients.items()}
