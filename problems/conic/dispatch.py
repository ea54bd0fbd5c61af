"""Economic dispatch of power plants and a reservoir: a sparse QP in stages."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from torch import Tensor

from ..parametric.family import Parametric
from ..problem import Stated
from ..sizes import size
from ..training import Tensors
from ..validation import require_count

_RAMP = 0.12  # of a plant's capacity, in an hour
_RESERVOIR = 0.2  # hours of all the plants' output
_OF_OUTPUT = 0.4  # the weights of the squares in the cost
_OF_RELEASE = 0.1
_SHORTAGE = 10.0  # for each unit that the reservoir is overdrawn, in each hour
_SPILL = 1.0


@dataclass(frozen=True)
class Dispatch(Parametric):
    """Meet each hour's `load` at the least cost. A plant's cost is its `bid` for each unit, plus a square.

    Each plant has a capacity of 1 and a limit on its ramp. A reservoir, which starts half full, can shift energy.
    """

    horizon: int = size(24, "the number of stages", flag="--horizons")
    plants: int = size(20, "the number of power plants")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("horizon", self.horizon, least=2, most=10_000)
        require_count("plants", self.plants, most=1000)

    def state(self, cp: ModuleType) -> Stated:
        output = cp.Variable((self.horizon, self.plants))
        released = cp.Variable(self.horizon)
        level = cp.Variable(self.horizon + 1)
        load = cp.Parameter(self.horizon, name="load")
        bid = cp.Parameter(self.plants, name="bid")
        full = _RESERVOIR * self.plants
        ramps = output[1:] - output[:-1]
        limits = [
            cp.sum(output, axis=1) + released == load,
            level[0] == full / 2,
            level[1:] == level[:-1] - released,
            level >= 0,
            level <= full,
            output >= 0,
            output <= 1,
            ramps >= -_RAMP,
            ramps <= _RAMP,
        ]
        cost = cp.sum(output @ bid) + _OF_OUTPUT * cp.sum_squares(output) + _OF_RELEASE * cp.sum_squares(released)
        return cp.Problem(cp.Minimize(cost), limits), [load, bid], [output]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        angles = 2 * np.pi * (np.arange(self.horizon) / 24 + rng.random())
        share = 0.5 + 0.2 * np.cos(angles) + 0.05 * np.cos(2 * angles) + rng.uniform(-0.02, 0.02, self.horizon)
        return self.plants * share, rng.uniform(0.5, 1.5, self.plants)

    def cost_of_decisions(self, inputs: Tensors) -> Callable[[Tensor], Tensor]:
        """The plants keep to their plan, and the reservoir meets the rest of the true load, at a price if it cannot."""
        full = _RESERVOIR * self.plants

        def cost(decisions: Tensor) -> Tensor:
            output = decisions.unflatten(1, (self.horizon, self.plants))
            released = inputs["load"] - output.sum(2)
            level = full / 2 - released.cumsum(1)
            of_plants = (output * (inputs["bid"][:, None] + _OF_OUTPUT * output)).sum(2)
            of_breaches = _SHORTAGE * (-level).relu() + _SPILL * (level - full).relu()
            return (of_plants + _OF_RELEASE * released.square() + of_breaches).sum(1)

        return cost
