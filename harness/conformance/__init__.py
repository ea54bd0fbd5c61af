"""The checks that our own layers pass, for any layer."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import torch

from ...layers import LayerUnavailableError, QPLayer, make_layer
from ...problems.qp import Projection
from ..cell import Cell
from . import behaviour, constrained, general, numerics, torch_features
from .interfaces import use_of
from .sampled import constrained_case, random_case, suits_the_oracle
from .subject import FaultError, Subject

Checks = Mapping[str, Callable[[Subject], None]]
Argument = TypeVar("Argument")


def _by_name(checks: Iterable[Callable[[Subject], None]]) -> Checks:
    return {check.__name__: check for check in checks}


CHECKS = _by_name(numerics.CHECKS + behaviour.CHECKS)
CONSTRAINED, GENERAL, TORCH_FEATURES = (_by_name(module.CHECKS) for module in (constrained, general, torch_features))
_FEW_ASSETS = 8
_COPIES = 4


def _fault(check: Callable[[Argument], None], argument: Argument, may_refuse: bool = False) -> str | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* gives no gradient through")
            check(argument)
    except Exception as error:
        if may_refuse and isinstance(error, LayerUnavailableError):
            raise
        prefix = "" if isinstance(error, FaultError | LayerUnavailableError) else f"{type(error).__name__}: "
        return prefix + " ".join(str(error).split())[:200]
    return None


def run_checks(subject: Subject, checks: Checks = CHECKS) -> Iterator[tuple[str, str | None]]:
    """Each check's name, and its fault or None. Raises LayerUnavailableError if the layer cannot run at all."""
    if checks is not GENERAL:
        use_of(subject)
    for name, check in checks.items():
        yield name, _fault(check, subject, may_refuse=checks is CHECKS)


def takes_general_qps(subject: Subject) -> bool:
    try:
        return isinstance(make_layer(subject.name, Projection(2), tol=subject.tol), QPLayer)
    except Exception:  # a layer written for portfolios can fail in any way on another kind of spec
        return False


def run_random(
    subject: Subject,
    count: int,
    markets: list[pd.DataFrame],
    first: int = 0,
    beyond_paper: bool = False,
    oracle_every: int = 1,
) -> Iterator[tuple[bool, str | None]]:
    """For `count` seeds from `first`: whether the oracle judged the problem, and its fault or None."""
    for seed in range(first, first + count):
        case = subject.on_device((constrained_case if beyond_paper else random_case)(seed, markets))
        try:
            subject.layer(case)
        except LayerUnavailableError:  # a QP layer gets the problem with a cost that it can take
            case = case.changed(spec=replace(case.spec, turnover="quadratic"))
        judged = suits_the_oracle(case) and seed % oracle_every == 0
        if case.spec.n_assets <= _FEW_ASSETS and seed % 3 == 0:  # a layer may solve a batch in another way
            case = case.map(lambda tensor: tensor.repeat_interleave(_COPIES, 0))
        check = subject.require_correct if judged else partial(subject.require_optimal, ask_oracle=False)
        fault = _fault(check, case, may_refuse=True)
        spec = case.spec
        yield judged, fault and f"seed {seed}, N={spec.n_assets} H={spec.horizon} {spec.turnover}: {fault}"


def score_layer(cell: Cell, max_weight_error: float, max_gradient_error: float) -> dict[str, Any]:
    """A stress cell's measurements."""
    torch.set_num_threads(cell.threads)
    turnover = cell.sizes["turnover"]
    subject = Subject(cell.layer_name, turnover, cell.tol, cell.device, max_weight_error, max_gradient_error)
    scores = {}
    for group, checks in (("checks", CHECKS), ("habits", TORCH_FEATURES)):
        faults = dict(run_checks(subject, checks))
        scores |= {group: faults, f"{group}_passed": list(faults.values()).count(None), f"{group}_run": len(faults)}
    return scores
