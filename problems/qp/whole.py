"""Families whose inputs are the six parts of standard form themselves."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..family import Family
from ..standard import PARTS, Program


@dataclass(frozen=True)
class WholeQP(Family):
    """P, G and A are given by their values on the structure. Only P's symmetric part counts."""

    feeds: ClassVar[dict[str, tuple[str, ...]]] = {part: (part,) for part in PARTS}
    predicted: ClassVar[str] = "q"

    def program(self, *inputs: Tensor) -> Program:
        values, *others = inputs
        return Program(self.structure, self.structure.P.symmetric_part(values), *others)
