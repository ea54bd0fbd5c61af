"""The checks that our own layers pass, for any layer."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import torch

from ...layers import LayerUnavailableError
from ..cell import Cell
from . import behaviour, numerics
from .sampled import random_case, suits_the_oracle
from .subject import FaultError, Subject

CHECKS: dict[str, Callable[[Subject], None]] = {check.__name__: check for check in numerics.CHECKS + behaviour.CHECKS}


def _fault(check: Callable[[Any], None], argument: Any) -> str | None:
    try:
        check(argument)
    except LayerUnavailableError:
        raise
    except Exception as error:
        prefix = "" if isinstance(error, FaultError) else f"{type(error).__name__}: "
        return prefix + " ".join(str(error).split())[:200]
    return None


def run_checks(subject: Subject) -> Iterator[tuple[str, str | None]]:
    """Each check's name, and its fault or None. Raises LayerUnavailableError if the layer cannot run."""
    subject.layer(subject.case())
    for name, check in CHECKS.items():
        yield name, _fault(check, subject)


def run_random(subject: Subject, count: int, markets: list[pd.DataFrame]) -> Iterator[tuple[bool, str | None]]:
    """For seeds 0 to count - 1: whether the oracle judged the problem, and its fault or None."""
    for seed in range(count):
        case = random_case(seed, markets)
        judged = suits_the_oracle(case)
        fault = _fault(subject.require_correct if judged else subject.require_optimal, case)
        yield judged, fault and f"seed {seed}, {case.spec}: {fault}"


def score_layer(cell: Cell, max_weight_error: float, max_gradient_error: float) -> dict[str, Any]:
    """A stress cell's measurements."""
    torch.set_num_threads(cell.threads)
    subject = Subject(cell.layer_name, cell.turnover, cell.tol, cell.device, max_weight_error, max_gradient_error)
    checks = dict(run_checks(subject))
    return {
        "checks": checks,
        "checks_passed": sum(fault is None for fault in checks.values()),
        "checks_run": len(checks),
    }
