"""c(d) = d^2."""

from .cost import ConicForm, Cost, Values


class Quadratic(Cost):
    degree = 2

    @property
    def conic_form(self) -> ConicForm:
        return ConicForm(square=1.0)

    def value(self, trade: Values) -> Values:
        return trade**2

    def slope(self, trade: Values) -> Values:
        return 2 * trade

    def curvature(self, trade: Values) -> Values:
        return 0 * trade + 2
