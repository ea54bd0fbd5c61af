"""c(d) = |d|: proportional costs, with exact no-trade zones."""

from .cost import ConicForm, Cost, Values


class L1(Cost):
    has_kink = True
    degree = 1

    @property
    def conic_form(self) -> ConicForm:
        return ConicForm(rows=((1, -1, 0), (1, 1, 0)))

    def value(self, trade: Values) -> Values:
        return abs(trade)

    def slope(self, trade: Values) -> Values:
        return trade / (abs(trade) + 1e-300)

    def curvature(self, trade: Values) -> Values:
        return 0 * trade
