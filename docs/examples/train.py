"""An ordinary training script, which knows nothing of layerbench. It learns through a softmax with a cap."""

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer

shares, scores, cap = cp.Variable(8), cp.Parameter(8), cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Maximize(scores @ shares + cp.sum(cp.entr(shares))), [cp.sum(shares) == 1, shares <= cap])
layer = CvxpyLayer(problem, [scores, cap], [shares])

torch.manual_seed(0)
network, limit = torch.nn.Linear(4, 8), torch.tensor(0.25, requires_grad=True)
features, targets = torch.randn(32, 4), torch.randn(32, 8).softmax(1)
optimiser = torch.optim.SGD(network.parameters(), lr=0.1)
for _ in range(10):
    (found,) = layer(network(features), limit)
    loss = (found - targets).square().sum(1).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
print(f"loss {loss.item():.10f}")
