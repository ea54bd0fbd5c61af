"""A layer of your own: accelerated projected gradient, differentiated by unrolling it."""

import torch
from torch import Tensor

from layerbench.layers import Layer, LayerUnavailableError


def project_onto_simplex(points: Tensor) -> Tensor:
    ranks = torch.arange(1, points.shape[-1] + 1, device=points.device)
    levels = (points.sort(descending=True).values.cumsum(-1) - 1) / ranks
    return (points - levels.amax(-1, keepdim=True)).relu()


class Unrolled(Layer):
    solves_on_host = False

    def solve(self, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
        if self.spec.turnover != "quadratic":
            raise LayerUnavailableError("Unrolled needs turnover='quadratic'")
        risk, penalty = self.spec.risk_aversion * covariance, self.spec.turnover_penalty
        step = 1 / (torch.linalg.matrix_norm(risk.detach()).amax(1)[:, None, None] + 8 * penalty)
        weights = ahead = project_onto_simplex(torch.zeros_like(forecast))
        for _ in range(120):
            trades = torch.diff(ahead, dim=1, prepend=holdings[:, None])
            turnover = -2 * penalty * torch.diff(trades, dim=1, append=0 * trades[:, :1])
            slope = (risk @ ahead[..., None])[..., 0] - forecast + turnover
            previous, weights = weights, project_onto_simplex(ahead - step * slope)
            ahead = weights + 0.8 * (weights - previous)
        return weights
