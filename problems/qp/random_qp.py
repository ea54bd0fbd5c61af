"""Random QPs, built backwards from their solution so that the active set is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..limits import require_size
from ..sizes import size
from ..standard import Pattern, Structure
from ..validation import require_count, require_number
from .whole import WholeQP

_MAX_CONDITION = 1e12


@dataclass(frozen=True)
class RandomQP(WholeQP):
    """Random QPs whose six parts are all inputs.

    Args:
        variables: The length of x.
        constraints, equalities: Counts. By default, as many as the variables and a tenth of them.
        density: Each row of each matrix has this share of the variables as entries, and at least two. P is block
            diagonal. A constraint's entries are adjacent, and straddle the blocks.
        condition: P's condition number.
        active_share: Of the inequalities, those that are strictly active.
        seed: Of its instances.

    Raises:
        ValueError: A size is out of range.

    Example:
        >>> RandomQP(20).structure.A.shape
        (2, 20)
    """

    variables: int = size(50, "the number of variables")
    constraints: int | None = size(None, "inequalities; none means as many as variables")
    equalities: int | None = size(None, "none means a tenth of the variables")
    density: float = size(1.0, "the share of non-zeros")
    condition: float = size(100.0, "the condition number of P")
    active_share: float = size(0.3, "the share of the inequalities that are active")

    def __post_init__(self) -> None:
        super().__post_init__()
        n = require_count("variables", self.variables, least=2)
        for name in ("constraints", "equalities"):
            require_count(name, getattr(self, name) or 0, least=0)
        for name in ("density", "active_share"):
            if require_number(name, getattr(self, name), positive=name == "density") > 1:
                raise ValueError(f"{name} must be at most 1, got {getattr(self, name)!r}")
        if not 1 <= require_number("condition", self.condition) <= _MAX_CONDITION:
            raise ValueError(f"condition must be from 1 to 1e12, got {self.condition!r}")
        inequalities, equalities, active = self._counts
        require_size(n, inequalities + equalities, (n + inequalities + equalities) * self._width)
        if active + equalities > n:
            raise ValueError(
                f"{active} active inequalities and {equalities} equalities cannot be independent in {n} variables; "
                "lower active_share, constraints or equalities"
            )

    @property
    def _counts(self) -> tuple[int, int, int]:
        inequalities = self.variables if self.constraints is None else self.constraints
        equalities = self.variables // 10 if self.equalities is None else self.equalities
        return inequalities, equalities, round(self.active_share * inequalities)

    @property
    def _width(self) -> int:
        return max(2, round(self.density * self.variables))

    def _band(self, height: int) -> Pattern:
        first = np.linspace(0, self.variables - self._width, height).round().astype(np.int64)
        columns = (first[:, None] + np.arange(self._width)).ravel()
        return Pattern(np.repeat(np.arange(height), self._width), columns, (height, self.variables))

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        return np.split(np.arange(self.variables), range(self._width, self.variables, self._width))

    @cached_property
    def structure(self) -> Structure:
        rows = np.concatenate([np.repeat(block, len(block)) for block in self._blocks])
        columns = np.concatenate([np.tile(block, len(block)) for block in self._blocks])
        curved = Pattern(rows, columns, (self.variables, self.variables))
        return Structure(curved, self._band(self._counts[0]), self._band(self._counts[1]))

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        structure = self.structure
        (inequalities, equalities, active) = self._counts
        spectrum = rng.permutation(np.geomspace(self.condition**-0.5, self.condition**0.5, self.variables))
        blocks = []
        for block in self._blocks:
            rotation = np.linalg.qr(rng.standard_normal((len(block),) * 2))[0]
            blocks.append(((rotation * spectrum[block]) @ rotation.T).ravel())
        P = np.concatenate(blocks)
        G, A = (rng.standard_normal(len(pattern)) / self._width**0.5 for pattern in (structure.G, structure.A))
        # Spread evenly, since a cluster of active rows in a narrow band would be dependent.
        chosen = np.zeros(inequalities, bool)
        chosen[((np.arange(active) + rng.random()) * inequalities / max(active, 1)).astype(int)] = True
        x = rng.standard_normal(self.variables)
        margins = rng.uniform(0.1, 1, inequalities)
        G_matrix = structure.G.csr(G)
        A_matrix = structure.A.csr(A)
        z = margins * chosen
        y = rng.standard_normal(equalities)
        q = -(structure.P.csr(P) @ x + G_matrix.T @ z + A_matrix.T @ y)
        return P, q, G, G_matrix @ x + margins * ~chosen, A, A_matrix @ x
