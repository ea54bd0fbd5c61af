"""Gives some members of a batch to another solver, and finishes its answers in our kernels."""

from typing import NamedTuple

import numpy as np

from ...problems.standard import ArrayProgram
from ..interface.errors import SolveStatus
from ..outside.clarabel_solver import Clarabel
from ..outside.pool import Pool, stacked
from . import certificates, stages
from .batch import ProgramBatch
from .records import STEPS

_FALLBACK_TOL = 1e-9
# The fallback's unit of length, in ours. A solution may lie at a limit that looked too far to matter.
_REACHES = (1.0, 1e6, 1e12, 1e20)


class _Units(NamedTuple):
    """Of each member."""

    x: np.ndarray
    rows: np.ndarray
    objective: np.ndarray


def _in_units(program: ArrayProgram, members: np.ndarray, units: _Units) -> ArrayProgram:
    structure = program.structure
    equalities = structure.A.shape[0]
    x, rows, objective = units
    P, q, G, h, A, b = (part[members] for part in program.parts)
    scaled = (
        P * x[:, structure.P.rows] * (x / objective)[:, structure.P.columns],
        q * x / objective,
        G * x[:, structure.G.columns] / rows[:, equalities + structure.G.rows],
        h / rows[:, equalities:],
        A * x[:, structure.A.columns] / rows[:, structure.A.rows],
        b / rows[:, :equalities],
    )
    return ArrayProgram(structure, *scaled)


def hand_over(
    batch: ProgramBatch, members: np.ndarray, pool: Pool, tol: float, reach: float | None
) -> dict[int, SolveStatus]:
    """Returns the members that are proved to have no solution. With no reach, the solver gets the data as it is."""
    structure = batch.program.structure
    equalities, n = structure.A.shape
    own = batch.units[members, :-1]
    sizes = np.ones_like(own) if reach is None else reach * own
    units = _Units(*np.split(sizes, [n, -1], axis=1))
    program = _in_units(batch.program, members, units)
    answers = pool.solve(tol, program)
    batch.outside_solvers.append(pool.name)

    x = stacked(answers, "x")
    y = np.hstack([stacked(answers, "y"), stacked(answers, "z")])
    slack = np.zeros_like(y)
    slack[:, equalities:] = program.h
    np.subtract.at(slack.T, equalities + structure.G.rows, (program.G * x[:, structure.G.columns]).T)
    batch.report[members, STEPS] += [answer.iterations for answer in answers]
    stages.polish(batch, members, np.hstack([x * units.x, y * units.objective / units.rows, slack * units.rows]))

    proofs = zip(members.tolist(), program.instances(), answers, strict=True)
    return {
        member: answer.status
        for member, instance, answer in proofs
        if answer.status is not None and certificates.proves_no_solution(structure, instance, answer)
    }


def _to_clarabel(batch: ProgramBatch, members: np.ndarray, reach: float | None) -> dict[int, SolveStatus]:
    pool = Pool(Clarabel, keeps=False, iterative_refinement_enable=True)
    return hand_over(batch, members, pool, _FALLBACK_TOL, reach) if len(members) else {}


def complete(batch: ProgramBatch) -> dict[int, SolveStatus]:
    """Tries all the means for the members that are not settled, and Clarabel last. Returns those that have failed.

    A member that is far from solved goes to Clarabel sooner, so that one with no solution is found out quickly.
    """
    stages.rescale(batch)
    if batch.is_settled:
        return {}
    proved = _to_clarabel(batch, stages.far_from_solved(batch), _REACHES[0])
    stages.persevere(batch, np.delete(batch.everyone, list(proved)))
    for reach in (_REACHES[0], None, *_REACHES[1:]):
        # On a nearly flat objective, a tolerable residual can hide the wrong face. So it does not end the first tries.
        is_far = reach is not None and reach > _REACHES[0]
        short = batch.unsolved(batch.everyone) if is_far else batch.unsettled(batch.everyone)
        proved |= _to_clarabel(batch, short[~np.isin(short, list(proved))], reach)
    return dict.fromkeys(batch.unsolved(batch.everyone).tolist(), SolveStatus.NOT_CONVERGED) | proved
