"""What holds for every cell of a run."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...layers.interface.memory import machine_bytes
from ...problems.dataset import Dataset
from ...problems.validation import require_number
from ..cell import Cell
from ..jobs.environment import starting_variables
from ..jobs.folder import varying_settings
from ..jobs.isolate import Limits
from ..verdicts.errors import Errors, judge
from ..verdicts.verdict import Finding, Kind, Status, Verdict

_MUST_MATCH = ("timeout", "memory_mb", "max_weight_error", "max_gradient_error")
_MAY_BE_ZERO = ("sampling", "tuning_seconds")
_MEMORY_SHARE = 0.8


@dataclass(frozen=True)
class RunSettings:
    """`memory_mb` of None means 80% of the memory of the machine or the container that runs the cell."""

    datasets: Sequence[Dataset] = field(default=())
    timeout: float = 120.0
    memory_mb: float | None = None
    max_weight_error: float = 1e-4
    max_gradient_error: float = 1e-3
    sampling: float = 1.0
    """The least time, in seconds, for which a cell repeats."""
    patience: float | None = None
    """If set, a cell is stopped once it has taken this many times as long as the first cell of its problem."""
    problem_seconds: float | None = None
    """If set, no cell is started this long after the second cell of its problem has ended."""
    skips_larger: bool = False
    """Whether a layer that has passed the limit of time or memory is spared the larger sizes of that problem."""
    oracle_timeout: float | None = None
    """In place of `timeout`, for the oracle."""
    tuning_seconds: float = 0.0
    """How long a cell may spend on a peer's other set-ups, if the first is not right."""
    variables: dict[str, str] = field(default_factory=starting_variables)
    """Those of the process that starts the run, which every cell gets, wherever it runs."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells a worker that the cells of a new run have begun."""

    def __post_init__(self) -> None:
        for name in (*_MUST_MATCH, *_MAY_BE_ZERO, "oracle_timeout"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=name not in _MAY_BE_ZERO)

    @property
    def limits(self) -> Limits:
        return Limits(self.timeout, self.memory_mb or _MEMORY_SHARE * machine_bytes() / 2**20)

    @property
    def oracle_limits(self) -> Limits:
        return replace(self.limits, seconds=self.oracle_timeout or self.timeout)

    def judge(self, measured: Mapping[str, Any]) -> Verdict:
        """On a cell that ran to its end."""
        if "checks" not in measured:
            return judge(Errors.of(measured), self.max_weight_error, self.max_gradient_error)
        failed = [Finding(Kind.FAILED_CHECK, name) for name, fault in measured["checks"].items() if fault]
        return Verdict(Status.INACCURATE if failed else Status.OK, tuple(failed))


def describe_run(cells: Sequence[Cell], settings: RunSettings) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    limits = {name: getattr(settings, name) for name in _MUST_MATCH}
    data = sorted(dataset.hash for dataset in settings.datasets)
    return varying_settings([cell.identity for cell in cells]) | limits | {"data": data}
