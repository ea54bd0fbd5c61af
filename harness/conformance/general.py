"""Checks of a general layer on QPs that are not portfolios."""

from typing import Any

from ..cell import Cell
from ..workload import Workload, cell_reference
from .subject import Subject


def _require_correct(subject: Subject, problem: str, **sizes: Any) -> None:
    cell = Cell.of(subject.name, problem, device=subject.device, tol=subject.tol, windows=3, **sizes)
    workload = Workload(cell)
    solution = workload.forward()
    subject.require_within(workload.errors(cell_reference(cell), solution, workload.backward(solution)))


def dense_qp(subject: Subject) -> None:
    _require_correct(subject, "random-qp", variables=12, equalities=2)


def sparse_qp(subject: Subject) -> None:
    _require_correct(subject, "random-qp", variables=40, density=0.1)


def no_equalities(subject: Subject) -> None:
    _require_correct(subject, "random-qp", variables=8, equalities=0)


def no_inequalities(subject: Subject) -> None:
    _require_correct(subject, "random-qp", variables=8, constraints=0, equalities=2)


def simplex_projection(subject: Subject) -> None:
    _require_correct(subject, "projection", variables=12)


def bounded_control(subject: Subject) -> None:
    _require_correct(subject, "mpc", states=3, controls=2, horizon=4)


CHECKS = (dense_qp, sparse_qp, no_equalities, no_inequalities, simplex_projection, bounded_control)
