import json
import math

import pytest

from layerbench.harness.cell import Cell
from layerbench.harness.plan.settings import RunSettings
from layerbench.harness.store.format_1 import findings_in
from layerbench.harness.store.records import Record
from layerbench.harness.verdicts.errors import Errors, lost_accuracy
from layerbench.harness.verdicts.reasons import reason_for
from layerbench.harness.verdicts.verdict import Change, Finding, Kind, Status, Verdict

RIGHT = {"weight_error": 1e-9, "gradient_error": 1e-9, "P_gradient_error": 1e-9, "q_gradient_error": 1e-9}
ONLY_THE_WORST = {"weight_error": 1e-9, "gradient_error": 1e-9}
IN_DOUBT = {"q_gradient_error": 1e-3, "q_gradient_error_low": 1e-4, "q_gradient_error_high": 1e-2}


@pytest.mark.parametrize(
    "measured, verdict, reason",
    [
        (RIGHT, Verdict(Status.OK), ""),
        (
            RIGHT | IN_DOUBT | {"weight_error": 0.5},
            Verdict(Status.INACCURATE, (Finding(Kind.WRONG_SOLUTION, "", 0.5, 1e-4),)),
            "weight error 0.5 > 0.0001",
        ),
        (
            RIGHT | {"weight_gradient_error": 2.0},
            Verdict(Status.INACCURATE, (Finding(Kind.WRONG_GRADIENT, "weight", 2.0, 1e-3),)),
            "weight gradient error 2 > 0.001",
        ),
        (
            ONLY_THE_WORST | {"gradient_error": 0.25},
            Verdict(Status.INACCURATE, (Finding(Kind.WRONG_GRADIENT, "", 0.25, 1e-3),)),
            "gradient error 0.25 > 0.001",
        ),
        (
            RIGHT | IN_DOUBT,
            Verdict(Status.NO_REFERENCE, (Finding(Kind.GRADIENT_IN_DOUBT, "q", 1e-2, 1e-3, least=1e-4),)),
            "no reference: the problem is too ill-conditioned, so that the q gradient error may be anything from "
            "0.0001 to 0.01",
        ),
        (
            {"checks": {"no_grad": None, "vmap": "it differs"}},
            Verdict(Status.INACCURATE, (Finding(Kind.FAILED_CHECK, "vmap"),)),
            "vmap",
        ),
    ],
)
def test_a_verdict_is_worded_and_stored(measured, verdict, reason):
    assert RunSettings().judge(measured) == verdict and reason_for(verdict) == reason
    record = Record.of(Cell.of("kkt").fields, verdict, {"data": "", "data_hash": "", "hardware": ""})
    assert Record.from_stored(json.loads(json.dumps(record.as_stored()))) == record
    if verdict.status != Status.NO_REFERENCE:
        assert findings_in(verdict.status, reason) == verdict.findings


@pytest.mark.parametrize(
    "kinds",
    [[Kind.NO_SOLUTION], [Kind.BAD_FILE], [Kind.FAILURE], [Kind.FAILURE, Kind.NO_REFERENCE]],
)
def test_a_summary_keeps_the_kind_of_a_failure(kinds):
    verdict = Verdict(Status.ERROR, tuple(Finding(kind, detail="why; and more") for kind in kinds))
    assert findings_in(Status.ERROR, reason_for(verdict)) == verdict.findings


def test_every_kind_has_words():
    assert all(reason_for(Verdict(Change.WORSE, (Finding(kind, "q", 2.0, 1.0, 0.5, "why"),))) for kind in Kind)


@pytest.mark.parametrize(
    "old, new, reason",
    [
        (RIGHT, RIGHT, ""),
        (
            RIGHT | {"P_gradient_error": 2.0},
            RIGHT | {"P_gradient_error": 2.0, "q_gradient_error": 2.0},
            "larger q gradient error",
        ),
        (RIGHT, RIGHT | {"q_gradient_error": math.nan}, "no gradient to q"),
        (RIGHT, {"weight_error": 1e-9}, "no gradient to P; no gradient to q"),
        (ONLY_THE_WORST, {"weight_error": 1e-9, "gradient_error": math.nan}, "no gradient to any input"),
        (RIGHT, {"weight_error": 1.0, "gradient_error": 1.0}, "larger weight error; larger gradient error"),
        (RIGHT, {"weight_error": math.nan}, ""),
    ],
)
def test_a_loss_of_accuracy_is_found_for_each_input(old, new, reason):
    losses = lost_accuracy(Errors.of(old), Errors.of(new))
    assert reason_for(Verdict(Change.WORSE, tuple(losses))) == reason
