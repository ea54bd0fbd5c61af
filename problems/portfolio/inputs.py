"""Checks on a layer's arguments, and the one form in which solvers see them."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors import HALF_TYPES, may_be_differentiated, on_host_in_float64, require_finite, require_tensor
from .covariance import Covariance, Screen, apply, screen_with_lapack, semidefinite
from .factors import FactorCovariance
from .spec import ProblemSpec


class Inputs(NamedTuple):
    """A call's tensors with one batch axis. Only their shapes have been checked."""

    forecast: Tensor  # (B, H, N)
    matrix: Tensor  # the covariance (B, 1 or H, N, N), or its loadings (B, N, K)
    specific: Tensor | None  # (B, N), beside loadings
    holdings: Tensor  # (B, N)
    risk_aversion: Tensor | None  # (B, 1, 1)
    penalty: Tensor | None  # (B, 1, N)

    @property
    def covariance(self) -> Covariance:
        return self.matrix if self.specific is None else FactorCovariance(self.matrix, self.specific)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Inputs":
        """The function of each tensor that is there."""
        return self._make(None if part is None else function(part) for part in self)


class PortfolioBatch(NamedTuple):
    """A checked batch in float64. Where the last two come from the spec, their batch axis has length one."""

    spec: ProblemSpec
    forecast: Tensor  # (B, H, N)
    covariance: Covariance  # symmetric and positive semidefinite
    holdings: Tensor  # (B, N)
    risk_aversion: Tensor  # (B or 1, 1, 1)
    penalty: Tensor  # (B or 1, 1, N)

    @classmethod
    def of(cls, spec: ProblemSpec, inputs: Inputs) -> "PortfolioBatch":
        """From float64 inputs, with the spec's values where they have none."""
        forecast = inputs.forecast
        risk_aversion = inputs.risk_aversion
        if risk_aversion is None:
            risk_aversion = forecast.new_full((1, 1, 1), spec.risk_aversion)
        if inputs.penalty is None:
            penalty = torch.from_numpy(spec.penalties[None, None]).to(forecast.device)
            return cls(spec, forecast, inputs.covariance, inputs.holdings, risk_aversion, penalty)
        return cls(spec.penalised, forecast, inputs.covariance, inputs.holdings, risk_aversion, inputs.penalty)

    def map(self, function: Callable[[Tensor], Any]) -> "PortfolioBatch":
        return PortfolioBatch(self.spec, *(apply(function, part) for part in self[1:]))  # pyright: ignore[reportArgumentType]

    def take(self, members: slice) -> "PortfolioBatch":
        return self.map(lambda tensor: tensor if len(tensor) == 1 else tensor[members])

    def cpu(self) -> "PortfolioBatch":
        return self if self.forecast.is_cpu else self.map(Tensor.cpu)

    def bounds(self) -> tuple[Tensor, Tensor]:
        region = self.spec.region
        device = self.forecast.device
        return torch.from_numpy(region.lower).to(device), torch.from_numpy(region.upper).to(device)


def upcast(value: Tensor) -> Tensor:
    """In float32 or float64, with the same values."""
    if value.dtype in (torch.float32, torch.float64):
        return value
    return value.float() if value.dtype in HALF_TYPES or value.is_mps else value.double()


def _wrong_shape(name: str, value: Tensor, *allowed: tuple[object, ...]) -> ValueError:
    shapes = " or ".join(dict.fromkeys(str(shape).replace("'", "") for shape in allowed))
    return ValueError(f"{name} must have shape {shapes}, got {tuple(value.shape)}")


def _flat(name: str, given: object, forecast: Tensor, *shapes: tuple[int, ...]) -> Tensor:
    """`given` has the batch's axes and then one of `shapes`, or just the first shape. Returns (B, ...)."""
    value = upcast(require_tensor(name, given, forecast))
    batch_axes = tuple(forecast.shape[:-2])
    for shape in shapes:
        if value.shape == (*batch_axes, *shape):
            return value if len(batch_axes) == 1 else value.reshape(math.prod(batch_axes), *shape)
    if value.shape == shapes[0]:
        return value.expand(math.prod(batch_axes), *value.shape)
    raise _wrong_shape(name, value, *((*batch_axes, *shape) for shape in shapes), shapes[0])


def number_as_tensor(value: object, forecast: Tensor) -> object:
    if isinstance(value, Real) and not isinstance(value, bool):
        return forecast.new_full((), float(value), dtype=torch.float64)
    return value


def _flat_covariance(covariance: object, forecast: Tensor) -> tuple[Tensor, Tensor | None]:
    """The `matrix` and `specific` of `Inputs`."""
    h, n = forecast.shape[-2:]
    if isinstance(covariance, FactorCovariance):
        loadings = require_tensor("loadings", covariance.loadings)
        factors = loadings.shape[-1] if loadings.ndim else 1
        return _flat("loadings", loadings, forecast, (n, factors)), _flat(
            "specific", covariance.specific, forecast, (n,)
        )
    matrix = _flat("covariance", covariance, forecast, (n, n), (h, n, n))
    return matrix[:, None] if matrix.ndim == 3 else matrix, None


def _flat_risk_aversion(given: object, forecast: Tensor) -> Tensor | None:
    if given is None:
        return None
    return _flat("risk_aversion", number_as_tensor(given, forecast), forecast, ())[:, None, None]


def _flat_penalty(given: object, forecast: Tensor) -> Tensor | None:
    if given is None:
        return None
    n = forecast.shape[-1]
    penalty = number_as_tensor(given, forecast)
    if isinstance(penalty, Tensor) and penalty.ndim == 0:
        penalty = penalty.expand(n)
    return _flat("turnover_penalty", penalty, forecast, (n,), (1,)).expand(-1, n)[:, None]


def as_batch(
    spec: ProblemSpec,
    forecast: Tensor,
    covariance: Covariance,
    holdings: Tensor,
    risk_aversion: Tensor | float | None = None,
    penalty: Tensor | float | None = None,
) -> Inputs:
    """Views with one batch axis. No value is read, so this can be traced and transformed."""
    h = spec.horizon
    n = spec.n_assets
    if require_tensor("forecast", forecast).shape[-2:] != (h, n):
        raise _wrong_shape("forecast", forecast, ("B", h, n), (h, n))
    matrix, specific = _flat_covariance(covariance, forecast)
    return Inputs(
        forecast=_flat("forecast", forecast, forecast, (h, n)),
        matrix=matrix,
        specific=specific,
        holdings=_flat("holdings", holdings, forecast, (n,)),
        risk_aversion=_flat_risk_aversion(risk_aversion, forecast),
        penalty=_flat_penalty(penalty, forecast),
    )


def as_warm_start(warm_start: Tensor | None, forecast: Tensor) -> Tensor | None:
    """Detached, with one batch axis."""
    if warm_start is None:
        return None
    if require_tensor("warm_start", warm_start, forecast).shape != forecast.shape:
        raise _wrong_shape("warm_start", warm_start, tuple(forecast.shape))
    wide = on_host_in_float64(warm_start.detach(), on_host=False)
    return wide.reshape(math.prod(forecast.shape[:-2]), *forecast.shape[-2:])


def _finite(name: str, batch: Tensor) -> Tensor:
    batch = batch.detach().double().contiguous()
    require_finite(name, batch)
    return batch


def _non_negative(name: str, batch: Tensor | None) -> Tensor | None:
    if batch is None:
        return None
    batch = _finite(name, batch)
    if len(batch) and batch.min() < 0:
        raise ValueError(f"{name} is negative at batch index {int((batch < 0).nonzero()[0, 0])}")
    return batch


def checked_problem(spec: ProblemSpec, inputs: Inputs, screen: Screen = screen_with_lapack) -> PortfolioBatch:
    """Check the values of a batch from `as_batch`. The result is detached."""
    if inputs.specific is None:
        matrix = inputs.matrix.detach()
        if matrix.stride(1) == 0:  # the stages repeat one matrix, so one copy will do
            matrix = matrix[:, :1]
        matrix, suspect = screen(matrix.double())
        if suspect.any():
            require_finite("covariance", matrix)
            matrix = semidefinite(matrix, suspect)
    else:
        matrix = _finite("loadings", inputs.matrix)
    checked = Inputs(
        _finite("forecast", inputs.forecast),
        matrix,
        _non_negative("specific", inputs.specific),
        _finite("holdings", inputs.holdings),
        _non_negative("risk_aversion", inputs.risk_aversion),
        _non_negative("turnover_penalty", inputs.penalty),
    )
    return PortfolioBatch.of(spec, checked)


def differentiable_problem(spec: ProblemSpec, inputs: Inputs) -> PortfolioBatch:
    """As `checked_problem`, but gradients flow back to the inputs: to a covariance, through its symmetric part."""
    checked = checked_problem(spec, inputs).covariance
    doubles = inputs.map(Tensor.double)
    if isinstance(checked, Tensor):
        if may_be_differentiated(doubles.matrix):
            symmetric = (doubles.matrix + doubles.matrix.mT) / 2
            checked = checked + (symmetric - symmetric.detach())
        doubles = doubles._replace(matrix=checked)
    return PortfolioBatch.of(spec, doubles)
