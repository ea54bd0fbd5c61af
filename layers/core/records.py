"""What Python tells the general kernels. C stands for A above G, and d for b above h.

The *nodes* of the KKT system are the variables, the rows, and two more for each second-order cone.
A *group* is the members that are worked on together, one in each lane. A row of `Rows` has one number of each.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ..runtime import LANES
from ..runtime.records import Counts, Indices, Numbers, Table

Rows = Annotated[np.ndarray, 2, "float64"]
PerLane = Annotated[np.ndarray, 1, "float64"]
CountTable = Annotated[np.ndarray, 2, "int64"]

SOLVE, WARM, FOLLOW, POLISH, REFINE, DIFFERENTIATE = range(6)
"""The tasks.

SOLVE          finds the units, tests convexity, and starts from nothing
WARM           likewise, but starts from an earlier answer, and leaves no trace unless that settles the member
FOLLOW         works in the units that the path's last point gave, from that point or from a new start
POLISH         starts from another solver's answer
REFINE         starts from the best answer so far
DIFFERENTIATE  is the backward pass
"""
REPORT_COLUMNS = 9
RESIDUAL, ERROR, LOST, SHORTFALL, SHIFT, START, STEPS, GAP, LAG = range(REPORT_COLUMNS)
"""The columns of a report.

ERROR      an estimate of the answer's relative error, which is infinite where none can be made
LOST       the share of a small datum that rounding in a cone has hidden; the gradient can be that far off
SHORTFALL  the worst of those three over its goal, so a member is settled if it is at most 1
SHIFT      at which the estimate was made, or zero for a pivoted factorisation
GAP        at which the path was last left
LAG        how many times its target that was; the last three columns are of the work, and not of the best answer
"""
FROM_DAQP, FROM_ACTIVE_SET, FROM_WARM, FROM_PATH, FROM_GIVEN, NOT_CONVEX = range(6)
"""What the START column may say."""
UNMET, MET, NOT_UNIQUE = range(3)
"""What it may say of the backward pass's system."""
FACTORISE, SUBSTITUTE, SYSTEM_RESIDUAL, OPTIMALITY_RESIDUAL = np.arange(4)
"""What the kernels may ask of a pivoted solver."""
INFINITE = 1e30
"""On the system's diagonal, it takes a row out."""
FAR_OUT = 1e8
"""So many units out, a point whose data rounding has hidden may be on its way to infinity."""

BLOCK = 4  # rows of a dense factor that are updated together, and so share each load
CHUNK = 2 * LANES  # the same for its columns
PANEL = 64  # earlier rows that stay in the cache while they update the rest

_NO_NUMBERS = np.zeros((0, 0))
_NO_COUNTS = np.zeros(0, np.int64)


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
    # A second-order cone that stands for a product has the factors' sum and difference in its first two rows.
    partners: Counts  # for each of those rows, the other; for any other row, itself
    barrier: Numbers  # the weight of each inequality's logarithm in the objective; it is empty without smoothing


class Cones(NamedTuple):
    """Lists by cone have one more entry, which ends the last cone."""

    kinds: CountTable  # for each kind that is present: the address of its kernels, its first cone and its last + 1
    start_size: float  # how far inside the cones the path starts
    rows: Counts  # each cone's first
    exponents: Numbers
    degrees: Counts
    free_rows: Counts  # how many of a cone's first rows may have sizes of their own; the rest share one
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


class MemberData(NamedTuple):
    """One member's data, on its way into a lane or out of it."""

    P: Numbers
    q: Numbers
    C: Numbers
    d: Numbers
    vector: Numbers  # as long as x and y together
    other_vector: Numbers
    report: Numbers
    factors: Numbers  # by which the units change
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
    dual: Tail  # for the search for a large dense QP's active set; it has no member if there is none
    member: MemberData
    pivoted: Counts  # the address of a pivoted solver that takes the place of the LDL', or zero
    probe: Numbers  # a random number for each node
    # The members' data, in their units.
    values: Rows  # the data entries, and then those that the cones add
    P_diagonal: Rows
    constants: Rows  # q, then -d
    shapes: Rows  # a power cone's exponent, or an exponential cone's shear
    centres: Rows  # the barrier's weights, which are the products s y of a smoothed answer
    grain: PerLane  # the size of the least entries that the units have resolved
    # The system.
    diagonal: Rows
    scaling: Rows  # what each cone keeps of H
    factor: Rows
    factor_face: Rows  # the inequalities' H in that factor
    factor_shift: PerLane  # its shift, or zero if it is not of a face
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
    indicator: Rows  # positive for an inequality that seems to bind
    rates: Rows  # how fast each inequality's or cone's slack has shrunk against its multiplier
    offset: Rows  # g, in ds + H dz = -g
    floors: Rows  # the least gap that is asked of each inequality, and of each cone at its first row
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


class Attempt(NamedTuple):
    """The path is followed to a gap, and Newton steps are tried from there."""

    start_size: float = 0.0  # begins a new path, this many times `Cones.start_size` inside the cones
    gap: float = np.inf  # with none, the path is not followed
    most_steps: float = 60.0
    most_lag: float = np.inf  # a member whose path ends this many times above the gap is left there
    floor: float = 0.0  # a cone's gap stops at this share of its terms, and `gap` is then a share of the first
    path_shift: float = 1e-10
    slack_weight: float = 1.0  # under 1, a row whose slack and multiplier both vanish is left out
    vanishing: float = np.inf  # a cone's slack or multiplier starts at zero if it shrinks as this power of the gap
    patience: float = 3.0  # how many Newton steps in a row may fail to halve the residual; with 0, none is tried
    shift: float = 1e-8  # of Newton's system
    newton_steps: float = 30.0
    near: float = np.inf  # from a start whose residual is larger, in units, every Newton step must halve it


class Goals(NamedTuple):
    enough: float  # a residual
    error: float  # an estimate that needs no further work
    tol: float  # an estimate that is accepted once nothing has improved it
    inconsistency: float  # the residual that dependent equations may keep
    rounding: float  # curvature that counts as none, of either sign


class Job(NamedTuple):
    """A call. Arrays of the batch have one row for each of its members."""

    goals: Goals
    sources: Counts  # the entries of x and y that are asked for; only their error counts
    parts: CountTable  # the address of each of the six, and the bytes from one member to the next
    units: Table  # from the data: of the variables, the rows and the objective, and then the grain
    path: Table  # of a member that is not settled: units like those, and then its last x, z, s and indicators in them
    state: Table  # likewise, units and the best iterate
    solution: Table  # x and y
    report: Table
    task: int = SOLVE
    members: Counts = _NO_COUNTS  # those to work on
    group_size: int = 1
    groups: Counts = _NO_COUNTS  # the address of each thread's `Group`
    counters: Counts = _NO_COUNTS  # the next thread, and the next group of members
    daqp: int = 0  # its address, or zero for no start from DAQP
    as_written: int = 0  # 1 for SOLVE to take the variables in the data's own units
    attempts: Table = _NO_NUMBERS  # an `Attempt` in each row
    given: Table = _NO_NUMBERS  # to WARM, x and y; to POLISH, x, y and s; to DIFFERENTIATE, the cotangent
    gradients: Counts = _NO_COUNTS  # the address of each part's, or zero


def table_widths(n: int, m: int) -> dict[str, int]:
    """Of a job's arrays that the kernels fill."""
    units = n + m + 2
    return {
        "units": units,
        "path": units + n + 3 * m,
        "state": units + n + m,
        "solution": n + m,
        "report": REPORT_COLUMNS,
    }


class EliminationTree(NamedTuple):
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
