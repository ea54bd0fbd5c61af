"""Windows in sequence: each one holds what the one before it bought."""

import torch
from torch import Tensor, nn

from ...problems import FactorCovariance
from ...problems.portfolio.inputs import as_batch, as_warm_start, upcast
from ...problems.tensors import output_type, outside_inference_mode, require_tensor
from ..interface.base import BaseLayer, SolveInfo
from .implicit import ImplicitLayer


def _joined(infos: list[SolveInfo]) -> SolveInfo:
    counts = [info.iterations for info in infos if info.iterations is not None]
    residual, converged = (torch.cat([getattr(info, name) for info in infos]) for name in ("residual", "converged"))
    return SolveInfo(infos[0].solver, torch.cat(counts) if counts else None, residual, converged)


@outside_inference_mode
def solve_chain(
    layer: nn.Module,
    forecast: Tensor,
    covariance: Tensor | FactorCovariance,
    holdings: Tensor,
    *,
    carried: Tensor | None = None,
    warm_start: Tensor | None = None,
    risk_aversion: Tensor | None = None,
    turnover_penalty: Tensor | None = None,
) -> Tensor:
    """Solves windows in sequence. Each holds the first-step weights of the one before, detached.

    Args:
        layer: For a portfolio. With the structured solver, the whole chain runs in compiled code.
        forecast: (B, H, N).
        holdings: (N,), the first window's.
        carried: (B, N), zero where a position does not carry into a window.
        covariance, warm_start, risk_aversion, turnover_penalty: As in a call of the layer.

    Returns:
        The weights, (B, H, N).

    Raises:
        ValueError, ConvergenceError: As the layer does.

    Example:
        >>> layer = make_layer("mdfp", ProblemSpec(2, 1))
        >>> solve_chain(layer, torch.zeros(3, 1, 2), torch.eye(2).expand(3, 2, 2), torch.zeros(2)).shape
        torch.Size([3, 1, 2])
    """
    dtype = output_type(require_tensor("forecast", forecast))
    forecast = upcast(forecast)
    if forecast.ndim != 3:
        raise ValueError(f"a chain's forecast must have shape (B, H, N), got {tuple(forecast.shape)}")
    carried = torch.ones_like(forecast[:, 0]) if carried is None else carried.to(forecast)
    start = torch.cat([holdings.detach().to(forecast)[None], carried[1:]])
    if isinstance(layer, ImplicitLayer) and layer.solver_name == "structured":
        inputs = as_batch(layer.spec, forecast, covariance, start, risk_aversion, turnover_penalty)
        return layer._evaluate(inputs, as_warm_start(warm_start, forecast), chained=True).to(dtype, copy=True)

    def of_window(value: Tensor, index: int, shared_axes: int) -> Tensor:
        return value[index : index + 1] if isinstance(value, Tensor) and value.ndim > shared_axes else value

    # A module that is not ours need not take a warm start.
    options = {"risk_aversion": (risk_aversion, 0), "turnover_penalty": (turnover_penalty, 1)}
    options["warm_start"] = (warm_start if isinstance(layer, BaseLayer) else None, 2)
    plans = []
    infos = []
    for index, (window, share) in enumerate(zip(forecast.split(1), start.split(1), strict=True)):
        if isinstance(covariance, FactorCovariance):
            risk = FactorCovariance(of_window(covariance.loadings, index, 2), of_window(covariance.specific, index, 1))
        else:
            risk = of_window(covariance, index, 2)
        given = {name: of_window(value, index, axes) for name, (value, axes) in options.items() if value is not None}
        held = share * plans[-1][:, 0].detach() if plans else share
        plans.append(layer(window, risk, held, **given))
        infos.append(getattr(layer, "info", None))
    if isinstance(layer, BaseLayer):
        layer.info = _joined(infos)
    return torch.cat(plans).to(dtype)
