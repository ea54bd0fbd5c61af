"""Converts format 1 of a record, which a row of summary.csv also has. Nothing else reads meaning from a sentence.

It gave a cell the fields of its identity. Its earlier records keep their findings only as the words of `reason`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from ..plan.families import DEFAULT_PROBLEM
from ..plan.identity import BLANK_PORTFOLIO, OPTIONAL
from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Finding, Kind, Status, Verdict

_FAULT = re.compile(r"(?:(?P<input>.*) )?(?P<what>weight|gradient) error (?P<size>\S+) > (?P<limit>\S+)")
_SIZE = re.compile(r'(\w+)=("(?:[^"\\]|\\.)*"|\S+)')
_NO_REFERENCE = "no reference: "
_BAD_FILE = "bad file: "
_OUTGROWN = (Finding(Kind.OUTGROWN),)


def _fault(words: str) -> Finding:
    found = _FAULT.fullmatch(words)
    if found is None:
        return Finding(Kind.FAILED_CHECK, words)
    kind = Kind.WRONG_SOLUTION if found["what"] == "weight" else Kind.WRONG_GRADIENT
    return Finding(kind, found["input"] or "", float(found["size"]), float(found["limit"]))


def findings_in(status: Status, reason: str) -> tuple[Finding, ...]:
    if not reason:
        return ()
    if reason == reason_for(Verdict(status, _OUTGROWN)):
        return _OUTGROWN
    if status == Status.OK:
        return (Finding(Kind.GRADIENT_NOT_JUDGED),)
    if status == Status.INACCURATE:
        return tuple(map(_fault, reason.split("; ")))
    if reason.startswith(_NO_REFERENCE):
        kind = Kind.NO_SOLUTION if status == Status.ERROR else Kind.NO_REFERENCE
        return (Finding(kind, detail=reason.removeprefix(_NO_REFERENCE)),)
    if reason.startswith(_BAD_FILE):
        return (Finding(Kind.BAD_FILE, detail=reason.removeprefix(_BAD_FILE)),)
    failure, _, no_reference = reason.partition(f"; {_NO_REFERENCE}")
    kind = Kind.FAILED_IMPORT if failure.startswith(("ModuleNotFoundError", "ImportError")) else Kind.FAILURE
    if no_reference:
        return Finding(kind, detail=failure), Finding(Kind.NO_REFERENCE, detail=no_reference)
    return (Finding(kind, detail=failure),)


def with_sizes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """With the family's own `sizes`, in place of the portfolio's fields and the text `size`."""
    content = OPTIONAL | dict(stored)
    text = content.pop("size")
    of_portfolio = {name: content.pop(name) for name in BLANK_PORTFOLIO if name in content}
    if content["problem"] == DEFAULT_PROBLEM:
        return content | {"sizes": of_portfolio}
    return content | {"sizes": {name: json.loads(value) for name, value in _SIZE.findall(text)}}


def upgraded_record(stored: Mapping[str, Any]) -> dict[str, Any]:
    content = with_sizes(stored)
    if "findings" not in content:
        findings = findings_in(Status(content["status"]), content.get("reason", ""))
        content["findings"] = [finding._asdict() for finding in findings]
    return content
