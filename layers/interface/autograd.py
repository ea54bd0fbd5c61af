"""The one way into autograd and torch.func, for a solution that is found outside PyTorch.

A layer states how to solve and how to differentiate as a `Rule`, and calls `solve`. If it has already solved, and has
only a backward pass, it calls `attach`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Protocol, cast

import torch
from torch import Tensor

from ...problems.tensors import is_transforming, may_be_differentiated
from ...problems.torch_private import transforms_are_active

MaybeTensors = Sequence[Tensor | None]
Backward = Callable[[Tensor, Sequence[bool]], MaybeTensors]
"""(cotangent, which inputs need a gradient) -> the gradients."""
Context = Any  # autograd's `ctx`, which takes any attribute


class Rule(ABC):
    """Every tensor that a rule takes or gives has the members of the batch along its first axis."""

    @abstractmethod
    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        """The solution, and then what else the derivatives need. Only the solution is differentiable."""

    @abstractmethod
    def keep(self, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
        """What `gradients` and `tangent` get as `kept`."""

    @abstractmethod
    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        """Reverse mode. What it computes outside PyTorch goes through `first_order`."""

    def tangent(self, tangents: MaybeTensors, kept: MaybeTensors) -> Tensor:
        """Forward mode."""
        raise NotImplementedError("this layer has no forward mode")

    def require_vmap(self) -> None:
        """Raises unless `solve` takes a batch of any size, whose members are independent."""
        raise RuntimeError("this layer does not support vmap")


class _VmapInfo(Protocol):
    batch_size: int


def _as_one_batch(
    function: Callable[..., MaybeTensors], size: int, axes: Sequence[int | None], tensors: MaybeTensors
) -> tuple[MaybeTensors, tuple[int | None, ...]]:
    """vmap's rule: fold the mapped axis into the batch, and unfold it from the outputs."""

    def fold(tensor: Tensor | None, axis: int | None) -> Tensor | None:
        if tensor is None:
            return None
        mapped = tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        return mapped.flatten(0, 1)

    outputs = function(*map(fold, tensors, axes))
    unfolded = tuple(None if output is None else output.unflatten(0, (size, -1)) for output in outputs)
    return unfolded, tuple(None if output is None else 0 for output in outputs)


def refuse_second_derivative(*_: object) -> NoReturn:
    raise RuntimeError("layerbench layers have first derivatives only: double backward is not supported")


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(step: Callable[..., MaybeTensors], is_batched: bool, *tensors: Tensor | None) -> MaybeTensors:
        return tuple(step(*tensors))

    @staticmethod
    def setup_context(ctx: Context, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def vmap(info: _VmapInfo, in_dims: Sequence[int | None], *arguments: Any) -> object:
        step, is_batched, *tensors = arguments
        if not is_batched:
            raise RuntimeError("this layer's backward pass does not support vmap")
        return _as_one_batch(partial(_first_order, step, is_batched), info.batch_size, in_dims[2:], tensors)

    backward: Any = staticmethod(refuse_second_derivative)
    jvp: Any = staticmethod(refuse_second_derivative)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(rule: Rule, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        return rule.solve(inputs)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        rule, *tensors = inputs
        ctx.save_for_forward(*remember(ctx, rule, tensors, output))

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *backward(ctx, cotangents[0], ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Context, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.rule.tangent(tangents[1:], ctx.saved_tensors), *(None,) * ctx.other_outputs

    @staticmethod
    def vmap(info: _VmapInfo, in_dims: Sequence[int | None], *arguments: Any) -> object:
        rule, *inputs = arguments
        rule.require_vmap()
        return _as_one_batch(partial(_solve, rule), info.batch_size, in_dims[1:], inputs)


class _SolveEagerly(torch.autograd.Function):
    """For plain reverse mode. The form that torch.func needs costs as much to call as a small QP does to solve."""

    @staticmethod
    def forward(ctx: Context, rule: Rule, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        outputs = rule.solve(inputs)
        remember(ctx, rule, inputs, outputs)
        return outputs

    backward: Any = staticmethod(_Solve.backward)


_solve_eagerly: Callable[..., Any] = _SolveEagerly.apply
_first_order: Callable[..., Any] = _FirstOrder.apply
_solve: Callable[..., Any] = _Solve.apply


def remember(ctx: Context, rule: Rule, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
    """Prepare `ctx` for `backward`, and return what was kept. A custom operator's context takes the same."""
    ctx.rule = rule
    ctx.other_outputs = len(outputs) - 1
    ctx.mark_non_differentiable(*outputs[1:])
    ctx.set_materialize_grads(False)
    kept = rule.keep(inputs, outputs)
    ctx.save_for_backward(*kept)
    return kept


def backward(ctx: Context, cotangent: Tensor | None, wanted: Sequence[bool]) -> MaybeTensors:
    if cotangent is None:
        return [None] * len(wanted)
    return ctx.rule.gradients(cotangent, ctx.saved_tensors, wanted)


def first_order(step: Callable[..., MaybeTensors], *tensors: Tensor | None, is_batched: bool) -> MaybeTensors:
    """`step(*tensors)`, for a part of a derivative. Differentiating it again raises, and never gives zero.

    If `is_batched`, the step takes a batch of any size, so vmap can use it.
    """
    if torch.is_grad_enabled() or transforms_are_active():
        return _first_order(step, is_batched, *tensors)
    return step(*tensors)


def solve(rule: Rule, *inputs: Tensor | None) -> Tensor:
    """The rule's solution, differentiable with respect to the inputs."""
    if is_transforming():
        return _solve(rule, *inputs)[0]
    if may_be_differentiated(*inputs):
        return _solve_eagerly(rule, *inputs)[0]
    return rule.solve(inputs)[0]


@dataclass(frozen=True)
class _Solved(Rule):
    """Its first input is the solution."""

    backward: Backward

    def solve(self, inputs: MaybeTensors) -> tuple[Tensor, ...]:
        return (cast(Tensor, inputs[0]).clone(),)

    def keep(self, inputs: MaybeTensors, outputs: Sequence[Tensor]) -> MaybeTensors:
        return outputs[0], *inputs[1:]  # so that autograd notices a change in place

    def gradients(self, cotangent: Tensor, kept: MaybeTensors, wanted: Sequence[bool]) -> MaybeTensors:
        def step(cotangent: Tensor, solution: Tensor) -> MaybeTensors:
            return self.backward(cotangent.detach(), wanted[1:])

        return None, *first_order(step, cotangent, kept[0], is_batched=False)


def attach(solution: Tensor, backward: Backward, *inputs: Tensor) -> Tensor:
    """A copy of the solution, with this backward pass to the inputs."""
    return solve(_Solved(backward), solution.detach(), *inputs)
