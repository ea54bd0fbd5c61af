"""Findings in words, as the column `reason` has them."""

from .verdict import IN_DOUBT, Finding, Kind, Verdict

_WORDS = {
    Kind.WRONG_SOLUTION: "{error} {size:.2g} > {limit:g}",
    Kind.WRONG_GRADIENT: "{error} {size:.2g} > {limit:g}",
    Kind.SOLUTION_IN_DOUBT: "{error} may be anything from {least:.2g} to {size:.2g}",
    Kind.GRADIENT_IN_DOUBT: "{error} may be anything from {least:.2g} to {size:.2g}",
    Kind.GRADIENT_NOT_JUDGED: "the gradient to {subject} was not judged",
    Kind.FAILED_CHECK: "{subject}",
    Kind.NO_REFERENCE: "no reference: {detail}",
    Kind.NO_SOLUTION: "no reference: {detail}",
    Kind.BAD_FILE: "bad file: {detail}",
    Kind.FAILED_IMPORT: "{detail}",
    Kind.FAILURE: "{detail}",
    Kind.NOT_TRIED: "it was not tried, since the time for this problem had run out",
    Kind.OUTGROWN: "it was not tried, since a smaller problem passed the limit",
    Kind.SLOWER: "slower {subject}",
    Kind.SPEED_IN_DOUBT: "{subject}",
    Kind.SLOWDOWN: "{size:.2f} times as slow",
    Kind.LARGER_SOLUTION_ERROR: "larger {error}",
    Kind.LARGER_GRADIENT_ERROR: "larger {error}",
    Kind.LOST_GRADIENT: "no gradient to {input}",
    Kind.WORSE_STATUS: "now {subject}",
    Kind.NEWLY_FAILED_CHECK: "fails {subject}",
    Kind.LACKING: "{subject} lacks {detail}",
}
_OF_THE_SOLUTION = (Kind.WRONG_SOLUTION, Kind.SOLUTION_IN_DOUBT, Kind.LARGER_SOLUTION_ERROR)


def name_of_error(finding: Finding) -> str:
    if finding.kind in _OF_THE_SOLUTION:
        return "weight error"
    return f"{finding.subject} gradient error".lstrip()


def _in_words(finding: Finding) -> str:
    if finding.kind == Kind.GRADIENT_NOT_JUDGED and not finding.subject:
        return "no gradient was judged"
    names = {"error": name_of_error(finding), "input": finding.subject or "any input"}
    return _WORDS[finding.kind].format(**finding._asdict(), **names)


def reason_for(verdict: Verdict) -> str:
    words = "; ".join(map(_in_words, verdict.findings))
    if verdict.has(*IN_DOUBT):
        return f"no reference: the problem is too ill-conditioned, so that the {words}"
    return words
