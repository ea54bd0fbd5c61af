"""One layer on one problem, in this process, for tools that do their own timing: pytest-benchmark and asv."""

from functools import cached_property
from typing import Any

from torch import Tensor

from .cell import Cell
from .plan.datasets import Requested, resolve
from .workload import Workload, reference_of


class Trial:
    """`layer` is a name or a class, `problem` is as for `benchmark`, and `settings` are sizes or a cell's fields."""

    def __init__(self, layer: str | type, problem: Requested, **settings: Any) -> None:
        given, self.datasets = resolve(problem, {name: [value] for name, value in settings.items()})
        if len(given["problem"]) != 1:
            raise ValueError(f"{problem} holds {len(given['problem'])} problems; give one at a time")
        if self.datasets and self.datasets[0].fault:
            raise ValueError(f"{problem}: {self.datasets[0].fault}")
        defaults = self.datasets[0].defaults if self.datasets else {}
        self.cell = Cell.of(layer_name(layer), **defaults | {name: values[0] for name, values in given.items()})
        self.workload = Workload(self.cell, self.cell.family.choose_data(self.datasets).content)

    def both_passes(self) -> tuple[Tensor, tuple[Tensor | None, ...]]:
        weights = self.workload.forward()
        return weights, self.workload.backward(weights)

    @cached_property
    def errors(self) -> dict[str, float]:
        reference = reference_of(self.cell, self.workload.family, balanced=True)
        self.workload.adopt(reference)
        self.workload.rehearsal()()
        return self.workload.errors(reference, *self.both_passes())


def layer_name(layer: str | type) -> str:
    return layer if isinstance(layer, str) else f"{layer.__module__}:{layer.__qualname__}"
