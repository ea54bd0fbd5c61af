"""Learns a turnover penalty for each asset, under caps, so that noisy forecasts pay after trading costs."""

import torch

from layerbench.ipmo import decision_loss
from layerbench.layers import make_layer
from layerbench.problems import ProblemSpec, make_windows

spec = ProblemSpec(n_assets=7, horizon=10, turnover="l1", max_weight=0.3)
data, layer = make_windows(spec, 256), make_layer("mdfp", spec)
forecast, future, risk, held = map(torch.tensor, (data.forecast, data.future, data.covariance, data.holdings))
log_penalty = torch.full((7,), 1e-4).log().requires_grad_()
optimiser, losses = torch.optim.Adam([log_penalty], lr=0.1), []
for _ in range(60):
    optimiser.zero_grad()
    weights = layer(forecast, risk, held, turnover_penalty=log_penalty.exp())
    traded = weights.diff(dim=1, prepend=held[:, None]).abs().sum(-1).mean()
    loss = decision_loss(spec, weights, future, risk) + 0.001 * traded  # 10 bps a trade
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
print(f"loss from {losses[0]:.5f} to {losses[-1]:.5f}; penalty {log_penalty.detach().exp()}")
