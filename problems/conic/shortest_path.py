"""The shortest path across a grid (Elmachtoub and Grigas, 2022): a linear program, whose exact gradient is zero."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import sparse

from ..parametric.family import Parametric
from ..problem import Stated
from ..sizes import size
from ..validation import require_count

_SPREAD = 0.5  # of the logarithm of an edge's cost


@dataclass(frozen=True)
class ShortestPath(Parametric):
    """Send one unit from a corner of a square grid to the opposite one, east or south, at the least `cost`."""

    side: int = size(5, "the nodes along each side of the grid")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("side", self.side, least=2, most=200)

    def state(self, cp: ModuleType) -> Stated:
        n = self.side
        along_a_line = sparse.eye(n, n - 1) - sparse.eye(n, n - 1, k=-1)
        edges = [sparse.kron(sparse.eye(n), along_a_line), sparse.kron(along_a_line, sparse.eye(n))]
        outflow = sparse.csr_matrix(sparse.hstack(edges))[:-1]  # that of the last node follows from the others
        flow = cp.Variable(2 * n * (n - 1), nonneg=True)
        cost = cp.Parameter(flow.size, name="cost")
        return cp.Problem(cp.Minimize(cost @ flow), [outflow @ flow == np.eye(1, n * n - 1)[0]]), [cost], [flow]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return (rng.lognormal(0, _SPREAD, 2 * self.side * (self.side - 1)),)
