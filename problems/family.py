"""A family makes a problem and its instances. The harness, the reports and the command line use nothing else."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from torch import Tensor

from .dataset import Content, Dataset
from .portfolio.windows import MAX_BATCH_ENTRIES
from .problem import Problem
from .standard import Outputs, Program, Structure
from .training import TrainingTask
from .validation import require_count
from .vectors import VectorProblem

if TYPE_CHECKING:
    from .specs import Spec


@dataclass(frozen=True)
class Family(TrainingTask):
    """The base of a family: seeded batches of named inputs, and their differentiable map to standard form.

    A subclass is a frozen dataclass whose fields are its sizes. It sets `feeds` and `predicted`, and writes
    `structure`, `draw` and `program`. Few families change anything else. docs/own-family.md has a whole one.

    Args:
        seed: Of its instances.

    Raises:
        ValueError: The seed is negative.

    Example:
        >>> Projection(3, seed=1).batch(2)["point"].shape
        (2, 3)
    """

    feeds: ClassVar[dict[str, tuple[str, ...]]]
    """Each input's name, in order, and the parts of standard form that depend on it."""
    times_every_gradient: ClassVar[bool] = False
    """Whether the backward pass is timed for an input even where the oracle finds that it has no gradient."""

    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)

    # The problem.

    @cached_property
    def structure(self) -> Structure:
        """Cached, because layers keep their set-up for as long as they get the same object."""
        raise NotImplementedError

    def program(self, *inputs: Tensor) -> Program:
        raise NotImplementedError

    def make_problem(self) -> Problem:
        return VectorProblem(type(self).__name__, self._input_widths, self.structure, self.program)

    @cached_property
    def _input_widths(self) -> dict[str, int]:
        return {name: batch.shape[1] for name, batch in zip(self.feeds, self.batch(1).values(), strict=True)}

    @property
    def layer_spec(self) -> "Spec":
        """What a layer is built from."""
        return self

    @property
    def outputs(self) -> Outputs | None:
        """What a layer returns, if that is not x."""
        return None

    @property
    def symmetric(self) -> tuple[str, ...]:
        """The inputs that are symmetric matrices. Only the symmetric part of such a gradient is defined."""
        return ()

    # Its instances.

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """One instance's inputs, each a vector."""
        raise NotImplementedError

    def batch(self, count: int) -> dict[str, np.ndarray]:
        """`count` instances. A larger batch begins with a smaller one."""
        members = [self.draw(np.random.default_rng([self.seed, 1, index])) for index in range(count)]
        columns = zip(*members, strict=True)
        return {name: np.stack(column) for name, column in zip(self.feeds, columns, strict=True)}

    def other_batch(self, count: int) -> dict[str, np.ndarray]:
        """As `batch`, with another instance in each member's place, if the problem has more than one."""
        if count == 1:
            return {name: values[-1:] for name, values in self.batch(2).items()}
        batch = self.batch(count)
        shared = self.shared_rows(count)
        if any(len(batch[name]) > 1 for name in shared):  # a member's inputs would meet another call's shared ones
            return batch
        return {name: np.roll(values, 1, 0) for name, values in batch.items()}

    def shared_rows(self, count: int) -> dict[str, np.ndarray]:
        """For each input that members share: the row of it in `batch` that each member reads."""
        return {}

    def draw_cotangent(self, count: int) -> np.ndarray:
        """Gradients are those of the sum of this times the outputs."""
        return np.random.default_rng(self.seed).standard_normal((count, self.structure.variables))

    def require_batch(self, count: int) -> None:
        if count * (len(self.structure.P) + len(self.structure.constraints)) > MAX_BATCH_ENTRIES:
            raise ValueError(f"{count:,} windows of {self} need over 8 GB; ask for fewer windows")

    def with_seed(self, seed: int) -> Self:
        if seed == self.seed:
            return self
        reseeded = copy.copy(self)
        for name in list(vars(self)):  # what was cached may have been drawn from the old seed
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(reseeded)[name]
        vars(reseeded)["seed"] = seed
        return reseeded

    def choose_data(self, offered: Sequence[Dataset]) -> Dataset:
        return Dataset("generated")

    def on_data(self, data: Content) -> "Family":
        """The family that draws from a dataset's content. Raises a ValueError if that cannot serve."""
        return self

    def prepared_data(self, count: int) -> Content:
        """What can replace the data, to spare each layer's process the making of `count` costly instances."""
        return None

    # How it is benchmarked.

    @classmethod
    def describe_sizes(cls, name: str, sizes: Mapping[str, Any]) -> list[str]:
        """The words that name a problem in a table or a title."""
        return [name, *(f"{size}={value}" for size, value in sizes.items())]

    @property
    def miniature(self) -> dict[str, Any]:
        """The smallest problem and sizes that make a layer load and compile what this family would."""
        return {"problem": "random-qp", "variables": 10, "density": 0.2}

    @property
    def miniatures(self) -> list[dict[str, Any]]:
        """`miniature`, and any others that it takes to do that."""
        return [self.miniature]

    @property
    def defaults(self) -> dict[str, Any]:
        """The `windows` and `dtype` of a run that names none, if the family has a preference."""
        return {}

    @property
    def learned(self) -> tuple[str, ...]:
        """The inputs whose gradients are timed and judged."""
        return tuple(self.feeds)

    def affordable_checks(self, count: int) -> int:
        """How many of `count` instances the oracle judges, unless it is told."""
        return count

    def own_reference(self, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> object | None:
        """The oracle's `Reference`, if the family has a way to it that costs less than the general one."""
        return None
