"""Moves one member between the batch's arrays and a lane."""

import math

import numpy as np

from ...runtime.pointers import array_at
from ...runtime.simd import kernel, merged
from ..records import DIFFERENTIATE, ERROR, FOLLOW, REFINE, RESIDUAL, SHORTFALL, STEPS, Group, Job
from .rows import copy, read_lane, write_lane
from .scaling import scale_rows
from .smoothing import is_smoothed
from .terms import is_exponential


@merged
def units_in(group: Group, record: np.ndarray) -> np.ndarray:
    """Of a member's row of `Job.path` or `Job.state`."""
    return record[: len(group.point) + 2]


@merged
def point_in(group: Group, record: np.ndarray) -> np.ndarray:
    return record[len(group.point) + 2 :]


@merged
def working_units(group: Group, job: Job, b: int) -> np.ndarray:
    if job.task == FOLLOW:
        table = job.path
    elif job.task == REFINE or job.task == DIFFERENTIATE:
        table = job.state
    else:
        table = job.units
    return units_in(group, table[b])


@kernel
def load_data(group: Group, job: Job, b: int) -> None:
    """Copies its six parts into `group.member`."""
    member = group.member
    equalities = group.layout.equalities
    in_A = np.int64(group.layout.C_starts[equalities])
    targets = (member.P, member.q, member.C[in_A:], member.d[equalities:], member.C[:in_A], member.d[:equalities])
    for part in range(len(targets)):
        address = job.parts[part, 0] + b * job.parts[part, 1]
        copy(array_at(address, len(targets[part]), np.float64), targets[part])


@kernel
def put_data(group: Group, lane: int, units: np.ndarray) -> None:
    """Copies `group.member`, which is in these units, into a lane."""
    layout = group.layout
    member = group.member
    n = layout.n
    for j in range(n):
        first = np.int64(layout.P_starts[j])
        diagonal = first + np.int64(layout.lower_starts[j + 1]) - np.int64(layout.lower_starts[j])
        write_lane(member.P[first:diagonal], group.values[layout.lower_starts[j] :], lane)
        has_diagonal = diagonal < layout.P_starts[j + 1] and layout.P_columns[diagonal] == j
        group.P_diagonal[j, lane] = member.P[diagonal] if has_diagonal else 0.0
    write_lane(member.C, group.values[layout.lower_starts[n] :], lane)
    write_lane(member.q, group.constants, lane)
    for i in range(layout.m):
        group.constants[n + i, lane] = -member.d[i]
    for i in range(len(layout.barrier)):
        group.centres[i, lane] = layout.barrier[i] / units[n + layout.m]
    group.grain[lane] = units[n + layout.m + 1]
    for cone in range(len(group.cones.exponents)):
        own = units[n + group.cones.rows[cone] :]
        is_sheared = is_exponential(group, cone) and own[2] != own[0]
        group.shapes[cone, lane] = math.log(own[2] / own[0]) if is_sheared else group.cones.exponents[cone]


@kernel
def put_start(group: Group, lane: int, given: np.ndarray, units: np.ndarray) -> None:
    """Makes another solver's x, y and s the interior point."""
    n = group.layout.n
    m = group.layout.m
    for j in range(n):
        group.point[j, lane] = given[j] / units[j]
    for i in range(m):
        group.point[n + i, lane] = given[n + i] * units[n + i] / units[n + m]
        group.slack[i, lane] = given[n + m + i] / units[n + i]
        group.indicator[i, lane] = group.point[n + i, lane] - group.slack[i, lane]


@kernel
def put_answer(group: Group, lane: int) -> None:
    """Makes the x and y in `member.vector` the iterate. A row with a multiplier is taken to bind, if it is linear."""
    layout = group.layout
    member = group.member
    x = member.vector[: layout.n]
    y = member.vector[layout.n :]
    write_lane(x, group.iterate, lane)
    for i in range(layout.m):
        slack = 0.0
        if i >= layout.equalities and (i >= layout.linear or y[i] == 0 or is_smoothed(group)):
            slack = member.d[i]
            for k in range(np.uint64(layout.C_starts[i]), np.uint64(layout.C_starts[i + 1])):
                slack -= member.C[k] * x[layout.C_columns[k]]
        group.iterate[layout.n + i, lane] = slack - y[i]


@kernel
def put_warm_start(group: Group, lane: int, given: np.ndarray, units: np.ndarray) -> None:
    n = group.layout.n
    nodes = len(given)
    scaled = group.member.vector
    for j in range(n):
        scaled[j] = given[j] / units[j]
    for node in range(n, nodes):
        scaled[node] = given[node] / units[nodes]
    scale_rows(group, scaled[n:], units[n:], np.bool_(False))
    put_answer(group, lane)


@kernel
def put_interior(group: Group, lane: int, interior: np.ndarray) -> None:
    nodes = len(group.point)
    write_lane(interior[:nodes], group.point, lane)
    write_lane(interior[nodes : nodes + group.layout.m], group.slack, lane)
    write_lane(interior[nodes + group.layout.m :], group.indicator, lane)


@kernel
def read_interior(group: Group, lane: int, interior: np.ndarray) -> None:
    nodes = len(group.point)
    read_lane(group.point, lane, interior[:nodes])
    read_lane(group.slack, lane, interior[nodes : nodes + group.layout.m])
    read_lane(group.indicator, lane, interior[nodes + group.layout.m :])


@kernel
def put_cotangent(group: Group, lane: int, given: np.ndarray, units: np.ndarray) -> None:
    n = group.layout.n
    m = group.layout.m
    scaled = group.member.vector
    for j in range(n):
        scaled[j] = given[j] * units[j]
    for node in range(n, n + m):
        scaled[node] = given[node] * units[n + m]
    scale_rows(group, scaled[n:], units[n:], np.bool_(True))
    write_lane(scaled, group.residual, lane)


@kernel
def put_change_of_units(group: Group, lane: int, first: np.ndarray, units: np.ndarray) -> None:
    """Sets `sizes` to what takes the system's unknowns, and with its inverse the equations, to the first units."""
    n = group.layout.n
    nodes = len(group.sizes)
    root = math.sqrt(first[nodes] / units[nodes])
    for j in range(n):
        group.sizes[j, lane] = root * units[j] / first[j]
    for node in range(n, nodes):
        group.sizes[node, lane] = first[node] / (root * units[node])


@kernel
def _rank(report: np.ndarray, tol: float) -> tuple[bool, float, float]:
    """A lower one is better."""
    return not report[ERROR] <= tol, report[SHORTFALL], report[RESIDUAL]


@kernel
def write_answer(group: Group, job: Job, lane: int, b: int) -> None:
    """The report, and x and y in the data's own units, unless the batch already has a better point."""
    n = group.layout.n
    m = group.layout.m
    report = group.member.report
    read_lane(group.report, lane, report)
    if not _rank(report, job.goals.tol) < _rank(job.report[b], job.goals.tol):
        return
    units = working_units(group, job, b)
    copy(report[:STEPS], job.report[b])
    copy(units, job.state[b])
    read_lane(group.best, lane, point_in(group, job.state[b]))
    for j in range(n):
        job.solution[b, j] = group.best[j, lane] * units[j]
    for i in range(m):
        job.solution[b, n + i] = group.best_y[i, lane] * units[n + m]
    scale_rows(group, job.solution[b, n:], units[n:], np.bool_(True))
