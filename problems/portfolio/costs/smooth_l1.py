"""c(d) = sqrt(d^2 + smoothing), the paper's cost."""

from .cost import ConicForm, Cost, Values


class SmoothL1(Cost):
    is_smoothed = True
    degree = 1

    @property
    def conic_form(self) -> ConicForm:
        return ConicForm(rows=((1, 0, 0), (0, 1, 0), (0, 0, self.smoothing**0.5)), second_order=True)

    def value(self, trade: Values) -> Values:
        return (trade**2 + self.smoothing) ** 0.5

    def slope(self, trade: Values) -> Values:
        return trade / self.value(trade)

    def curvature(self, trade: Values) -> Values:
        return self.smoothing / self.value(trade) ** 3

    def guided_curvature(self, trade: Values, estimate: Values) -> Values:
        """As in Chan, Golub and Mulet's primal-dual method: plain Newton overshoots where the cost is flat."""
        value = self.value(trade)
        return (1 - estimate * trade / value) / value
