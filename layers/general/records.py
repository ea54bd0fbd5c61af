"""What Python tells the general kernels. C stands for A above G, and d for b above h.

The *nodes* of the KKT system are the variables, the rows, and two more for each second-order cone.
A *group* is up to eight members, one in each SIMD lane. Each row of `Rows` holds one number of every member.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ..runtime import LANES
from ..runtime.records import Counts, Indices, Numbers, Table

Rows = Annotated[np.ndarray, 2, "float64"]
PerLane = Annotated[np.ndarray, 1, "float64"]
CountTable = Annotated[np.ndarray, 2, "int64"]

SOLVE, PREPARE, POLISH, DIFFERENTIATE = range(4)
"""The tasks. PREPARE finds the units and tests convexity, for members that another solver is to start."""
REPORT_COLUMNS = 4
RESIDUAL, DOUBT, STEPS, START = range(REPORT_COLUMNS)
"""The columns of a report. The doubt is the relative error that the residual may hide."""
FROM_DAQP, FROM_PATH, FROM_GIVEN, NOT_CONVEX = range(4)
"""What the START column may say."""
INFINITE = 1e30
"""On the system's diagonal, it takes a row out."""

BLOCK = 4  # rows of a dense factor that are updated together, and so share each load
CHUNK = 2 * LANES  # the same for its columns
PANEL = 64  # earlier rows that stay in the cache while they update the rest


class Layout(NamedTuple):
    """The sizes and the patterns of a structure."""

    n: int
    m: int
    equalities: int
    linear: int  # the rows before the cones
    degree: int  # of the barrier
    P_starts: Indices
    P_columns: Indices
    C_starts: Indices
    C_columns: Indices
    lower_starts: Indices  # of P's rows left of the diagonal, and then of C's rows: the *data entries*
    lower_columns: Indices


class Cones(NamedTuple):
    """Lists by cone have one more entry, which ends the last cone."""

    kinds: CountTable  # for each kind that is present: the address of its kernels, its first cone and its last + 1
    start_size: float  # how far inside the cones the path starts
    rows: Counts  # each cone's first
    exponents: Numbers
    are_variables: Counts  # 1 for a semidefinite cone whose matrix is a variable, which is then rotated with it
    scaling: Counts  # where each cone's share of `Group.scaling` starts
    entries: Counts  # where the entries that it adds to the system start
    # A *bundle* is the data entries that join one node to a cone that is rotated.
    bundles: Counts  # each cone's first
    bundle_starts: Indices
    bundle_entries: Indices
    bundle_rows: Indices  # within the cone


class Elimination(NamedTuple):
    """The pattern of the factor L. A *step* is a node's place in the order. Lists by step have their `starts`."""

    order: Indices  # the node of each step
    tail: int  # the first step of the dense part, which is factorised one member at a time
    signs: Numbers  # of each node's pivot
    entry_starts: Indices  # the system's entries that join each step's node to a later one
    entries: Indices
    entry_nodes: Indices
    column_starts: Indices  # L's columns before the tail
    column_nodes: Indices
    row_starts: Indices  # L's rows, as places in those columns and the steps of those columns
    row_places: Indices
    row_steps: Indices


class Tail(NamedTuple):
    """Each member's dense factor, on the nodes that it has not taken out."""

    factors: Table  # (members, rows times their padded length)
    nodes: CountTable
    counts: Counts
    inverse_pivots: Table
    vector: Numbers
    weights: Numbers
    earlier: Counts


class Member(NamedTuple):
    """One member's data, on its way into a lane or out of it."""

    P: Numbers
    q: Numbers
    C: Numbers
    d: Numbers
    vector: Numbers  # as long as x and y together
    other_vector: Numbers
    C_logarithms: Numbers
    daqp_numbers: Numbers
    daqp_structures: Counts
    daqp_senses: Annotated[np.ndarray, 1, "int32"]


class Group(NamedTuple):
    """One thread's memory."""

    layout: Layout
    cones: Cones
    elimination: Elimination
    tail: Tail
    member: Member
    # The members' data, in their units.
    values: Rows  # the data entries, and then those that the cones add
    P_diagonal: Rows
    constants: Rows  # q, then -d
    # The system.
    diagonal: Rows
    scaling: Rows  # what each cone keeps of H
    factor: Rows
    pivots: Rows
    inverse_pivots: Rows
    right: Rows
    move: Rows
    correction: Rows
    column: Rows
    residual: Rows
    scratch: Rows
    # The interior point.
    point: Rows  # x, then the multipliers z
    slack: Rows
    slack_move: Rows
    leaning: Rows  # positive for an inequality that seems to bind
    offset: Rows  # g, in ds + H dz = -g
    # Newton's method.
    iterate: Rows  # x, then v = s - y
    y: Rows
    sizes: Rows  # of the residual's terms
    beside: Rows  # the sizes of neighbouring equations
    best: Rows  # the best iterate so far
    best_y: Rows
    # Each member's progress. A mask is 1 or 0.
    report: Rows
    pending: PerLane  # a mask of those that are neither solved nor given up
    active: PerLane  # a mask of those whose numbers matter to the step in hand
    argument: PerLane  # of a cone's operation, and its result


NO_SLACK = 1e-12
"""A row with less is held in the backward pass."""


class Job(NamedTuple):
    """A call. Arrays of the batch have one row for each of its members."""

    task: int
    members: Counts  # those to work on
    group_size: int
    groups: Counts  # the address of each thread's `Group`
    counters: Counts  # the next thread, and the next group of members
    daqp: int  # its address, or zero for no start from DAQP
    enough: float  # a residual
    rounding: float  # how inconsistent the precision of the inputs may have left the data
    parts: CountTable  # the address of each of the six, and the bytes from one member to the next
    units: Table  # of the variables, the rows and the objective
    state: Table  # the best iterate, in those units
    solution: Table  # x and y
    report: Table
    given: Table  # to POLISH, a start of x, y and s for each of `members`; to DIFFERENTIATE, the batch's cotangent
    gradients: Counts  # the address of each part's, or zero


class Tree(NamedTuple):
    """The search for L's pattern. Everything is numbered by step."""

    starts: Indices  # of each step's earlier neighbours
    neighbours: Indices
    parents: Counts
    marks: Counts
    heights: Counts  # of L's columns
    tail: int  # the columns before it are listed; if it is negative, all are only counted
    column_starts: Indices
    column_steps: Indices
    row_starts: Indices
    row_places: Indices
    row_steps: Indices
