"""`solve_qp`: any general layer, called as qpth's QPFunction is."""

import functools
import threading
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor, nn

from ..problems.problem import FlatCall
from ..problems.qp.dense import DenseQP, blank_solution, with_batch_axes
from ..problems.tensors import outside_inference_mode
from .interface.autograd import MaybeTensors
from .interface.base import BaseLayer, SolveInfo
from .interface.errors import LayerUnavailableError
from .interface.operators import call_opaquely, register
from .registry import make_layer


class _Choice(NamedTuple):
    name: str
    tol: float
    on_failure: str
    smoothing: float


@functools.lru_cache(maxsize=16)
def _layer(choice: _Choice, sizes: tuple[int, ...], reader: int | None) -> nn.Module:
    """`reader` is the thread that will read its `info`, if any. Each has a layer of its own, so it reads its own."""
    options: dict[str, Any] = {}  # other layers take neither
    if choice.on_failure != "raise":
        options["on_failure"] = choice.on_failure
    if choice.smoothing != 0:
        options["smoothing"] = choice.smoothing
    layer = make_layer(choice.name, DenseQP.of(*sizes), choice.tol, **options)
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


@outside_inference_mode
def _solve(given: MaybeTensors, choice: _Choice, reader: int | None = None) -> tuple[Tensor, nn.Module]:
    parts = with_batch_axes(*given)
    sizes = tuple(parts[name].shape[1] for name in ("q", "h", "b"))
    layer = _layer(choice, sizes, reader)
    return layer(*parts.values()), layer


def _solve_with_info(given: MaybeTensors, choice: _Choice) -> tuple[Tensor, SolveInfo]:
    if torch.compiler.is_compiling():  # a graph holds only tensors
        outside: Any = torch.compiler.disable(_solve_with_info)
        return outside(given, choice)
    x, layer = _solve(given, choice, threading.get_ident())
    return x, _info_of(layer, choice.name, x)


class _InAGraph:
    """What torch.compile's operator calls. A call's words are those of a `_Choice`."""

    def __init__(self) -> None:
        self.handle = register(self)

    def outputs_of(self, call: FlatCall) -> list[Tensor]:
        name, tol, on_failure, smoothing = call.words
        x, _ = _solve(call.tensors, _Choice(name, float(tol), on_failure, float(smoothing)))
        return [x]

    def blank_outputs_of(self, call: FlatCall) -> list[Tensor]:
        return [blank_solution(*with_batch_axes(*call.tensors).values())]


_IN_A_GRAPH = _InAGraph()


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
    if return_info:
        return _solve_with_info([P, q, G, h, A, b], _Choice(layer, tol, on_failure, smoothing))
    if torch.compiler.is_compiling():
        parts = [q.new_empty(0) if part is None else part for part in (P, q, G, h, A, b)]
        (x,) = call_opaquely(_IN_A_GRAPH.handle, FlatCall(parts, [layer, f"{tol}", on_failure, f"{smoothing}"]))
        return x
    return _solve([P, q, G, h, A, b], _Choice(layer, tol, on_failure, smoothing))[0]
