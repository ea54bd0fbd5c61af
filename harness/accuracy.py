"""A layer's errors against the oracle."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..problems import ProblemSpec
from .oracle.portfolio import NEAR_DEGENERATE, Reference

INPUTS = ("forecast", "covariance", "holdings")
# A gradient under this share of its natural size counts as zero, as it is at a vertex.
GRADIENT_FLOOR = 1e-3
NOT_FINITE = 1e99  # the error of NaN or Inf, as a number that JSON can hold


def _norms(batch: np.ndarray) -> np.ndarray:
    return np.linalg.norm(batch.reshape(len(batch), -1), axis=1)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _floors(spec: ProblemSpec, reference: Reference, cotangent: np.ndarray) -> tuple[np.ndarray, ...]:
    floor = np.maximum(GRADIENT_FLOOR * _norms(cotangent), 1e-300)
    per_forecast = floor / reference.scale
    return per_forecast, per_forecast * (spec.risk_aversion or 1.0), floor / np.sqrt(spec.horizon)


def gradient_errors(
    spec: ProblemSpec, reference: Reference, cotangent: np.ndarray, gradients: Sequence[Tensor | None]
) -> dict[str, np.ndarray]:
    """For each input given, each member's |g - true| / max(|true|, floor). A missing gradient counts as zero."""
    errors = {}
    for name, gradient, floor in zip(INPUTS, gradients, _floors(spec, reference, cotangent), strict=False):
        true = getattr(reference, f"grad_{name}")
        found = np.zeros_like(true) if gradient is None else _array(gradient)
        if name == "covariance":  # only the symmetric part is defined
            found = (found + found.swapaxes(-1, -2)) / 2
        errors[name] = np.nan_to_num(
            _norms(found - true) / np.maximum(_norms(true), floor), nan=NOT_FINITE, posinf=NOT_FINITE
        )
    return errors


def measure_errors(
    spec: ProblemSpec,
    reference: Reference,
    cotangent: np.ndarray,
    weights: Tensor,
    gradients: Sequence[Tensor | None],
) -> dict[str, float]:
    """The worst errors over a batch, and what the batch is like."""
    if weights.shape != reference.weights.shape:
        raise ValueError(f"the layer returned shape {tuple(weights.shape)}, not {reference.weights.shape}")
    errors = gradient_errors(spec, reference, cotangent, gradients)
    worst = np.max(list(errors.values()), axis=0)
    weight_error = np.abs(_array(weights) - reference.weights).max()
    return {
        "weight_error": float(weight_error) if np.isfinite(weight_error) else NOT_FINITE,
        "gradient_error": float(worst.max()),
        "gradient_error_median": float(np.median(worst)),
        **{f"{name}_gradient_error": float(values.max()) for name, values in errors.items()},
        "zero_gradient_windows": int((_norms(reference.grad_forecast) < _floors(spec, reference, cotangent)[0]).sum()),
        "near_degenerate_windows": int((reference.margin < NEAR_DEGENERATE).sum()),
        "assets_held": float((reference.weights > 0).sum(-1).mean()),
        "oracle_residual": float(reference.residual.max()),
    }
