"""How code that cannot be traced enters torch.compile's graph, as one opaque operator.

The operator runs that code as in eager mode, and keeps its autograd graph for a second operator, the backward pass.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from ...problems.problem import FlatCall
from .autograd import Context, refuse_second_derivative

_LIBRARY = torch.library.Library("layerbench", "FRAGMENT")
OPERATORS: Any = torch.ops.layerbench

_OWNERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def register(owner: object) -> int:
    """A handle, which stands for the object while that lives, since an operator takes no Python objects."""
    _OWNERS[id(owner)] = owner
    return id(owner)


def owner_of(handle: int) -> Any:
    return _OWNERS[handle]


class OpaqueLayer(Protocol):
    """The owner of the handle that `call_opaquely` gets."""

    def outputs_of(self, call: FlatCall) -> Sequence[Tensor]: ...

    def blank_outputs_of(self, call: FlatCall) -> Sequence[Tensor]:
        """Tensors with the shapes, types and device of the outputs. It reads no value."""
        ...


def call_opaquely(handle: int, call: FlatCall) -> list[Tensor]:
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in call.tensors]
    *outputs, _ = OPERATORS.call(handle, call.words, wanted, call.tensors)
    return outputs


class _Tape(NamedTuple):
    leaves: list[Tensor]
    outputs: Sequence[Tensor]


_TAPES: dict[int, _Tape] = {}
_TICKETS = itertools.count()


def _taped(handle: int, words: list[str], wanted: list[bool], tensors: list[Tensor]) -> _Tape:
    """An operator runs with autograd switched off, and leaving inference mode switches it on."""
    with torch.inference_mode(False):
        # Copies, since the graph may reuse an input's memory.
        copies = [tensor.detach().clone() for tensor in tensors]
        leaves = [copy.requires_grad_() for copy in itertools.compress(copies, wanted)]
        return _Tape(leaves, cast(OpaqueLayer, owner_of(handle)).outputs_of(FlatCall(copies, words)))


def _call(handle: int, words: list[str], wanted: list[bool], tensors: list[Tensor]) -> list[Tensor]:
    """The outputs, and then a ticket for their tape, which is kept as long as the ticket's memory."""
    tape = _taped(handle, words, wanted, tensors)
    number = next(_TICKETS)
    ticket = torch.tensor(number, device="cpu")
    if tape.leaves:
        _TAPES[number] = tape
        weakref.finalize(ticket.untyped_storage(), _TAPES.pop, number)
    return [*(output.detach().clone(memory_format=torch.contiguous_format) for output in tape.outputs), ticket]


def _call_shapes(handle: int, words: list[str], wanted: list[bool], tensors: list[Tensor]) -> list[Tensor]:
    return [
        *owner_of(handle).blank_outputs_of(FlatCall(tensors, words)),
        torch.empty((), dtype=torch.int64, device="cpu"),
    ]


def _call_context(ctx: Context, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.handle, ctx.words, ctx.wanted, tensors = inputs
    ctx.save_for_backward(output[-1], *tensors)


def _call_backward(ctx: Context, cotangents: list[Tensor]) -> tuple[Any, ...]:
    ticket, *tensors = ctx.saved_tensors
    found = iter(OPERATORS.pull_back(ctx.handle, ctx.words, ctx.wanted, tensors, ticket, cotangents[:-1]))
    for_words = None if ctx.words else []  # PyTorch takes an empty list for one of tensors
    return None, for_words, None, [next(found) if is_wanted else None for is_wanted in ctx.wanted]


def _pull_back(
    handle: int, words: list[str], wanted: list[bool], tensors: list[Tensor], ticket: Tensor, cotangents: list[Tensor]
) -> list[Tensor]:
    """The tape is gone if a hook has saved a copy of the ticket in its place."""
    leaves, outputs = _TAPES.get(int(ticket)) or _taped(handle, words, wanted, tensors)
    with torch.inference_mode(False):
        if outputs[0].requires_grad:
            # Unlike `autograd.grad`, this also reaches a parameter that a user's family holds.
            torch.autograd.backward(outputs, cotangents, retain_graph=True)
    gradients = [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
    for leaf in leaves:
        leaf.grad = None
    return [gradient.contiguous() for gradient in gradients]


def _pull_back_shapes(
    handle: int, words: list[str], wanted: list[bool], tensors: list[Tensor], *_: object
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in itertools.compress(tensors, wanted)]


def define(
    schema: str,
    function: Callable[..., Any],
    shapes: Callable[..., Any],
    backward: Callable[..., Any] = refuse_second_derivative,
    setup_context: Callable[..., None] | None = None,
) -> None:
    """Adds an operator to `OPERATORS`. `shapes` gives blank tensors like those of `function`."""
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"layerbench::{name}", shapes, lib=_LIBRARY)
    torch.library.register_autograd(f"layerbench::{name}", backward, setup_context=setup_context, lib=_LIBRARY)


_CALL = "int handle, str[] words, bool[] wanted, Tensor[] tensors"
define(f"call({_CALL}) -> Tensor[]", _call, _call_shapes, _call_backward, _call_context)
define(f"pull_back({_CALL}, Tensor ticket, Tensor[] cotangents) -> Tensor[]", _pull_back, _pull_back_shapes)
_LIBRARY.define("apply(int handle, Tensor tensor) -> Tensor")
_LIBRARY.impl("apply", lambda handle, tensor: owner_of(handle)(tensor), "CompositeExplicitAutograd")
