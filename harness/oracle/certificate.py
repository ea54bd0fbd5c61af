"""What the oracles accept. All of these are relative to a problem scaled to about one."""

CERTIFIED = 1e-10  # the largest KKT residual
WEAK = 1e-9  # a slack and its multiplier both under this: the solution has a kink, and no gradient
NEAR_DEGENERATE = 1e-6  # both under this: a tiny change alters the active set


class OracleError(RuntimeError):
    """The oracle could not certify an answer."""
