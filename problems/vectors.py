"""The problem of an ordinary family: each input is a batch of vectors, and the output is x."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from .boundary import checked_program
from .problem import Checked, Outline, Problem
from .standard import Program, Structure
from .tensors import on_host_in_float64, output_type, require_finite, require_tensor


@dataclass(frozen=True, eq=False)
class VectorProblem(Problem[list[Tensor]]):
    name: str
    widths: Mapping[str, int]
    """Each input's name and length, in order."""
    structure: Structure
    to_program: Callable[..., Program]

    @property
    def outline(self) -> Outline:
        return Outline.of(self.structure)

    def check(self, on_host: bool, /, *inputs: Tensor, **options: object) -> Checked[list[Tensor]]:
        if len(inputs) != len(self.widths):
            raise ValueError(f"{self.name} takes {', '.join(self.widths)}; got {len(inputs)} inputs")
        first = inputs[0]
        values = []
        for (name, width), given in zip(self.widths.items(), inputs, strict=True):
            value = require_tensor(name, given, first)
            if value.shape != (*first.shape[:1], width):
                raise ValueError(f"{name} must have shape (B, {width}), got {tuple(value.shape)}")
            require_finite(name, value.detach())
            values.append(on_host_in_float64(value, on_host))
        return Checked(values, len(first), (len(first),), output_type(first), first.device)

    def blank_outputs(self, *inputs: Tensor, **options: object) -> list[Tensor]:
        first = inputs[0]
        return [first.new_empty((first.shape[0], self.structure.variables), dtype=output_type(first))]

    def program(self, checked: Checked[list[Tensor]]) -> Program:
        program = self.to_program(*checked.values)
        return checked_program(program, checked.values[0], f"{self.name}.program")
