"""What an oracle says about a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

# A gradient under this share of its natural size counts as zero, as it is at a vertex.
GRADIENT_FLOOR = 1e-3


@dataclass(frozen=True)
class Reference:
    """Each array has the batch as its first axis. Where `units` has no entry, errors are in the data's own units."""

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
    distances: list[Callable[[np.ndarray], float] | None] = field(default_factory=list)
    """For a member with many minimisers: how far a point is from them."""
    coarseness: float = 1.0
    """The data's rounding over float64's. The data fixes an answer only to within `bounds` times this."""
    shared_rows: dict[str, np.ndarray] = field(default_factory=dict)
    """For an input that members share, each one's row of it. They all hold that row's gradient, which is a sum."""

    @classmethod
    def joined(cls, members: Sequence["Reference"]) -> "Reference":
        def join(values: list[Any]) -> Any:
            if isinstance(first := values[0], dict):
                return {name: join([value[name] for value in values]) for name in first}
            if isinstance(first, str):
                return "; ".join(dict.fromkeys(filter(None, values)))
            if isinstance(first, tuple):
                return first
            if isinstance(first, list):
                return [item for value in values for item in value]
            return np.concatenate(values) if isinstance(first, np.ndarray) else type(first)(np.mean(values))

        return cls(*(join([getattr(member, part.name) for member in members]) for part in fields(cls)))

    def summed(self, shared_rows: dict[str, np.ndarray]) -> "Reference":
        """With each shared input's gradients summed. A member that would spoil a whole sum is left out of the loss."""
        if not shared_rows:
            return self
        count, (gradients, floors, units, bounds) = (
            len(self.weights),
            map(dict, (self.gradients, self.floors, self.units, self.bounds)),
        )
        lacking = np.array([np.isnan(gradients[name]).reshape(count, -1).all(1) for name in shared_rows])
        spoilers: Any = lacking[~lacking.all(1)].any(0)
        for name, gradient in gradients.items():
            gradients[name] = np.where(spoilers, 0.0 if name in shared_rows else np.nan, gradient.T).T
        for name, rows in shared_rows.items():
            key, readers = f"{name}_gradient", rows[:count]

            def total(values: np.ndarray, readers: np.ndarray = readers) -> np.ndarray:
                np.add.at(sums := np.zeros((readers.max() + 1, *values.shape[1:])), readers, values)
                return sums[readers]

            errors = bounds[key] * np.maximum(norms(np.nan_to_num(gradients[name] / units[key])), floors[name])
            gradients[name] = np.where(total(1.0 * ~spoilers) > 0, total(gradients[name]).T, np.nan).T
            units[key] = (total(units[key] ** 2).T / total(np.ones(count))).T ** 0.5
            floors[name] = total(floors[name] ** 2 * ~spoilers) ** 0.5 + 1e-300
            sizes = np.maximum(norms(np.nan_to_num(gradients[name] / units[key])), floors[name])
            bounds[key] = total(errors * ~spoilers) / sizes
        changed = {
            "gradients": gradients,
            "floors": floors,
            "units": units,
            "bounds": bounds,
            "shared_rows": shared_rows,
        }
        return replace(self, cotangent=self.cotangent * ~spoilers[:, None], **changed)


def norms(batch: np.ndarray) -> np.ndarray:
    return np.linalg.norm(batch.reshape(len(batch), -1), axis=1)
