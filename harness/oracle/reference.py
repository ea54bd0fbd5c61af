"""What an oracle says about a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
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


def norms(batch: np.ndarray) -> np.ndarray:
    return np.linalg.norm(batch.reshape(len(batch), -1), axis=1)
