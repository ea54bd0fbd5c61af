"""A layer's errors against the oracle. A gradient that does not exist is not judged."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ..oracle.certificate import NEAR_DEGENERATE
from ..oracle.reference import Reference, norms

NOT_FINITE = 1e99  # the error of NaN or Inf, as a number that JSON can hold


def as_array(tensor: Tensor | np.ndarray) -> np.ndarray:
    return tensor.detach().cpu().double().numpy() if isinstance(tensor, Tensor) else tensor


def finite(errors: np.ndarray) -> np.ndarray:
    return np.nan_to_num(errors, nan=NOT_FINITE, posinf=NOT_FINITE)


def gradient_errors(reference: Reference, gradients: Mapping[str, Tensor | np.ndarray | None]) -> dict[str, np.ndarray]:
    """For each input that has a true gradient, each member's |g - true| / max(|true|, floor). None counts as zero."""
    errors = {}
    for name, gradient in gradients.items():
        true = reference.gradients[name]
        unit = reference.units.get(f"{name}_gradient", 1.0)
        rows = reference.shared_rows.get(name, np.arange(len(true)))[: len(true)]
        exists = ~np.isnan(true)
        found = np.zeros_like(true) if gradient is None else as_array(gradient)[rows]
        if name in reference.symmetric:
            found = (found + found.swapaxes(-1, -2)) / 2
        if exists.any():
            size = np.maximum(norms(np.where(exists, true / unit, 0)), np.maximum(reference.floors[name], 1e-300))
            errors[name] = finite(norms(np.where(exists, (found - true) / unit, 0)) / size)
    return errors


def solution_errors(reference: Reference, weights: Tensor | np.ndarray) -> np.ndarray:
    """Each checked member's largest error in its units, or else over its largest entry or 1."""
    true = reference.weights
    found = as_array(weights)[: len(reference.weights)]
    if found.shape != true.shape:
        raise ValueError(f"the layer returned shape {tuple(weights.shape)}, not {true.shape}")
    true = true.reshape(len(true), -1)
    found = found.reshape(true.shape)
    unit = reference.units.get("weight", np.abs(true).max(axis=1, keepdims=True).clip(min=1))
    errors = (np.abs(found - true) / unit).max(axis=1)
    for member, distance in enumerate(reference.distances):
        if distance is not None:
            errors[member] = distance(found[member])
    return finite(errors)


@np.errstate(all="ignore")
def measure_errors(
    reference: Reference, weights: Tensor | np.ndarray, gradients: Mapping[str, Tensor | np.ndarray | None]
) -> dict[str, float]:
    """The worst errors over a batch. With no gradient to judge, that error is NaN.

    Where the oracle bounds its own error, each `NAME_error` has a range `NAME_error_low` to `NAME_error_high`.
    """
    errors = {f"{name}_gradient": values for name, values in gradient_errors(reference, gradients).items()}
    worst = np.max(list(errors.values()), axis=0) if errors else np.full(1, np.nan)
    measured = {"gradient_error": float(worst.max()), "gradient_error_median": float(np.median(worst))}
    for name, values in ({"weight": solution_errors(reference, weights)} | errors).items():
        measured[f"{name}_error"] = float(values.max())
        if name in reference.bounds:
            bounds = finite(reference.bounds[name])
            allowed = bounds + finite(reference.allowances.get(name, np.zeros(1)))
            measured[f"{name}_error_low"] = float((values - allowed).max().clip(min=0))
            measured[f"{name}_error_high"] = float((values + bounds).max())
    return measured


def describe_instances(reference: Reference, predicted: str) -> dict[str, float | str]:
    sizes = norms(reference.gradients[predicted] / reference.units.get(f"{predicted}_gradient", 1.0))
    facts = dict(reference.facts)
    if reference.bounds:
        facts["oracle_error_bound"] = float(finite(np.max(list(reference.bounds.values()))))
    facts["checked_windows"] = len(sizes)
    facts["zero_gradient_windows"] = int((sizes < reference.floors[predicted]).sum())
    facts["near_degenerate_windows"] = int((reference.margin < NEAR_DEGENERATE).sum())
    facts["oracle_residual"] = float(reference.residual.max())
    return facts
