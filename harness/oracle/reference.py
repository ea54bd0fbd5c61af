"""What an oracle says about a batch."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

# A gradient under this share of its natural size counts as zero, as it is at a vertex.
GRADIENT_FLOOR = 1e-3

Distance = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Reference:
    """The oracle's answer, from `family_reference` or `solve_reference`. Its fields are described beside them.

    Each array has the batch as its first axis. Where `units` has no entry, errors are in the data's own units.

    Example:
        >>> reference = family_reference(Projection(2), {"point": np.array([[1, 0.5]])}, np.array([[1.0, 0]]))
        >>> reference.gradients["point"]
        array([[ 0.5, -0.5]])
    """

    weights: np.ndarray  # the solution; NaN where it is not unique
    gradients: dict[str, np.ndarray]  # of sum(cotangent * weights), by input; NaN where there is none
    floors: dict[str, np.ndarray]  # the norm, in its units, under which each counts as zero
    residual: np.ndarray  # of the optimality conditions
    margin: np.ndarray  # of strict complementarity: the smallest max(slack, multiplier)
    cotangent: np.ndarray
    facts: dict[str, float | str]  # about the batch, for its records
    units: dict[str, np.ndarray] = field(default_factory=dict)  # of each entry of "weight" and of "NAME_gradient"
    bounds: dict[str, np.ndarray] = field(default_factory=dict)  # on the oracle's own errors, by the same names
    symmetric: tuple[str, ...] = ()  # the inputs for which only the symmetric part of a gradient is defined
    distances: list[Distance | None] = field(default_factory=list)
    """For a member with many minimisers: how far a point is from them."""
    allowances: dict[str, np.ndarray] = field(default_factory=dict)
    """How far the rounding of float32 inputs may have moved each, by the same names. A layer is not blamed for that."""
    shared_rows: dict[str, np.ndarray] = field(default_factory=dict)
    """For an input that members share, each one's row of it. They all hold that row's gradient, which is a sum."""

    @classmethod
    def joined(cls, members: Sequence["Reference"]) -> "Reference":
        def by_name(part: str) -> dict[str, np.ndarray]:
            arrays = [getattr(member, part) for member in members]
            return {name: np.concatenate([own[name] for own in arrays]) for name in arrays[0]}

        first = members[0]
        return cls(
            weights=np.concatenate([member.weights for member in members]),
            gradients=by_name("gradients"),
            floors=by_name("floors"),
            residual=np.concatenate([member.residual for member in members]),
            margin=np.concatenate([member.margin for member in members]),
            cotangent=np.concatenate([member.cotangent for member in members]),
            facts={name: _joined_fact([member.facts[name] for member in members]) for name in first.facts},
            units=by_name("units"),
            bounds=by_name("bounds"),
            symmetric=first.symmetric,
            distances=[distance for member in members for distance in member.distances],
            allowances=by_name("allowances"),
            shared_rows=by_name("shared_rows"),
        )

    def summed(self, shared_rows: dict[str, np.ndarray]) -> "Reference":
        """With each shared input's gradients summed. A member that would spoil a whole sum is left out of the loss."""
        if not shared_rows:
            return self
        spoilers = self._spoilers(shared_rows)
        gradients = {}
        for name, gradient in self.gradients.items():
            gradients[name] = _where_members(spoilers, 0.0 if name in shared_rows else np.nan, gradient)
        floors = dict(self.floors)
        units = dict(self.units)
        bounds = dict(self.bounds)
        allowances = dict(self.allowances)
        for name, rows in shared_rows.items():
            key = f"{name}_gradient"
            total = partial(_sum_over_readers, rows[: len(spoilers)])
            own_sizes = _sizes(gradients[name], units[key], floors[name])
            has_none = total(np.where(spoilers, 0.0, 1.0)) == 0
            gradients[name] = _where_members(has_none, np.nan, total(gradients[name]))
            mean_squares = (total(units[key] ** 2).T / total(np.ones(len(spoilers)))).T
            units[key] = mean_squares**0.5
            floors[name] = total(np.where(spoilers, 0.0, floors[name] ** 2)) ** 0.5 + 1e-300
            sizes = _sizes(gradients[name], units[key], floors[name])
            for margins in (bounds, allowances):
                margins[key] = total(np.where(spoilers, 0.0, margins[key] * own_sizes)) / sizes
        return replace(
            self,
            cotangent=_where_members(spoilers, 0.0, self.cotangent),
            gradients=gradients,
            floors=floors,
            units=units,
            bounds=bounds,
            allowances=allowances,
            shared_rows=shared_rows,
        )

    def _spoilers(self, shared: Iterable[str]) -> np.ndarray:
        """The members that have no gradient at all to some shared input, to which another member has one."""
        spoilers = np.zeros(len(self.weights), bool)
        for name in shared:
            has_none = np.isnan(self.gradients[name]).reshape(len(spoilers), -1).all(1)
            if not has_none.all():
                spoilers |= has_none
        return spoilers


def _joined_fact(values: Sequence[Any]) -> float | str:
    """The distinct words, or the mean of the numbers."""
    if isinstance(values[0], str):
        return "; ".join(dict.fromkeys(filter(None, values)))
    return type(values[0])(np.mean(values))


def _where_members(chosen: np.ndarray, value: float, batch: np.ndarray) -> np.ndarray:
    changed = batch.copy()
    changed[chosen] = value
    return changed


def _sum_over_readers(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each member, the sum of the values of all that read the same row."""
    sums = np.zeros((rows.max() + 1, *values.shape[1:]))
    np.add.at(sums, rows, values)
    return sums[rows]


def _sizes(gradient: np.ndarray, units: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.maximum(norms(np.nan_to_num(gradient / units)), floors)


def norms(batch: np.ndarray) -> np.ndarray:
    return np.linalg.norm(batch.reshape(len(batch), -1), axis=1)
