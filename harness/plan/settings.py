"""What holds for every cell of a run."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import psutil

from ...problems.dataset import Dataset
from ...problems.validation import require_number
from ..jobs.environment import starting_variables
from ..jobs.folder import varying_settings
from ..jobs.isolate import Limits
from .cell import Cell

_MUST_MATCH = ("timeout", "memory_mb", "max_weight_error", "max_gradient_error")


@dataclass(frozen=True)
class RunSettings:
    """`memory_mb` of None means 80% of the memory of the machine that runs the cell."""

    datasets: Sequence[Dataset] = field(default=())
    timeout: float = 120.0
    memory_mb: float | None = None
    max_weight_error: float = 1e-4
    max_gradient_error: float = 1e-3
    sampling: float = 1.0
    """The least time, in seconds, for which a cell repeats."""
    variables: dict[str, str] = field(default_factory=starting_variables)
    """Those of the process that starts the run, which every cell gets, wherever it runs."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells a worker that the cells of a new run have begun."""

    def __post_init__(self) -> None:
        for name in (*_MUST_MATCH, "sampling"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=name != "sampling")

    @property
    def limits(self) -> Limits:
        return Limits(self.timeout, self.memory_mb or 0.8 * psutil.virtual_memory().total / 2**20)

    def judge(self, measured: dict[str, Any]) -> tuple[str, str]:
        """The status and reason of a cell that ran to its end."""
        if "checks" in measured:
            faults = [name for name, fault in measured["checks"].items() if fault]
        else:
            limits = {"weight": self.max_weight_error, "gradient": self.max_gradient_error}
            errors = {name: measured.get(f"{name}_error", 0.0) for name in limits}
            faults = [
                f"{name} error {errors[name]:.2g} > {limit:g}" for name, limit in limits.items() if errors[name] > limit
            ]
        return "inaccurate" if faults else "ok", "; ".join(faults)


def describe_run(cells: Sequence[Cell], settings: RunSettings) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    limits = {name: getattr(settings, name) for name in _MUST_MATCH}
    data = sorted(dataset.hash for dataset in settings.datasets)
    return varying_settings([cell.settings for cell in cells]) | limits | {"data": data}
