"""Takes the Newton steps of eight small members abreast, so that no lane waits for another's arithmetic.

A member begins alone, is seated in a free lane, and gives the lane up as soon as it is done. If the active-set
method fails on it, it goes on alone. No answer depends on the lane or, but in a chain, on the other members.
"""

from typing import Any

import numpy as np

from ..job import LANES
from ..runtime.pointers import take_ticket
from ..runtime.simd import bits, inlined, kernel, load, lowest, store
from ..solvers import active_set, backward, forward
from ..workspace import Progress, Work, load_member
from . import queue
from .queue import row_of, stages_of, support_of


@inlined
def _spread(target: np.ndarray, lane: int, source: np.ndarray, n: int) -> None:
    for i in range(n):
        target[LANES * i + lane] = source[i]


@inlined
def _collect(target: np.ndarray, source: np.ndarray, lane: int, n: int) -> None:
    for i in range(n):
        target[i] = source[LANES * i + lane]


@kernel
def _spread_rows(target: np.ndarray, lane: int, source: np.ndarray, n: int) -> None:
    for k in range(len(source)):
        _spread(target[k], lane, source[k], n)


@kernel
def _spread_problem(team: Work, lane: int, one: Work) -> None:
    n = one.n
    _spread(team.lower, lane, one.lower, n)
    _spread(team.upper, lane, one.upper, n)
    _spread(team.penalty, lane, one.penalty, n)
    _spread(team.inverse_penalty, lane, one.inverse_penalty, n)
    for s in range(len(one.risk)):
        _spread_rows(team.risk[s], lane, one.risk[s], n)


@kernel
def _seat(team: Work, lane: int, one: Work, job: Any, tol: float, b: int) -> None:
    load_member(one, job, b)
    n, forecast, weights = one.n, stages_of(job, job.forecast, b), stages_of(job, job.weights, b)
    forward.prepare(one, tol, forecast, forward.first_attempt(job.warm > 0), weights)
    _spread_problem(team, lane, one)
    _spread_rows(team.progress, lane, one.progress, 1)
    _spread_rows(team.forecast, lane, one.forecast, n)
    _spread_rows(team.offset, lane, one.offset, n)
    _spread_rows(team.curvature, lane, one.curvature, n)
    _spread_rows(team.estimate, lane, one.estimate, n)
    _spread_rows(team.weights, lane, one.weights, n)
    _spread_rows(team.gradient, lane, one.gradient, n)
    _spread_rows(team.free, lane, one.free, n)


@kernel
def _finish(team: Work, lane: int, one: Work, job: Any, tol: float, b: int) -> None:
    progress, weights = team.progress, stages_of(job, job.weights, b)
    steps, residual = int(progress[Progress.STEPS.value, lane]), progress[Progress.RESIDUAL.value, lane]
    if residual <= progress[Progress.TARGET.value, lane] < np.inf:
        for k in range(1, one.horizon + 1):
            _collect(one.weights[k], team.weights[k], lane, one.n)
        forward.write_weights(one, weights)
        queue.report(job, b, steps, residual / progress[Progress.SCALE.value, lane], True)
        queue.write_support(one, job, b)
    else:
        queue.report(job, b, steps, residual, False)
        queue.solve(one, job, tol, b, forward.first_attempt(job.warm > 0) + 1)


@kernel
def _solve_independent(team: Work, one: Work, job: Any, tol: float, counter: np.ndarray) -> None:
    seated, done = team.progress[Progress.MEMBER.value], 2**LANES - 1
    store(seated, 0, -1.0)
    while True:
        while done:
            lane, done = lowest(done), done & (done - 1)
            if seated[lane] >= 0:
                _finish(team, lane, one, job, tol, int(seated[lane]))
            b = take_ticket(counter)
            if b < job.members:
                _seat(team, lane, one, job, tol, b)
            seated[lane] = b if b < job.members else -1
        busy = bits(load(seated, 0) + 1.0)
        if not busy:
            return
        done = active_set.advance(team) & busy


@kernel
def _solve_run(team: Work, one: Work, job: Any, tol: float, head: int, end: int) -> None:
    """Members `head` to `end` - 1 of a chain. Member b has lane b mod 8, and they leave in order."""
    tail = head
    while head < end:
        while tail < min(head + LANES, end):
            _seat(team, tail % LANES, one, job, tol, tail)
            _spread(team.carried, tail % LANES, row_of(job, job.carried, tail), one.n)
            tail += 1
        team.oldest, team.linked = head % LANES, tail - head - 1
        done = active_set.advance(team)
        while head < tail and done >> head % LANES & 1:
            _finish(team, head % LANES, one, job, tol, head)
            head += 1
            if head < tail:
                _collect(row_of(job, job.holdings, head), team.weights[0], head % LANES, one.n)
            if head < end and queue.inherit(job, head) and head < tail:  # the one before had to go on alone
                _seat(team, head % LANES, one, job, tol, head)
                done = 0


@kernel
def solve(team: Work, one: Work, job: Any, tol: float, counter: np.ndarray) -> None:
    """Solve members until the queue is empty."""
    if job.run == 1:
        _solve_independent(team, one, job, tol, counter)
        return
    while True:
        first = take_ticket(counter) * job.run
        if first >= job.members:
            return
        _solve_run(team, one, job, tol, first, min(first + job.run, job.members))


@kernel
def _seat_adjoint(team: Work, lane: int, one: Work, job: Any, b: int) -> None:
    load_member(one, job, b)
    _spread_problem(team, lane, one)
    team.progress[Progress.DAMPING.value, lane] = one.damping
    _spread(team.weights[0], lane, one.weights[0], one.n)
    weights, cotangent, support = stages_of(job, job.weights, b), stages_of(job, job.forecast, b), support_of(job, b)
    for k in range(one.horizon):
        _spread(team.weights[k + 1], lane, weights[k], one.n)
        _spread(team.forecast[k + 1], lane, cotangent[k], one.n)
        _spread(team.free[k + 1], lane, support[k], one.n)


@kernel
def solve_adjoints(team: Work, one: Work, job: Any, tol: float, counter: np.ndarray) -> None:
    """Eight at a time, until the queue is empty. One whose residual is too large is solved again alone."""
    residuals = team.progress[Progress.RESIDUAL.value]
    while True:
        first = take_ticket(counter) * LANES
        if first >= job.members:
            return
        for b in range(first, min(first + LANES, job.members)):
            _seat_adjoint(team, b - first, one, job, b)
        store(residuals, 0, backward.solve_abreast(team))
        for b in range(first, min(first + LANES, job.members)):
            lane, adjoint, to_holdings = b - first, stages_of(job, job.result, b), row_of(job, job.start, b)
            if not residuals[lane] <= tol:
                queue.solve_adjoint(one, job, tol, b)
                continue
            for k in range(one.horizon):
                _collect(adjoint[k], team.weights[k + 1], lane, one.n)
            for i in range(one.n):
                to_holdings[i] = team.curvature[1, LANES * i + lane] * adjoint[0, i]
            queue.report(job, b, 1, residuals[lane], True)
