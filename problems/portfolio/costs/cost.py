"""What a turnover cost is."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

Values = Any  # a NumPy array or a tensor


class ConicForm(NamedTuple):
    """c(d) = square * d^2 + the least t that puts the rows in their cone.

    A row (a, b, c) stands for a t + b d + c. Rows are non-negative, or three make a second-order cone.
    """

    square: float = 0.0
    rows: tuple[tuple[float, float, float], ...] = ()
    second_order: bool = False


@dataclass(frozen=True)
class Cost:
    """The convex cost c(d) of one trade, before its penalty. The methods work elementwise."""

    smoothing: float

    is_smoothed: ClassVar[bool] = False
    """Whether it depends on `smoothing`. Solvers then approach it from a larger smoothing."""
    has_kink: ClassVar[bool] = False
    """Whether it is |d|, whose slope at zero is anything from -1 to 1."""
    degree: ClassVar[int | None] = None
    """If known, k in c(s d) = s^k c(d), where the smoothing too is multiplied by s^2."""

    @property
    def conic_form(self) -> ConicForm:
        raise NotImplementedError

    def value(self, trade: Values) -> Values:
        raise NotImplementedError

    def slope(self, trade: Values) -> Values:
        raise NotImplementedError

    def curvature(self, trade: Values) -> Values:
        raise NotImplementedError

    def guided_curvature(self, trade: Values, estimate: Values) -> Values:
        """The curvature for a Newton step that also carries an estimate of the final slope."""
        return self.curvature(trade)
