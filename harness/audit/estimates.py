"""Figures for a whole run, from the members that were judged.

A suspect was picked for being bad, so it stands for itself alone. The other members stand for all the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Direction(NamedTuple):
    """How the script's gradient to one input lies to the true one, with those of some members set end to end."""

    product: float
    own_square: float
    true_square: float
    members: float
    in_the_loss: float  # those whose cotangent is not zero
    zeros: float  # those among them whose true gradient is zero

    @classmethod
    def of(cls, own: np.ndarray, true: np.ndarray, members: int, is_in_the_loss: bool, is_zero: bool) -> "Direction":
        exists = ~np.isnan(true)
        own = own[exists]
        true = true[exists]
        in_the_loss = members * is_in_the_loss
        return cls(float(own @ true), float(own @ own), float(true @ true), members, in_the_loss, in_the_loss * is_zero)

    @classmethod
    def of_the_run(cls, suspects: Sequence["Direction"], sample: Sequence["Direction"], members: int) -> "Direction":
        of_suspects, of_sample = (
            cls(*np.reshape(parts, (-1, len(cls._fields))).sum(0)) for parts in (suspects, sample)
        )
        weight = max((members - of_suspects.members) / max(of_sample.members, 1), 1.0)
        return cls(*(np.array(of_suspects) + weight * np.array(of_sample)).tolist())

    @property
    def own_length(self) -> float:
        return math.sqrt(self.own_square)

    @property
    def true_length(self) -> float:
        return math.sqrt(self.true_square)

    @property
    def degrees(self) -> float:
        """NaN if either is zero, or not finite."""
        lengths = self.own_length * self.true_length
        return math.degrees(math.acos(np.clip(self.product / lengths, -1, 1))) if 0 < lengths < math.inf else math.nan


class Incidence(NamedTuple):
    faulty: int
    members: int
    is_estimated: bool  # from the sample; otherwise each of them was seen


class MemberErrors(NamedTuple):
    """Of the answers, or of the gradient to one input."""

    suspects: Sequence[float]
    sample: Sequence[float]
    members: int  # among which the suspects were picked

    def beyond(self, limit: float) -> Incidence:
        of_suspects, of_sample = (sum(error > limit for error in errors) for errors in (self.suspects, self.sample))
        judged = len(self.suspects) + len(self.sample)
        if self.members <= judged or not of_sample:
            return Incidence(of_suspects + of_sample, max(self.members, judged), is_estimated=False)
        of_the_rest = (self.members - len(self.suspects)) * of_sample / len(self.sample)
        return Incidence(of_suspects + round(of_the_rest), self.members, is_estimated=True)
