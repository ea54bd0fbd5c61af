"""What the oracles accept. All of these are in a problem's own units."""

from enum import StrEnum

CERTIFIED = 1e-10  # the largest KKT residual
WEAK = 1e-9  # a slack and its multiplier both under this: the solution has a kink, and no gradient
NEAR_DEGENERATE = 1e-6  # both under this: a tiny change alters the active set


class NoGradient(StrEnum):
    """Why a gradient does not exist. The values are stored in records."""

    KINK = "weak complementarity"
    MANY_MINIMISERS = "no unique minimiser"
    MANY_MULTIPLIERS = "dependent active constraints"


class OracleError(RuntimeError):
    """The oracle could not certify an answer. A run then gives the status `no_reference`.

    Example:
        >>> try:
        ...     family_reference(Projection(1), {"point": np.array([[np.nan]])}, np.ones((1, 1)))
        ... except OracleError as error:
        ...     print(error)
        its standard form has NaN or Inf
    """


class TooFlatError(OracleError):
    """A direction looks free, but the data does not bear that out."""


class NoSolutionError(OracleError):
    """The problem is infeasible, unbounded or not convex.

    Example:
        >>> x, cost = cp.Variable(), cp.Parameter(name="cost")
        >>> problem = CvxpyProblem(cp.Problem(cp.Minimize(cost * x), [x <= 0]), [cost], [x])
        >>> try:
        ...     family_reference(problem, {"cost": np.ones(1)}, np.ones((1, 1)))
        ... except NoSolutionError as error:
        ...     print(error)
        the QP is unbounded
    """
