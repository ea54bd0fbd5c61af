"""`solve_qp`: any general layer, called as qpth's QPFunction is."""

import functools
import threading
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from ..problems.qp.dense import DenseQP, with_batch_axes
from .interface.base import BaseLayer, SolveInfo
from .interface.errors import LayerUnavailableError
from .registry import make_layer


@functools.lru_cache(maxsize=16)
def _layer(name: str, tol: float, sizes: tuple[int, ...], reader: int | None, **options: Any) -> nn.Module:
    """`reader` is the thread that will read its `info`, if any. Each has a layer of its own, so it reads its own."""
    layer = make_layer(name, DenseQP.of(*sizes), tol, **options)
    if isinstance(layer, BaseLayer):
        layer.checks_answers = reader is not None
    return layer


def _info_of(layer: nn.Module, name: str, x: Tensor) -> SolveInfo:
    if len(x) == 0:
        return SolveInfo(name, None, x.new_empty(0), x.new_empty(0, dtype=torch.bool))
    info = getattr(layer, "info", None)
    if not isinstance(info, SolveInfo):
        raise LayerUnavailableError(f"{name} does not say how its solves went, so it cannot go with return_info")
    return info


@overload
def solve_qp(
    P: Tensor,
    q: Tensor,
    G: Tensor | None = ...,
    h: Tensor | None = ...,
    A: Tensor | None = ...,
    b: Tensor | None = ...,
    layer: str = ...,
    tol: float = ...,
    on_failure: str = ...,
    smoothing: float = ...,
    *,
    return_info: Literal[False] = ...,
) -> Tensor: ...


@overload
def solve_qp(
    P: Tensor,
    q: Tensor,
    G: Tensor | None = ...,
    h: Tensor | None = ...,
    A: Tensor | None = ...,
    b: Tensor | None = ...,
    layer: str = ...,
    tol: float = ...,
    on_failure: str = ...,
    smoothing: float = ...,
    *,
    return_info: Literal[True],
) -> tuple[Tensor, SolveInfo]: ...


def solve_qp(
    P: Tensor,
    q: Tensor,
    G: Tensor | None = None,
    h: Tensor | None = None,
    A: Tensor | None = None,
    b: Tensor | None = None,
    layer: str = "kkt",
    tol: float = 1e-6,
    on_failure: str = "raise",
    smoothing: float = 0.0,
    *,
    return_info: bool = False,
) -> Tensor | tuple[Tensor, SolveInfo]:
    """Minimises x'Px / 2 + q'x subject to Gx <= h and Ax = b, differentiably.

    Args:
        P, q, G, h, A, b: Each has a batch axis or is shared. None or an empty tensor is an absent constraint. Only P's
            symmetric part counts.
        layer: Any general layer. Its set-up is kept between calls.
        tol, on_failure, smoothing: As for `make_layer`.
        return_info: Whether to return a `SolveInfo` too, whose `status` says which members were solved.

    Returns:
        x, of shape (B, n), where B is 1 if all parts are shared. With `return_info`, x and the `SolveInfo`.

    Raises:
        ValueError: A part has a wrong shape or NaN, or P is not convex.
        ConvergenceError: A member is not solved, unless `on_failure` is "skip".

    Example:
        >>> solve_qp(torch.eye(2), -torch.ones(2), A=torch.ones(1, 2), b=torch.ones(1))
        tensor([[0.5000, 0.5000]])
    """
    parts = with_batch_axes(P, q, G, h, A, b)
    sizes = tuple(parts[name].shape[1] for name in ("q", "h", "b"))
    options: dict[str, Any] = {}  # other layers take neither
    if on_failure != "raise":
        options["on_failure"] = on_failure
    if smoothing != 0:
        options["smoothing"] = smoothing
    built = _layer(layer, tol, sizes, threading.get_ident() if return_info else None, **options)
    x = built(*parts.values())
    return (x, _info_of(built, layer, x)) if return_info else x
