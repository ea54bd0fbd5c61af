"""A cell: one layer on one batch of problems."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..layers.peers.set_ups import SET_UPS, name_in_set_up
from ..layers.registry import BUILT_IN, DEFAULTS_SUFFIX, outside_module, plain_name
from ..problems.family import Family
from ..problems.storage import digest
from ..problems.validation import require_count, require_device_name, require_number
from .jobs.environment import available_cores
from .plan.families import DEFAULT_PROBLEM, describe_problem
from .plan.identity import file_stem, identity
from .plan.source import ProblemSource

WARM_SUFFIX = "+warm"


@dataclass(frozen=True)
class Cell:
    """One layer on one batch of problems. `Cell.of` makes one.

    Args:
        layer: A name for `make_layer`. With `+warm` after it, the layer is given a warm start.
        problem: The name of a family or of a file.
        size_pairs: The family's sizes. `Cell.of` takes them as keywords.
        device, dtype, threads, tol: How the layer runs.
        windows: The size of the batch.
        epochs: How many are timed. With 0, only the layer's own passes are.
        seed: Of the instances.
        checked: How many members, from the first, the oracle judges. By default, as many as it can afford.

    Raises:
        ValueError: A setting or a size is unknown or out of range.

    Example:
        >>> print(Cell.of("kkt", "projection", variables=5, windows=2))
        kkt projection variables=5
    """

    layer: str
    problem: str
    size_pairs: tuple[tuple[str, Any], ...]
    device: str = "cpu"
    windows: int = 8
    epochs: int = 3
    tol: float = 1e-6
    threads: int = field(default_factory=available_cores)
    dtype: str = "float64"
    seed: int = 0
    checked: int | None = None

    def __post_init__(self) -> None:
        require_count("epochs", self.epochs, least=0)
        if self.is_warm and not self.epochs:
            raise ValueError(f"{self.layer} starts from the last epoch's answer, so epochs must be at least 1")
        require_count("threads", self.threads, most=1024)
        require_count("seed", self.seed, least=0, most=2**32)
        require_count("checked", 1 if self.checked is None else self.checked)
        require_number("tol", self.tol, positive=True)
        require_count("windows", self.windows)
        require_device_name(self.device)
        if self.dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be float32 or float64, got {self.dtype!r}")
        self.family.require_batch(self.windows)

    @classmethod
    def of(cls, layer: str, problem: str = DEFAULT_PROBLEM, **settings: Any) -> "Cell":
        """`settings` are the family's sizes and the cell's other fields."""
        source = ProblemSource.named(problem)
        for name in source.sizes:
            if name in RUN_FIELDS:
                raise ValueError(f"{problem} has a size named {name}, which is a setting of every run; rename it")
        others = {name: settings.pop(name) for name in RUN_FIELDS if name in settings}
        sizes = source.complete_sizes(settings)
        seed = require_count("seed", others.get("seed", 0), least=0)
        return cls(layer, problem, tuple(sizes.items()), **source.family(sizes, seed).defaults | others)

    @property
    def source(self) -> ProblemSource:
        return ProblemSource.named(self.problem)

    @property
    def sizes(self) -> dict[str, Any]:
        return dict(self.size_pairs)

    @property
    def family(self) -> Family:
        return self.source.family(self.sizes, self.seed)

    @property
    def is_stress(self) -> bool:
        """Whether it runs the conformance checks instead of a timing."""
        return self.problem == DEFAULT_PROBLEM and self.sizes["stress"]

    @property
    def layer_name(self) -> str:
        return self.layer.removesuffix(WARM_SUFFIX)

    @property
    def modules(self) -> tuple[str, ...]:
        """Those of its layer and its family, where these come from outside."""
        layer = plain_name(self.layer)
        found = (None if layer in BUILT_IN else outside_module(layer), self.source.module)
        return tuple(module for module in found if module)

    @property
    def is_warm(self) -> bool:
        return self.layer.endswith(WARM_SUFFIX)

    @property
    def set_ups(self) -> list[str]:
        """Those that a run may choose among: a peer's, unless the cell's name fixes one."""
        return list(SET_UPS.get(self.layer, ()))

    def in_set_up(self, name: str | None) -> "Cell":
        """The cell whose name fixes that set-up."""
        layer = name_in_set_up(self.layer, name)
        return self if layer == self.layer else replace(self, layer=layer)

    @property
    def checked_windows(self) -> int:
        """How many of the windows, from the first, are compared with the oracle."""
        return min(self.windows, self.checked or self.family.affordable_checks(self.windows))

    @property
    def miniatures(self) -> tuple["Cell", ...]:
        """The smallest cells that make the layer load and compile what this one would."""
        return self.miniatures_of(self.family)

    def miniatures_of(self, family: Family) -> tuple["Cell", ...]:
        """The same, for the cell's family on its data."""
        layer = self.layer_name.removesuffix(DEFAULTS_SUFFIX)
        shared: dict[str, Any] = {"device": self.device, "threads": self.threads, "dtype": self.dtype, "windows": 2}
        return tuple(Cell.of(layer, **sizes, **shared) for sizes in family.miniatures)

    @property
    def instances(self) -> "Cell":
        """The same for all cells that have the same inputs."""
        return replace(self, layer="", device="cpu", epochs=1, tol=1.0, threads=1)

    def outgrows(self, other: "Cell") -> bool:
        """Whether it is the other cell but for whole-number sizes, or a batch, that are larger."""
        same = [name for name in RUN_FIELDS if name not in ("windows", "checked")]
        if any(getattr(self, name) != getattr(other, name) for name in same):
            return False
        mine = self.sizes | {"windows": self.windows}
        theirs = other.sizes | {"windows": other.windows}
        if mine.keys() != theirs.keys() or mine == theirs:
            return False
        differing = [(mine[name], theirs[name]) for name in mine if mine[name] != theirs[name]]
        # A size of zero may stand for something else, as no factors stand for a dense covariance.
        return all(type(large) is int and type(small) is int and large > small > 0 for large, small in differing)

    @property
    def settings(self) -> dict[str, Any]:
        """Its fields, but for its sizes."""
        return {name: getattr(self, name) for name in RUN_FIELDS}

    @property
    def fields(self) -> dict[str, Any]:
        """The cell, as its record has it."""
        return self.settings | {"sizes": self.sizes}

    @property
    def identity(self) -> dict[str, Any]:
        """What tells cells apart on disk."""
        return identity(self.settings, self.sizes)

    @property
    def key(self) -> str:
        """A file name that no other cell has."""
        return f"{file_stem(self.layer, self.problem, self.sizes)}_{digest(self.identity)}"

    def __str__(self) -> str:
        return " ".join([self.layer, *describe_problem(self.problem, self.sizes)])


RUN_FIELDS = [field.name for field in fields(Cell) if field.name != "size_pairs"]
