"""The paper's two predictors (section 5.1). Each maps (B, 120, N) past returns to (B, H, N) forecasts."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..problems.portfolio.windows import LOOKBACK

AVERAGED_DAYS = 5


class Standardised(NamedTuple):
    """The part of a predictor's work that has no parameter, so that training does it once. All are (B, N, ...)."""

    series: Tensor  # less its mean, over its deviation
    mean: Tensor
    deviation: Tensor


def standardise(history: Tensor | Standardised, days: int = 1) -> Standardised:
    """The series become means of so many `days` each."""
    if isinstance(history, Standardised):
        return history
    series = history.permute(2, 0, 1).contiguous().transpose(0, 1)  # each asset's are together, for its own weights
    mean = series.mean(-1, keepdim=True)
    centred = series - mean
    # RevIN's usual 1e-5 under the root is the whole variance of a bond fund's daily return.
    deviation = (centred.square().mean(-1, keepdim=True) + 1e-12).sqrt()
    return Standardised(centred.unflatten(-1, (-1, days)).mean(-1) / deviation, mean, deviation)


class RevIN(nn.Module):
    """Reversible instance normalisation (Kim et al., 2022), with a learned gain and shift."""

    def __init__(self, n_assets: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(n_assets, 1))
        self.shift = nn.Parameter(torch.zeros(n_assets, 1))

    def forward(self, given: Standardised, model: Callable[[Tensor], Tensor]) -> Tensor:
        output = model(torch.addcmul(self.shift, given.series, self.gain))
        return torch.addcmul(given.mean, output - self.shift, given.deviation / self.gain)


class RLinear(nn.Module):
    """One linear layer for each asset, on five-day averages of its normalised returns.

    Args:
        n_assets, horizon: N and H. It maps a history (B, 120, N) to a forecast (B, H, N).

    Example:
        >>> RLinear(3, 2)(torch.randn(4, 120, 3)).shape
        torch.Size([4, 2, 3])
    """

    takes_assets = True

    def __init__(self, n_assets: int, horizon: int) -> None:
        super().__init__()
        inputs = LOOKBACK // AVERAGED_DAYS
        bound = inputs**-0.5  # as nn.Linear starts
        self.normalisation = RevIN(n_assets)
        self.weight = nn.Parameter(torch.empty(n_assets, inputs, horizon).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(n_assets, horizon).uniform_(-bound, bound))

    def forward(self, history: Tensor | Standardised, assets: Tensor | None = None) -> Tensor:
        """`assets` (B, N) says which asset each column holds, where the universe changes."""
        given = standardise(history, AVERAGED_DAYS)
        revin = self.normalisation
        # Around a linear map, RevIN's gain and shift come to a change of the bias.
        bias = (self.bias + revin.shift * (self.weight.sum(1) - 1)) / revin.gain
        if assets is None:
            output = torch.baddbmm(bias[:, None], given.series.transpose(0, 1), self.weight).transpose(0, 1)
        else:
            output = torch.einsum("bnl,bnlh->bnh", given.series, self.weight[assets]) + bias[assets]
        return torch.addcmul(given.mean, output, given.deviation).mT


class CnnLstm(nn.Module):
    """One network for all assets: 64 convolutions of width 5, ReLU, pooling by 2, and two LSTM layers of 64.

    Args:
        n_assets, horizon: N and H. It maps a history (B, 120, N) to a forecast (B, H, N).

    Example:
        >>> CnnLstm(3, 2)(torch.randn(4, 120, 3)).shape
        torch.Size([4, 2, 3])
    """

    def __init__(self, n_assets: int, horizon: int) -> None:
        super().__init__()
        self.normalisation = RevIN(1)
        self.features = nn.Sequential(nn.Conv1d(1, 64, kernel_size=5), nn.ReLU(), nn.MaxPool1d(2))
        self.lstm = nn.LSTM(64, 64, num_layers=2, batch_first=True)
        self.head = nn.Linear(64, horizon)

    def _network(self, series: Tensor) -> Tensor:
        # Small pieces keep the LSTM's activations in cache.
        pieces = series.reshape(-1, 1, series.shape[-1]).split(128)
        last = torch.cat([self.lstm(self.features(piece).mT)[1][0][-1] for piece in pieces])
        return self.head(last).unflatten(0, series.shape[:2])

    def forward(self, history: Tensor) -> Tensor:
        return self.normalisation(standardise(history), self._network).mT


PREDICTORS: dict[str, Callable[[int, int], nn.Module]] = {"rlinear": RLinear, "cnn-lstm": CnnLstm}
