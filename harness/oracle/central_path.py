"""Mehrotra's interior-point method. It only proposes active sets, and certifies nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .kkt import Saddle
from .qp import Point, Qp, largest
from .scales import Scales

_START_SHIFT = 1e-6
_MOST_STEPS = 150
_TO_THE_BOUNDARY = 0.99
_LEAST_CENTRING = 1e-3
_SHORT_STEP = 0.1  # after a predictor as short as this, the second-order correction misleads
_SMALL_GAP = 1e-11
_VANISHED_GAP = 1e-40
_DIVERGED_REACHES = 1e3
_DIVERGED_MULTIPLIER = 1e15


def _room(values: np.ndarray, changes: np.ndarray) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)), 1e-9)


class _Direction(NamedTuple):
    step: np.ndarray  # of (x, y)
    slack: np.ndarray
    z: np.ndarray
    length: float


class _CentralPath:
    """An iterate on the rows C and d. `slack` and `z` are of the inequalities among them, in their units."""

    def __init__(self, qp: Qp, scales: Scales, kept: np.ndarray) -> None:
        self.qp = qp
        self.C = qp.C[kept]
        self.d = qp.d[kept]
        self.loose = qp.is_inequality[kept]
        self.scales = scales.of_rows(kept)
        self.row_units = self.scales.row[self.loose]
        self.y_units = self.scales.y[self.loose]
        softness = self.loose * self.scales.row / self.scales.y
        system = Saddle(qp.P, self.C, softness, self.scales, (_START_SHIFT, _START_SHIFT))
        self.x, self.y = np.split(system.solve(np.append(-qp.q, self.d), 1), [len(qp.q)])
        self.slack = np.abs(self.z)
        self.slack += 1 + self.slack.sum() / max(len(self.slack), 1)
        self.y[self.loose] = self.slack * self.y_units

    @property
    def z(self) -> np.ndarray:
        return self.y[self.loose] / self.y_units

    @property
    def gap(self) -> float:
        return float(self.slack @ self.z) / max(len(self.slack), 1)

    def _towards(self, goal: np.ndarray, system: Saddle) -> _Direction:
        """Newton's direction to where each slack times its multiplier is `goal`."""
        z = self.z
        slopes = self.qp.P @ self.x + self.qp.q + self.C.T @ self.y
        right = self.d - self.C @ self.x
        right[self.loose] -= goal / z * self.row_units
        step = system.solve(np.append(-slopes, right), 3)
        dz = step[len(self.x) :][self.loose] / self.y_units
        ds = goal / z - self.slack - self.slack / z * dz
        length = min(1.0, _TO_THE_BOUNDARY * _room(self.slack, ds), _TO_THE_BOUNDARY * _room(z, dz))
        return _Direction(step, ds, dz, length)

    def direction(self, shift: float) -> _Direction:
        """Predict, and then correct."""
        z = self.z
        gap = self.gap
        softness = np.zeros(len(self.y))
        softness[self.loose] = self.slack / z * self.row_units / self.y_units
        system = Saddle(self.qp.P, self.C, softness, self.scales, (shift, shift))
        predicted = self._towards(np.zeros(len(z)), system)
        if not gap > 0:
            return predicted
        _, ds, dz, length = predicted
        reached = float((self.slack + length * ds) @ (z + length * dz)) / len(z)
        goal = np.full(len(z), max((reached / gap) ** 3, _LEAST_CENTRING) * gap)
        if length > _SHORT_STEP:
            goal -= ds * dz
        return self._towards(goal, system)

    def move(self, direction: _Direction) -> None:
        dx, dy = np.split(direction.step, [len(self.x)])
        self.x = self.x + direction.length * dx
        self.y = self.y + direction.length * dy
        self.slack = self.slack + direction.length * direction.slack

    def has_diverged(self, reach: float) -> bool:
        is_far = largest(self.x / self.scales.x) > _DIVERGED_REACHES * reach
        return is_far or largest(self.y / self.scales.y) > _DIVERGED_MULTIPLIER


def central_path(qp: Qp, scales: Scales, shift: float, reach: float) -> Iterator[tuple[Point, bool]]:
    """Each iterate, with the rows whose slack is vanishing as active, and whether the duality gap is small yet.

    A row over `reach` units away is left out, since it would set the size of every slack.
    """
    near = ~qp.is_inequality | (qp.d < reach * scales.row)
    path = _CentralPath(qp, scales, near)
    for _ in range(_MOST_STEPS):
        gap = path.gap
        direction = path.direction(shift)
        if not np.isfinite(direction.step).all():
            return
        path.move(direction)
        active = ~qp.is_inequality
        active[near & qp.is_inequality] = path.z > path.slack
        multipliers = np.zeros(len(qp.d))
        multipliers[near] = path.y
        yield Point(path.x, multipliers * active, active), gap < _SMALL_GAP
        if path.has_diverged(reach) or 0 < gap < _VANISHED_GAP:
            return
