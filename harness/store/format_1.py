"""Records up to release 1a14b1d, and every summary.csv, keep a cell's findings only as the words of `reason`."""

import re

from ..verdicts.reasons import reason_for
from ..verdicts.verdict import Finding, Kind, Status, Verdict

_FAULT = re.compile(r"(?:(?P<input>.*) )?(?P<what>weight|gradient) error (?P<size>\S+) > (?P<limit>\S+)")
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
