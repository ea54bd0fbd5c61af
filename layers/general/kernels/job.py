"""What Python tells the kernels. It imports no Numba."""

from typing import NamedTuple

SOLVE, POLISH, DIFFERENTIATE = range(3)
NO_START, COLD, DAQP = range(3)
FACTORISE, SUBSTITUTE, TEST_DEFINITE = range(3)  # what a kernel asks of the library that takes large systems
NOT_CONVEX = -1.0  # in place of a residual


class Job(NamedTuple):
    """Whole numbers and addresses. C stands for A above G."""

    # The structure.
    n: int
    m: int
    equalities: int
    linear: int  # the rows before the cones
    cones: int
    P_starts: int
    P_columns: int
    C_starts: int
    C_columns: int
    C_places: int  # each entry's place among the columns of its cone
    cone_table: int  # (cones + 1, 4): kind, first row, first column in `cone_columns`, first entry of its derivative
    cone_columns: int
    exponents: int
    order: int  # the variables and then the rows, in an order that keeps the system's band narrow
    most_entries: int  # of the system
    band_entries: int  # zero if `library` factorises it
    scratch_entries: int
    library: int
    daqp: int
    first_start: int
    second_start: int
    memory_each: int
    # The call.
    task: int = 0
    memory: int = 0
    members: int = 0
    chosen: int = 0  # the members to work on; zero for all
    parts: int = 0  # (6, 2): the address of each part, and the bytes from one member to the next
    constants: int = 0  # the residual that is enough, and the shift of the diagonal
    units: int = 0  # (B, n + m + 1): of the variables, the rows and the objective
    state: int = 0  # (B, n + m): x and v = s - y, in those units
    solution: int = 0  # (B, n + m): x and y
    report: int = 0  # (B, 2): the residual and the steps
    given: int = 0  # a start (members, n + 2 m) of x, y and s; or a cotangent (B, n + m)
    gradients: int = 0  # (6,): the address of each part's, or zero
    next_member: int = 0
    next_thread: int = 0
