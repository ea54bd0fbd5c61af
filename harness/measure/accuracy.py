"""A layer's errors against the oracle. A gradient that does not exist is not judged."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..oracle.certificate import NEAR_DEGENERATE
from ..oracle.reference import Reference, norms

NOT_FINITE = 1e99  # the error of NaN or Inf, as a number that JSON can hold


def as_array(tensor: Tensor | np.ndarray) -> np.ndarray:
    return tensor.detach().cpu().double().numpy() if isinstance(tensor, Tensor) else tensor


def finite(errors: np.ndarray) -> np.ndarray:
    return np.nan_to_num(errors, nan=NOT_FINITE, posinf=NOT_FINITE)


def gradient_errors(reference: Reference, gradients: Mapping[str, Tensor | None]) -> dict[str, np.ndarray]:
    """For each input that has a true gradient, each member's |g - true| / max(|true|, floor). None counts as zero."""
    errors = {}
    for name, gradient in gradients.items():
        true = reference.gradients[name]
        found, exists = np.zeros_like(true) if gradient is None else as_array(gradient)[: len(true)], ~np.isnan(true)
        if name == "covariance":  # only the symmetric part is defined
            found = (found + found.swapaxes(-1, -2)) / 2
        if exists.any():
            size = np.maximum(norms(np.where(exists, true, 0)), np.maximum(reference.floors[name], 1e-300))
            errors[name] = finite(norms(np.where(exists, found - true, 0)) / size)
    return errors


def measure_errors(
    reference: Reference, weights: Tensor | np.ndarray, gradients: Mapping[str, Tensor | None]
) -> dict[str, float]:
    """The worst errors over a batch. With no gradient to judge, that error is NaN."""
    errors = gradient_errors(reference, gradients)
    worst = np.max(list(errors.values()), axis=0) if errors else np.full(1, np.nan)
    return {
        "weight_error": float(finite(solution_errors(reference, weights)).max()),
        "gradient_error": float(worst.max()),
        "gradient_error_median": float(np.median(worst)),
        **{f"{name}_gradient_error": float(values.max()) for name, values in errors.items()},
    }


def solution_errors(reference: Reference, weights: Tensor | np.ndarray) -> np.ndarray:
    """Each checked member's largest error, over its largest entry or 1.

    Among many minimisers it is the objective's relative excess, or the constraints' violation.
    """
    found = as_array(weights)[: len(reference.weights)]
    if found.shape != reference.weights.shape:
        raise ValueError(f"the layer returned shape {tuple(weights.shape)}, not {reference.weights.shape}")
    error, size = (
        np.abs(batch).reshape(len(found), -1).max(axis=1) for batch in (found - reference.weights, reference.weights)
    )
    if reference.program is None or reference.unique.all():
        return error / size.clip(min=1)
    program, x = reference.program, torch.from_numpy(found)
    best = program.objective(torch.from_numpy(reference.weights))
    excess = (program.objective(x) - best).abs() / best.abs().clamp(min=1)
    return np.where(reference.unique, error / size.clip(min=1), torch.maximum(excess, program.violation(x)).numpy())


def describe_instances(reference: Reference, predicted: str) -> dict[str, float | str]:
    return reference.facts | {
        "zero_gradient_windows": int((norms(reference.gradients[predicted]) < reference.floors[predicted]).sum()),
        "near_degenerate_windows": int((reference.margin < NEAR_DEGENERATE).sum()),
        "oracle_residual": float(reference.residual.max()),
    }
