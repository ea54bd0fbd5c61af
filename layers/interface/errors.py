"""What a layer raises, besides ValueError for bad input."""

from collections.abc import Collection, Sequence
from enum import StrEnum


class LayerUnavailableError(RuntimeError):
    """The layer cannot run here or on this problem. The message says why.

    Example:
        >>> try:
        ...     make_layer("mdfp", Projection())
        ... except LayerUnavailableError as error:
        ...     print(error)
        it is made for portfolios, and takes no general QP
    """


class SolveStatus(StrEnum):
    """What became of one member of a batch."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONVERGED = "not converged"
    NOT_UNIQUE = "not unique"  # of a backward pass: the outputs that it was asked about can move at no cost


class ConvergenceError(RuntimeError):
    """A member has no solution, or a pass stopped short of the tolerance.

    `status` has a string for each member of the batch, or is empty if the layer does not tell them apart.

    Example:
        >>> try:
        ...     solve_qp(torch.eye(1), torch.zeros(1), G=torch.zeros(1, 1), h=-torch.ones(1))
        ... except ConvergenceError as error:
        ...     print(*error.status)
        infeasible
    """

    def __init__(self, *args: object, status: Sequence[SolveStatus] = ()) -> None:
        super().__init__(*args)
        self.status = tuple(status)


def require_cones(needed: Collection[str], taken: Collection[str], as_qp: str = "", who: str = "it") -> None:
    """`as_qp` is the setting that would make the problem a QP, if there is one."""
    lacking = " or ".join(sorted(kind for kind in needed if kind not in taken))
    if not lacking:
        return
    if taken:
        raise LayerUnavailableError(f"{who} takes no {lacking} cones")
    if as_qp:
        raise LayerUnavailableError(f"{who} solves only QPs, so it needs {as_qp}")
    raise LayerUnavailableError(f"{who} solves only QPs, and takes no {lacking} cones")
