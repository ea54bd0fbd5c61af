"""Newton steps for eight small instances at once, one in each SIMD lane.

An instance is prepared in the workspace `single`, copied into a free lane of `lanes`, and replaced as soon as it
converges. If the active-set method fails on it, it is solved again in `single`. No answer depends on the lane or,
except in a chain, on the other instances.
"""

import numpy as np

from ....runtime import LANES
from ....runtime.pointers import fetch_and_increment
from ....runtime.simd import bits, inlined, kernel, load, lowest, store
from ..job import PortfolioJob
from ..layout import load_member
from ..solvers import active_set, backward, forward
from ..workspace import Progress, Workspace
from . import queue
from .queue import row_of, stages_of, support_of


@inlined
def _scatter(target: np.ndarray, lane: int, source: np.ndarray, n: int) -> None:
    for i in range(n):
        target[LANES * i + lane] = source[i]


@inlined
def _gather(target: np.ndarray, source: np.ndarray, lane: int, n: int) -> None:
    for i in range(n):
        target[i] = source[LANES * i + lane]


@kernel
def _scatter_rows(target: np.ndarray, lane: int, source: np.ndarray, n: int) -> None:
    for k in range(len(source)):
        _scatter(target[k], lane, source[k], n)


@kernel
def _scatter_problem(lanes: Workspace, lane: int, single: Workspace) -> None:
    n = single.n
    _scatter(lanes.lower, lane, single.lower, n)
    _scatter(lanes.upper, lane, single.upper, n)
    _scatter(lanes.penalty, lane, single.penalty, n)
    _scatter(lanes.inverse_penalty, lane, single.inverse_penalty, n)
    for s in range(len(single.risk)):
        _scatter_rows(lanes.risk[s], lane, single.risk[s], n)


@kernel
def _load_lane(lanes: Workspace, lane: int, single: Workspace, job: PortfolioJob, tol: float, b: int) -> None:
    load_member(single, job, b)
    n = single.n
    forecast = stages_of(job, job.forecast, b)
    weights = stages_of(job, job.weights, b)
    forward.prepare(single, tol, forecast, forward.first_attempt(job.warm > 0), weights)
    _scatter_problem(lanes, lane, single)
    _scatter_rows(lanes.progress, lane, single.progress, 1)
    _scatter_rows(lanes.forecast, lane, single.forecast, n)
    _scatter_rows(lanes.offset, lane, single.offset, n)
    _scatter_rows(lanes.curvature, lane, single.curvature, n)
    _scatter_rows(lanes.estimate, lane, single.estimate, n)
    _scatter_rows(lanes.weights, lane, single.weights, n)
    _scatter_rows(lanes.gradient, lane, single.gradient, n)
    _scatter_rows(lanes.free, lane, single.free, n)


@kernel
def _finish(lanes: Workspace, lane: int, single: Workspace, job: PortfolioJob, tol: float, b: int) -> None:
    progress = lanes.progress
    weights = stages_of(job, job.weights, b)
    steps = int(progress[Progress.STEPS.value, lane])
    residual = progress[Progress.RESIDUAL.value, lane]
    if residual <= progress[Progress.TARGET.value, lane] < np.inf:
        for k in range(1, single.horizon + 1):
            _gather(single.weights[k], lanes.weights[k], lane, single.n)
        forward.write_weights(single, weights)
        queue.report(job, b, steps, residual / progress[Progress.SCALE.value, lane], True)
        queue.write_support(single, job, b)
    else:
        queue.report(job, b, steps, residual, False)
        queue.solve(single, job, tol, b, forward.first_attempt(job.warm > 0) + 1)


@kernel
def _solve_independent(lanes: Workspace, single: Workspace, job: PortfolioJob, tol: float, counter: np.ndarray) -> None:
    members = lanes.progress[Progress.MEMBER.value]
    done = 2**LANES - 1
    store(members, 0, -1.0)
    while True:
        while done:
            lane = lowest(done)
            done = done & (done - 1)
            if members[lane] >= 0:
                _finish(lanes, lane, single, job, tol, int(members[lane]))
            b = fetch_and_increment(counter)
            if b < job.members:
                _load_lane(lanes, lane, single, job, tol, b)
            members[lane] = b if b < job.members else -1
        busy = bits(load(members, 0) + 1.0)
        if not busy:
            return
        done = active_set.advance(lanes) & busy


@kernel
def _solve_run(lanes: Workspace, single: Workspace, job: PortfolioJob, tol: float, head: int, end: int) -> None:
    """Members `head` to `end` - 1 of a chain. Member b has lane b mod 8, and they leave in order."""
    tail = head
    while head < end:
        while tail < min(head + LANES, end):
            _load_lane(lanes, tail % LANES, single, job, tol, tail)
            _scatter(lanes.carried, tail % LANES, row_of(job, job.carried, tail), single.n)
            tail += 1
        lanes.oldest = head % LANES
        lanes.linked = tail - head - 1
        done = active_set.advance(lanes)
        while head < tail and done >> head % LANES & 1:
            _finish(lanes, head % LANES, single, job, tol, head)
            head += 1
            if head < tail:
                _gather(row_of(job, job.holdings, head), lanes.weights[0], head % LANES, single.n)
            if head < end and queue.inherit(job, head) and head < tail:  # the one before was solved again
                _load_lane(lanes, head % LANES, single, job, tol, head)
                done = 0


@kernel
def solve(lanes: Workspace, single: Workspace, job: PortfolioJob, tol: float, counter: np.ndarray) -> None:
    """Solve members until the queue is empty."""
    if job.run == 1:
        _solve_independent(lanes, single, job, tol, counter)
        return
    while True:
        first = fetch_and_increment(counter) * job.run
        if first >= job.members:
            return
        _solve_run(lanes, single, job, tol, first, min(first + job.run, job.members))


@kernel
def _load_adjoint(lanes: Workspace, lane: int, single: Workspace, job: PortfolioJob, b: int) -> None:
    load_member(single, job, b)
    _scatter_problem(lanes, lane, single)
    lanes.progress[Progress.DAMPING.value, lane] = single.damping
    _scatter(lanes.weights[0], lane, single.weights[0], single.n)
    weights = stages_of(job, job.weights, b)
    cotangent = stages_of(job, job.forecast, b)
    support = support_of(job, b)
    for k in range(single.horizon):
        _scatter(lanes.weights[k + 1], lane, weights[k], single.n)
        _scatter(lanes.forecast[k + 1], lane, cotangent[k], single.n)
        _scatter(lanes.free[k + 1], lane, support[k], single.n)


@kernel
def solve_adjoints(lanes: Workspace, single: Workspace, job: PortfolioJob, tol: float, counter: np.ndarray) -> None:
    """Eight at a time, until the queue is empty. One whose residual is too large is solved again alone."""
    residuals = lanes.progress[Progress.RESIDUAL.value]
    while True:
        first = fetch_and_increment(counter) * LANES
        if first >= job.members:
            return
        for b in range(first, min(first + LANES, job.members)):
            _load_adjoint(lanes, b - first, single, job, b)
        store(residuals, 0, backward.solve_interleaved(lanes))
        for b in range(first, min(first + LANES, job.members)):
            lane = b - first
            adjoint = stages_of(job, job.result, b)
            to_holdings = row_of(job, job.start, b)
            if not residuals[lane] <= tol:
                queue.solve_adjoint(single, job, tol, b)
                continue
            for k in range(single.horizon):
                _gather(adjoint[k], lanes.weights[k + 1], lane, single.n)
            for i in range(single.n):
                to_holdings[i] = lanes.curvature[1, LANES * i + lane] * adjoint[0, i]
            queue.report(job, b, 1, residuals[lane], True)
