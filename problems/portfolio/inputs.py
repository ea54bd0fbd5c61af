"""Checks on a layer's arguments, and the one form in which solvers see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .spec import ProblemSpec

# How far below zero an eigenvalue may lie, over the trace. Float64 covariances are often upcast float32
# ones, so both types get float32's allowance.
_NEGLIGIBLE = 1e-14
_ROUNDING = 8 * torch.finfo(torch.float32).eps

Screen = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Problem:
    """A checked batch, detached and in float64."""

    forecast: Tensor  # (B, H, N)
    covariance: Tensor  # (B, 1, N, N) or (B, H, N, N), symmetric and positive semidefinite
    holdings: Tensor  # (B, N)

    def take(self, members: slice | Tensor) -> "Problem":
        return Problem(*(getattr(self, field.name)[members] for field in fields(self)))

    def cpu(self) -> "Problem":
        return Problem(*(getattr(self, field.name).cpu() for field in fields(self)))


def _require_tensor(name: str, value: object, like: Tensor | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{name} must be float32 or float64, got {value.dtype}")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but forecast is on {like.device}")
    return value


def _wrong_shape(name: str, value: Tensor, *allowed: tuple[object, ...]) -> ValueError:
    shapes = " or ".join(str(shape).replace("'", "") for shape in allowed)
    return ValueError(f"{name} must have shape {shapes}, got {tuple(value.shape)}")


def require_finite(name: str, batch: Tensor) -> None:
    # A sum is far cheaper than an elementwise test, and is finite unless something is wrong or huge.
    if not math.isfinite(batch.sum()):
        bad = (~batch.isfinite()).flatten(1).any(1).nonzero()
        if len(bad):
            raise ValueError(f"{name} has NaN or Inf at batch index {int(bad[0])}")


def as_batch(
    spec: ProblemSpec, forecast: Tensor, covariance: Tensor, holdings: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Views of shape (B, H, N), (B, 1 or H, N, N) and (B, N)."""
    _require_tensor("forecast", forecast)
    _require_tensor("covariance", covariance, forecast)
    _require_tensor("holdings", holdings, forecast)
    h, n = spec.horizon, spec.n_assets
    if forecast.ndim not in (2, 3) or forecast.shape[-2:] != (h, n):
        raise _wrong_shape("forecast", forecast, ("B", h, n), (h, n))
    lead = tuple(forecast.shape[:-2])
    size = lead[0] if lead else 1
    if covariance.shape == (*lead, h, n, n):
        covariance = covariance if lead else covariance[None]
    elif covariance.shape in ((*lead, n, n), (n, n)):
        covariance = covariance.expand(size, n, n)[:, None]
    else:
        raise _wrong_shape("covariance", covariance, (*lead, n, n), (*lead, h, n, n))
    if holdings.shape not in ((*lead, n), (n,)):
        raise _wrong_shape("holdings", holdings, (*lead, n))
    return forecast.expand(size, h, n), covariance, holdings.expand(size, n)


def checked_warm_start(warm_start: Tensor | None, forecast: Tensor) -> Tensor | None:
    """A warm start as a detached float64 batch."""
    if warm_start is None:
        return None
    if _require_tensor("warm_start", warm_start, forecast).shape != forecast.shape:
        raise _wrong_shape("warm_start", warm_start, tuple(forecast.shape))
    batch = warm_start.detach().double().reshape(-1, *forecast.shape[-2:])
    require_finite("warm_start", batch)
    return batch


def screen_with_lapack(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric part of (B, S, N, N), and which of its matrices are not plainly finite and definite."""
    symmetric = torch.add(covariance, covariance.mT, out=covariance.new_empty(covariance.shape)).mul_(0.5)
    return symmetric, (torch.linalg.cholesky_ex(symmetric.mT).info > 0) | ~symmetric.sum((2, 3)).isfinite()


def _semidefinite(symmetric: Tensor, suspect: Tensor) -> Tensor:
    """Set to zero the eigenvalues that rounding made negative, and refuse worse."""
    if not suspect.any():
        return symmetric
    require_finite("covariance", symmetric)
    values, vectors = torch.linalg.eigh(symmetric[suspect])
    size = values.abs().sum(-1)
    indefinite = values[:, 0] < -_ROUNDING * size
    if indefinite.any():
        raise ValueError(
            f"covariance is not positive semidefinite at batch index {int(suspect.nonzero()[indefinite][0, 0])}: "
            f"it has an eigenvalue of {float(values[indefinite][0, 0]):.3g}"
        )
    negative = values.clamp(max=0) * (values[:, :1] < -_NEGLIGIBLE * size[:, None])
    excess = (vectors * negative[:, None]) @ vectors.mT
    symmetric[suspect] -= (excess + excess.mT) / 2
    return symmetric


def checked_problem(
    forecast: Tensor, covariance: Tensor, holdings: Tensor, screen: Screen = screen_with_lapack
) -> Problem:
    """Check the values of a batch from `as_batch`."""
    if covariance.stride(1) == 0:  # expanded over the stages: one copy will do
        covariance = covariance[:, :1]
    forecast, covariance, holdings = (x.detach().double() for x in (forecast, covariance, holdings))
    require_finite("forecast", forecast)
    require_finite("holdings", holdings)
    return Problem(forecast.contiguous(), _semidefinite(*screen(covariance)), holdings.contiguous())
