"""A record is all that is known of one measured cell. Each is stored in a file of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...problems.storage import Format, read_json, write_json
from ..cell import RUN_FIELDS, Cell
from ..verdicts.errors import Errors
from ..verdicts.noise import Quartiles
from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Finding, Kind, Status, Verdict
from .format_1 import upgraded_record

_FORMAT = Format("layerbench-record", (upgraded_record,))
_MEASURED_SETTINGS = [name for name in RUN_FIELDS if name not in ("layer", "checked")]
CONDITIONS = [*_MEASURED_SETTINGS, "sizes", "data", "data_hash", "hardware"]
"""What makes two cells the same problem under the same conditions, whatever the layer."""


@dataclass(frozen=True)
class Record:
    columns: Mapping[str, Any]
    """The cell and its `sizes`, its status and reason, its measurements and their origin."""
    verdict: Verdict

    @classmethod
    def of(cls, cell: Mapping[str, Any], verdict: Verdict, others: Mapping[str, Any]) -> "Record":
        return cls({**cell, "status": verdict.status.value, "reason": reason_for(verdict), **others}, verdict)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Record":
        """Raises a ValueError that says what it lacks."""
        columns = dict(stored)
        for name in ("layer", "status", "findings", *CONDITIONS):
            if name not in columns:
                raise ValueError(f"it lacks {name}")
        status = Status(columns["status"])
        findings = (Finding(**finding | {"kind": Kind(finding["kind"])}) for finding in columns.pop("findings"))
        return cls(columns, Verdict(status, tuple(findings)))

    def as_stored(self) -> dict[str, Any]:
        return {**self.columns, "findings": [finding._asdict() for finding in self.verdict.findings]}

    def with_columns(self, **columns: object) -> "Record":
        return Record({**self.columns, **columns}, self.verdict)

    @property
    def layer(self) -> str:
        return self.columns["layer"]

    @property
    def problem(self) -> str:
        return self.columns["problem"]

    @property
    def is_ok(self) -> bool:
        return self.verdict.status == Status.OK

    @property
    def errors(self) -> Errors:
        return Errors.of(self.columns)

    @property
    def is_timed(self) -> bool:
        return "forward_s" in self.columns

    @property
    def has_backward_time(self) -> bool:
        return "backward_s" in self.columns

    @property
    def seconds(self) -> float:
        """Of both passes."""
        return Quartiles.of(self.columns).median

    @property
    def differentiates_only(self) -> str | None:
        """The inputs that get a gradient, if not all do."""
        return self.columns.get("differentiates_only")

    @property
    def set_up(self) -> str | None:
        """Which of a peer's set-ups ran, if the run could choose."""
        return self.columns.get("set_up")

    @property
    def code(self) -> dict[str, str] | None:
        """The stamps of the code that made it. The first two releases kept none."""
        return self.columns.get("code")


def record_path(folder: Path, cell: Cell) -> Path:
    return folder / "records" / f"{cell.key}.json"


def write_record(folder: Path, cell: Cell, record: Record) -> None:
    write_json(record_path(folder, cell), _FORMAT, record.as_stored())


def read_record(path: Path) -> Record:
    stored = read_json(path, _FORMAT)
    try:
        return Record.from_stored(stored)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it to have it made again") from error


def read_records(folder: Path) -> list[Record]:
    records = [read_record(path) for path in sorted((folder / "records").glob("*.json"))]
    return sorted(records, key=lambda record: record.columns.get("position", 0))
