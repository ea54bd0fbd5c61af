"""What the oracles accept. All of these are in a problem's own units."""

CERTIFIED = 1e-10  # the largest KKT residual
WEAK = 1e-9  # a slack and its multiplier both under this: the solution has a kink, and no gradient
NEAR_DEGENERATE = 1e-6  # both under this: a tiny change alters the active set


class OracleError(RuntimeError):
    """The oracle could not certify an answer."""


class NoSolutionError(OracleError):
    """The problem is infeasible, unbounded or not convex."""
