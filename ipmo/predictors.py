"""The paper's two predictors (section 5.1). Each maps (B, 120, N) past returns to (B, H, N) forecasts."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..problems.portfolio.windows import LOOKBACK

AVERAGED_DAYS = 5


class RevIN(nn.Module):
    """Reversible instance normalisation (Kim et al., 2022), with a learned gain and shift.

    Series are the last axis of (B, N, days).
    """

    def __init__(self, n_assets: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(n_assets, 1))
        self.shift = nn.Parameter(torch.zeros(n_assets, 1))

    def forward(
        self, series: Tensor, model: Callable[[Tensor], Tensor], assets: Tensor | slice, days: int = 1
    ) -> Tensor:
        """`model` gets the normalised series, as means of so many `days` each."""
        mean = series.mean(-1, keepdim=True)
        centred = series - mean
        # RevIN's usual 1e-5 under the root is the whole variance of a bond fund's daily return.
        deviation = (torch.linalg.vecdot(centred, centred)[..., None] / series.shape[-1] + 1e-12).sqrt()
        if days > 1:  # before the gain and shift, whose gradients then have less to go through
            centred = centred.unflatten(-1, (-1, days)) @ centred.new_full((days,), 1 / days)
        gain, shift = self.gain[assets], self.shift[assets]
        output = model(torch.addcmul(shift, centred / deviation, gain))
        return torch.addcmul(mean, output - shift, deviation / gain)


class RLinear(nn.Module):
    """One linear layer for each asset, on five-day averages of its normalised returns."""

    takes_assets = True

    def __init__(self, n_assets: int, horizon: int) -> None:
        super().__init__()
        inputs = LOOKBACK // AVERAGED_DAYS
        bound = inputs**-0.5  # as nn.Linear starts
        self.normalisation = RevIN(n_assets)
        self.weight = nn.Parameter(torch.empty(n_assets, inputs, horizon).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(n_assets, horizon).uniform_(-bound, bound))

    def forward(self, history: Tensor, assets: Tensor | None = None) -> Tensor:
        """`assets` (B, N) says which asset each column holds, where the universe changes."""
        chosen = slice(None) if assets is None else assets

        def linear(averages: Tensor) -> Tensor:
            equation = "bnl,nlh->bnh" if assets is None else "bnl,bnlh->bnh"
            return torch.einsum(equation, averages, self.weight[chosen]) + self.bias[chosen]

        return self.normalisation(history.mT.contiguous(), linear, chosen, AVERAGED_DAYS).mT


class CnnLstm(nn.Module):
    """One network for all assets: 64 convolutions of width 5, ReLU, pooling by 2, and two LSTM layers of 64."""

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
        return self.normalisation(history.mT.contiguous(), self._network, slice(None)).mT


PREDICTORS: dict[str, Callable[[int, int], nn.Module]] = {"rlinear": RLinear, "cnn-lstm": CnnLstm}
