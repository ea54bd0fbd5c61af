"""What holds for every cell of a run."""

import uuid
from collections.abc import Mapping, Sequence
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

NO_REFERENCE = "no_reference"


def error_names(measured: Mapping[str, Any]) -> list[str]:
    """The solution's error, and each input's gradient's; or the worst of those, where no more is known."""
    each = [name for name, value in measured.items() if name.endswith("_gradient_error") and value == value]
    return ["weight_error", *(each or ["gradient_error"])]


def describe_error(name: str) -> str:
    return name.replace("_gradient_error", " gradient_error").replace("_error", " error")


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
    patience: float | None = None
    """If set, a cell is stopped once it has taken this many times as long as the first cell of its problem."""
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
            failed = [name for name, fault in measured["checks"].items() if fault]
            return "inaccurate" if failed else "ok", "; ".join(failed)
        faults, doubts = [], []
        for name in error_names(measured):
            error = measured.get(name, 0.0)
            limit = self.max_weight_error if name == "weight_error" else self.max_gradient_error
            if measured.get(f"{name}_low", error) > limit:
                faults.append(f"{describe_error(name)} {error:.2g} > {limit:g}")
            elif (high := measured.get(f"{name}_high", error)) > limit:
                low = measured[f"{name}_low"]
                doubts.append(f"{describe_error(name)} may be anything from {low:.2g} to {high:.2g}")
        if faults or not doubts:
            return "inaccurate" if faults else "ok", "; ".join(faults)
        return NO_REFERENCE, f"no reference: the problem is too ill-conditioned, so that the {'; '.join(doubts)}"


def describe_run(cells: Sequence[Cell], settings: RunSettings) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    limits = {name: getattr(settings, name) for name in _MUST_MATCH}
    data = sorted(dataset.hash for dataset in settings.datasets)
    return varying_settings([cell.settings for cell in cells]) | limits | {"data": data}
