"""A covariance in factors. This module does not import PyTorch, so that reading data need not."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


class FactorCovariance(NamedTuple):
    """A covariance that is loadings @ loadings.mT + diag(specific).

    Args:
        loadings: (B, N, K), for K factors.
        specific: (B, N), each asset's own variance.

    Example:
        >>> covariance = FactorCovariance(torch.ones(2, 1), torch.ones(2))
        >>> make_layer("mdfp", ProblemSpec(2, 1))(torch.zeros(1, 2), covariance, torch.zeros(2))
        tensor([[0.5000, 0.5000]])
    """

    loadings: "Tensor"
    specific: "Tensor"
