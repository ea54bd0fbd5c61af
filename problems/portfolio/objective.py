"""The objective and its derivatives, on batches of tensors.

Weights and forecasts are (B, H, N), holdings (B, N), and covariances (B, 1, N, N) or (B, H, N, N).
"""

import torch
from torch import Tensor

from .spec import ProblemSpec


def trades(weights: Tensor, holdings: Tensor) -> Tensor:
    """d_k = z_k - z_(k-1)."""
    return torch.diff(weights, dim=1, prepend=holdings[:, None])


def spread_over_stages(per_trade: Tensor) -> Tensor:
    """The transpose of `trades`: stage k gets trade k's value less trade k + 1's."""
    return -torch.diff(per_trade, dim=1, append=torch.zeros_like(per_trade[:, :1]))


def times_covariance(covariance: Tensor, vectors: Tensor) -> Tensor:
    """V_k x_k for symmetric V, without repeating a shared V over the stages."""
    if covariance.shape[1] == 1:
        return vectors @ covariance[:, 0]
    return (covariance @ vectors[..., None])[..., 0]


def turnover_slope(spec: ProblemSpec, trade: Tensor) -> Tensor:
    if spec.is_quadratic:
        return 2 * spec.turnover_penalty * trade
    return spec.turnover_penalty * trade * torch.rsqrt(trade**2 + spec.smoothing)


def turnover_curvature(spec: ProblemSpec, trade: Tensor) -> Tensor:
    if spec.is_quadratic:
        return torch.full_like(trade, 2 * spec.turnover_penalty)
    return spec.turnover_penalty * spec.smoothing * torch.rsqrt(trade**2 + spec.smoothing) ** 3


def with_next(curvature: Tensor) -> Tensor:
    """c_k + c_(k+1): the turnover cost's share of the Hessian's diagonal."""
    return curvature + torch.nn.functional.pad(curvature[:, 1:], (0, 0, 0, 1))


def mean_variance_cost(risk_aversion: float, weights: Tensor, returns: Tensor, covariance: Tensor) -> Tensor:
    """risk_aversion/2 * z'Vz - y'z for each stage: (B, H)."""
    return ((risk_aversion / 2 * times_covariance(covariance, weights) - returns) * weights).sum(-1)


def gradient(spec: ProblemSpec, weights: Tensor, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> Tensor:
    turnover = spread_over_stages(turnover_slope(spec, trades(weights, holdings)))
    return spec.risk_aversion * times_covariance(covariance, weights) - forecast + turnover


def hessian_product(spec: ProblemSpec, covariance: Tensor, curvature: Tensor, vectors: Tensor) -> Tensor:
    """G u, where `curvature` is the turnover cost's at each trade."""
    moves = trades(vectors, torch.zeros_like(vectors[:, 0]))
    return spec.risk_aversion * times_covariance(covariance, vectors) + spread_over_stages(curvature * moves)


def slope_scale(spec: ProblemSpec, covariance: Tensor) -> Tensor:
    """The size of the objective's slopes, apart from the forecast: (B, 1, 1), and never zero."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).amax((1, 2))
    scale = spec.risk_aversion * variance + spec.turnover_penalty
    return torch.where(scale > 0, scale, 1.0)[:, None, None]


def optimality_gap(
    spec: ProblemSpec, weights: Tensor, forecast: Tensor, covariance: Tensor, holdings: Tensor
) -> Tensor:
    """The worst stage's gap z'g - min(g) over the slope scale, or its distance off the simplex: (B,)."""
    slopes = gradient(spec, weights, forecast, covariance, holdings) / slope_scale(spec, covariance)
    gap = (weights * (slopes - slopes.amin(-1, keepdim=True))).sum(-1).abs()
    infeasibility = torch.maximum((weights.sum(-1) - 1).abs(), -weights.amin(-1))
    return torch.maximum(gap, infeasibility).amax(-1)
