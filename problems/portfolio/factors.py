"""A covariance in factors. This module does not import PyTorch, so that reading data need not."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


class FactorCovariance(NamedTuple):
    """loadings @ loadings.mT + diag(specific), with loadings (B, N, K) and specific variances (B, N)."""

    loadings: "Tensor"
    specific: "Tensor"
