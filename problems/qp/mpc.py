"""Model predictive control of a linear system with bounded controls."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..family import Family
from ..limits import require_size
from ..sizes import size
from ..standard import Pattern, Program, Structure
from ..validation import require_count


@dataclass(frozen=True)
class Mpc(Family):
    """Over y_k = (u_k, s_k) for k = 1..horizon, with s_0 the `state`, minimise

        sum_k  sum_i cost_i * (y_ki - target_i)^2 / 2   subject to   s_k = F (s_(k-1), u_k),  |u_k| <= limit.

    The input `dynamics` is F, (states, states + controls), row by row.

    Args:
        states, controls: The lengths of s_k and u_k.
        horizon: The number of stages.
        seed: Of its instances.

    Raises:
        ValueError: A size is not a positive whole number, or is too large.

    Example:
        >>> Mpc(states=2, controls=1, horizon=4).structure.variables
        12
    """

    feeds: ClassVar[dict[str, tuple[str, ...]]] = {
        "state": ("b",),
        "target": ("q",),
        "cost": ("P", "q"),
        "dynamics": ("A", "b"),
        "limit": ("h",),
    }
    predicted: ClassVar[str] = "target"

    states: int = size(6, "the length of the state")
    controls: int = size(3, "the number of controls")
    horizon: int = size(10, "the number of stages", flag="--horizons")

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m, h = (require_count(name, getattr(self, name)) for name in ("states", "controls", "horizon"))
        require_size(h * (n + m), h * (n + 2 * m), h * (n + 2) * (n + m))

    @cached_property
    def _dynamics(self) -> tuple[Pattern, np.ndarray]:
        """A's pattern, and the place of each value in (-F, 1)."""
        n = self.states
        width = self.states + self.controls
        places = 1 + np.arange(n * width).reshape(n, width)
        now = np.hstack([places[:, n:], (n * width + 1) * np.eye(n)])
        before = np.hstack([np.zeros((n, self.controls)), places[:, :n]])
        stages = sparse.kron(sparse.eye(self.horizon), now) + sparse.kron(sparse.eye(self.horizon, k=-1), before)
        pattern, values = Pattern.of(stages)
        return pattern, values.astype(np.int64) - 1

    @cached_property
    def structure(self) -> Structure:
        width = self.states + self.controls
        controls = sparse.kron(sparse.eye(self.horizon), sparse.eye(self.controls, width))
        diagonal = Pattern.of(sparse.eye(self.horizon * width))[0]
        bounds = Pattern.of(sparse.vstack([controls] * 2))[0]
        return Structure(diagonal, bounds, self._dynamics[0], varying=("P", "q", "h", "A", "b"), staged=True)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        n = self.states
        m = self.controls
        drift = np.eye(n) + 0.2 * rng.standard_normal((n, n)) / n**0.5
        drift /= np.abs(np.linalg.eigvals(drift)).max()  # on the edge of stability, so that the controls matter
        dynamics = np.hstack([drift, 0.3 * rng.standard_normal((n, m)) / m**0.5])
        cost = rng.uniform(0.5, 2, m + n) * np.repeat([0.1, 1], [m, n])
        target = rng.standard_normal(m + n) * np.repeat([0.1, 0.5], [m, n])
        return rng.standard_normal(n), target, cost, dynamics.ravel(), rng.uniform(0.3, 1, m)

    def program(self, *inputs: Tensor) -> Program:
        state, target, cost, dynamics, limit = inputs
        n = self.states
        h = self.horizon
        pad = torch.nn.functional.pad
        ones = torch.ones_like(limit).repeat(1, h)
        places = torch.from_numpy(self._dynamics[1]).to(state.device)
        drifted = (dynamics.unflatten(1, (n, -1))[..., :n] * state[:, None]).sum(-1)
        return Program(
            self.structure,
            P=cost.repeat(1, h),
            q=-(cost * target).repeat(1, h),
            G=torch.cat([ones, -ones], 1),
            h=limit.repeat(1, 2 * h),
            A=pad(-dynamics, (0, 1), value=1.0).index_select(1, places),
            b=pad(drifted, (0, (h - 1) * n)),
        )
