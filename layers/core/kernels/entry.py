"""The compiled entry point. Each thread gets the address of one `Job`, and takes groups until none is left."""

from collections.abc import Callable

import numpy as np

from ...runtime.pointers import fetch_and_increment
from ...runtime.record_types import reader_of
from ...runtime.simd import above, bits, kernel
from ..records import (
    DIFFERENTIATE,
    FOLLOW,
    FROM_ACTIVE_SET,
    FROM_DAQP,
    FROM_GIVEN,
    FROM_PATH,
    FROM_WARM,
    GAP,
    LAG,
    NOT_CONVEX,
    POLISH,
    REFINE,
    SHIFT,
    SHORTFALL,
    SOLVE,
    START,
    STEPS,
    WARM,
    Attempt,
    Group,
    Job,
)
from . import TARGET, active_set, adjoint, convexity, daqp, members, newton, path, rescaling, scaling
from .conclusion import conclude
from .lanes import LANES, exported, first_lanes, get, load, put, store
from .rows import SOURCES, copy, group_at, write_lane

_job_at = reader_of(Job)


@kernel
def _attempt_at(job: Job, index: int) -> Attempt:
    row = job.attempts[index]
    return Attempt(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9], row[10], row[11])


@kernel
def _start(group: Group, job: Job, first: int) -> None:
    """Finishes the members that have a start already, and gives up those that are not convex."""
    proposed = load(group.pending, 0) * above(get(group.report, STEPS), 0.0)
    converged = conclude(group, job, first, proposed, _attempt_at(job, 0)) if bits(proposed) else proposed
    refused = convexity.are_not_convex(group, load(group.pending, 0), job.goals.rounding)
    for lane in range(LANES):
        if bits(refused) >> lane & 1:
            job.report[job.members[first + lane], START] = NOT_CONVEX
    store(group.pending, 0, load(group.pending, 0) * (1.0 - refused) * (1.0 - converged))
    put(group.report, START, FROM_PATH)


@kernel
def _start_warm(group: Group, job: Job, first: int) -> None:
    pending = load(group.pending, 0)
    convex = pending * (1.0 - convexity.are_not_convex(group, pending, job.goals.rounding))
    put(group.report, START, FROM_WARM)
    conclude(group, job, first, convex, _attempt_at(job, 0))


@kernel
def _make_attempts(group: Group, job: Job, first: int) -> None:
    for index in range(len(job.attempts)):
        if not bits(load(group.pending, 0)):
            return
        attempt = _attempt_at(job, index)
        if attempt.start_size:
            path.start(group, attempt.path_shift, attempt.start_size * group.cones.start_size)
        if attempt.gap < np.inf:
            path.follow(group, attempt)
            has_stalled = above(get(group.report, LAG), attempt.most_lag)
            store(group.pending, 0, load(group.pending, 0) * (1.0 - has_stalled))
        if not attempt.patience or not bits(load(group.pending, 0)):
            continue
        if job.task == REFINE:
            for lane in range(LANES):
                if group.pending[lane]:
                    write_lane(members.point_in(group, job.state[job.members[first + lane]]), group.iterate, lane)
        else:
            newton.start_from_interior(group, attempt)
        converged = conclude(group, job, first, load(group.pending, 0), attempt)
        if job.task == SOLVE:  # more of the same path would only lead to the same point
            store(group.pending, 0, load(group.pending, 0) * (1.0 - converged))


@kernel
def _load_in_units(group: Group, job: Job, b: int) -> None:
    members.load_data(group, job, b)
    if job.task == SOLVE or job.task == WARM:
        scaling.find_units(group, job.units[b], job.as_written != 0)
    scaling.apply_units(group, members.working_units(group, job, b))


@kernel
def _propose(group: Group, job: Job, lane: int) -> None:
    """A start for a dense QP. If none is found, the member has taken no steps."""
    steps = active_set.find(group, lane)
    group.report[START, lane] = FROM_ACTIVE_SET if steps else FROM_DAQP
    group.report[STEPS, lane] = steps or daqp.solve(group, lane, job.daqp)


@kernel
def _take_member(group: Group, job: Job, lane: int, b: int) -> None:
    units = members.working_units(group, job, b)
    _load_in_units(group, job, b)
    members.put_data(group, lane, units)
    group.report[STEPS, lane] = 0.0
    group.report[START, lane] = FROM_GIVEN if job.task == POLISH else min(job.report[b, START], FROM_GIVEN)
    if job.task == DIFFERENTIATE:
        write_lane(members.point_in(group, job.state[b]), group.iterate, lane)
        members.put_cotangent(group, lane, job.given[b], units)
        if group.grain[lane] < 1:
            members.put_change_of_units(group, lane, job.units[b], units)
        group.report[SHIFT, lane] = job.report[b, SHIFT]
    elif job.task == WARM:
        members.put_warm_start(group, lane, job.given[b], units)
    elif job.task == POLISH:
        members.put_start(group, lane, job.given[b], units)
    elif job.task == FOLLOW:
        members.put_interior(group, lane, members.point_in(group, job.path[b]))
        group.report[START, lane] = FROM_PATH
    elif job.task == SOLVE and job.daqp:
        _propose(group, job, lane)


@kernel
def _leave_path(group: Group, job: Job, first: int) -> None:
    """Gives the batch the last point of each member that is not settled, in new units."""
    is_measured = False
    for lane in range(min(job.group_size, len(job.members) - first)):
        b = job.members[first + lane]
        if job.report[b, SHORTFALL] <= 1:
            continue
        units = members.units_in(group, job.path[b])
        interior = members.point_in(group, job.path[b])
        copy(members.working_units(group, job, b), units)
        job.report[b, GAP] = group.report[GAP, lane]
        job.report[b, LAG] = group.report[LAG, lane]
        if not len(group.cones.exponents) or not group.report[LAG, lane] < np.inf:
            continue
        if not is_measured:
            rescaling.measure_cones(group)
            is_measured = True
        members.load_data(group, job, b)
        scaling.apply_units(group, units)
        members.read_interior(group, lane, interior)
        rescaling.rescale(group, lane, units, interior)


@kernel
def _differentiate(group: Group, job: Job, first: int, count: int) -> None:
    adjoint.start(group)
    for index in range(len(job.attempts)):
        adjoint.attempt(group, job.sources, _attempt_at(job, index).shift, job.goals.rounding)
    for lane in range(count):
        adjoint.write_gradients(group, job, lane, job.members[first + lane])


@kernel
def _work_on(group: Group, job: Job, first: int) -> None:
    count = min(job.group_size, len(job.members) - first)
    store(group.pending, 0, first_lanes(count))
    put(group.report, LAG, np.inf)
    store(group.factor_shift, 0, 0.0)
    for lane in range(count):
        _take_member(group, job, lane, job.members[first + lane])
    if job.task == DIFFERENTIATE:
        _differentiate(group, job, first, count)
        return
    if job.task == SOLVE:
        _start(group, job, first)
    if job.task == WARM:
        _start_warm(group, job, first)
    else:
        _make_attempts(group, job, first)
    if job.task == SOLVE or job.task == FOLLOW:
        _leave_path(group, job, first)
    for lane in range(count):
        job.report[job.members[first + lane], STEPS] += group.report[STEPS, lane]


def _entry_point(sources: int) -> Callable[[int], None]:
    def share(address: int) -> None:
        job = _job_at(address)
        group = group_at(job.groups[fetch_and_increment(job.counters)])
        while sources:
            first = job.group_size * fetch_and_increment(job.counters[1:])
            if first >= len(job.members):
                return
            _work_on(group, job, first)

    return share


def _work_in_turn(address: int, thread: int) -> None:
    """On a device, each thread keeps to its own group, since a warp's groups are interleaved."""
    job = _job_at(address)
    first = thread
    while thread < len(job.groups) and first < len(job.members):
        _work_on(group_at(job.groups[thread]), job, first)
        first += len(job.groups)


run_job = exported(_work_in_turn, numbers=1) if TARGET.is_device else exported(_entry_point(SOURCES))
