"""Learn to steer past an obstacle, through a filter that keeps the control safe. Deep inside it, no control is."""

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError

control, wish, outward, depth = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter()
rules = [outward @ control >= depth, cp.abs(control) <= 1, cp.sum(control) <= 5]
problem = cp.Problem(cp.Minimize(cp.sum_squares(control - wish)), rules)
layer = CvxpyLayer(problem, [wish, outward, depth], [control], solver="DIFFCP")  # Moreau would raise no error

torch.manual_seed(0)
policy = torch.nn.Linear(2, 2)
optimiser = torch.optim.SGD(policy.parameters(), lr=0.05)
skipped = 0
for _ in range(8):
    places = 1.5 * torch.randn(4, 2)
    try:
        (safe,) = layer(policy(places), places, 1.5 - places.square().sum(1))
    except SolverError:
        skipped += 1
        continue
    optimiser.zero_grad()
    (places + safe - 2).square().mean().backward()
    optimiser.step()
print(skipped, "step(s) were skipped")
