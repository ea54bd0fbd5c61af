"""Windows in sequence: each one holds what the one before it bought."""

import torch
from torch import Tensor, nn

from ..problems.portfolio.inputs import Problem, as_batch, checked_problem, checked_warm_start
from .compiled import engine as compiled
from .implicit import ImplicitLayer


def solve_chain(
    layer: nn.Module,
    forecast: Tensor,
    covariance: Tensor,
    holdings: Tensor,
    *,
    carried: Tensor | None = None,
    warm_start: Tensor | None = None,
) -> Tensor:
    """Weights (B, H, N) where window b holds the first-step weights of window b - 1, detached.

    `holdings` (N,) are the first window's. `carried` (B, N) is zero where a position does not carry
    into window b. With the structured solver on the CPU, the whole chain runs in compiled code.
    """
    carried = torch.ones_like(forecast[:, 0]) if carried is None else carried.to(forecast)
    start = torch.cat([holdings.detach().to(forecast)[None], carried[1:]])
    if isinstance(layer, ImplicitLayer) and layer.solver_name == "structured" and forecast.is_cpu:
        inputs = as_batch(layer.spec, forecast, covariance, start)
        checked = checked_problem(*inputs, compiled.screen)
        problem = Problem(checked.forecast, checked.covariance, checked.holdings.clone())
        warm_start = checked_warm_start(warm_start, forecast)
        solved = compiled.solve(layer.spec, layer.tol, problem, warm_start, chained=True)
        return layer.attach(inputs, problem, *solved).to(forecast)
    plans: list[Tensor] = []
    for window, risk, share in zip(forecast.split(1), covariance.split(1), start.split(1), strict=True):
        plans.append(layer(window, risk, share * plans[-1][:, 0].detach() if plans else share))
    return torch.cat(plans)
