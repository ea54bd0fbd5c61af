"""Checks of what PyTorch's own modules allow, through any interface. They are scored, but no layer fails by them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .interfaces import Function, use_of
from .subject import Subject, differentiate, require

_WORKER_SECONDS = 20


def _cotangent(output: Tensor) -> Tensor:
    return torch.arange(output.numel()).cos().reshape(output.shape).to(output)


def _both_passes(function: Function, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The output, then the gradient of each input."""
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    output = function(*leaves)
    return [output.detach(), *differentiate(output, leaves, _cotangent(output))]


def _require_jacobian(subject: Subject, transform: Callable[[Any, Tensor], Any]) -> None:
    """With respect to the first input, against one backward pass for each entry of the output."""
    function, (first, *others) = use_of(subject, members=1)

    def output(point: Tensor) -> Tensor:
        return function(point, *others)

    expected: Any = torch.autograd.functional.jacobian(output, first)
    subject.require_same([transform(output, first)], [expected], "it differs from autograd's Jacobian")


def func_grad(subject: Subject) -> None:
    function, inputs = use_of(subject)
    output, *expected = _both_passes(function, inputs)
    cotangent = _cotangent(output)
    found = torch.func.grad(lambda *given: (function(*given) * cotangent).sum(), tuple(range(len(inputs))))(*inputs)
    subject.require_same(found, expected, "it differs from autograd's gradient")


def jacrev(subject: Subject) -> None:
    _require_jacobian(subject, lambda function, point: torch.func.jacrev(function)(point))


def jacfwd(subject: Subject) -> None:
    _require_jacobian(subject, lambda function, point: torch.func.jacfwd(function)(point))


def vectorised_jacobian(subject: Subject) -> None:
    _require_jacobian(
        subject, lambda function, point: torch.autograd.functional.jacobian(function, point, vectorize=True)
    )


def jvp(subject: Subject) -> None:
    function, inputs = use_of(subject)
    tangents = tuple(tensor.flip(0) for tensor in inputs)
    output, *gradients = _both_passes(function, inputs)
    found = (torch.func.jvp(function, tuple(inputs), tangents)[1] * _cotangent(output)).sum()
    expected = torch.stack([(gradient * tangent).sum() for gradient, tangent in zip(gradients, tangents, strict=True)])
    subject.require_same([found], [expected.sum()], "it is not the transpose of the backward pass")


def vmap(subject: Subject) -> None:
    function, inputs = use_of(subject)

    def alone(*member: Tensor) -> Tensor:
        return function(*(tensor[None] for tensor in member))[0]

    mapped = torch.vmap(alone)
    subject.require_same(_both_passes(mapped, inputs), _both_passes(function, inputs), "it differs from a batch")


def compile_fullgraph(subject: Subject) -> None:
    """With a batch size that changes."""
    function, inputs = use_of(subject, members=5)
    torch.compiler.reset()
    # This backend traces both passes as the default one does, and needs no C++ compiler.
    compiled: Any = torch.compile(lambda *given: function(*given), fullgraph=True, backend="aot_eager")
    for members in (5, 3):
        batch = [tensor[:members] for tensor in inputs]
        subject.require_same(_both_passes(compiled, batch), _both_passes(function, batch), "it differs from eager mode")


def _require_as_in_float32(subject: Subject, under_autocast: bool) -> None:
    """For a first input in bfloat16, as a network gives it."""
    function, (first, *others) = use_of(subject)
    first = first.bfloat16().requires_grad_()
    others = [tensor.float() for tensor in others]
    with torch.autocast(first.device.type, torch.bfloat16, enabled=under_autocast):
        output = function(first, *others)
    require(output.dtype == torch.float32 or not under_autocast, f"the output is {output.dtype}")
    require(differentiate(output, [first], _cotangent(output))[0].abs().max() > 0, "no gradient reaches the input")
    expected = function(first.detach().float(), *others).to(output.dtype)
    subject.require_same([output.detach().float()], [expected.float()], "it differs from float32")


def autocast(subject: Subject) -> None:
    _require_as_in_float32(subject, under_autocast=True)


def half_precision(subject: Subject) -> None:
    _require_as_in_float32(subject, under_autocast=False)


def integers_and_booleans(subject: Subject) -> None:
    function, (*others, last) = use_of(subject)
    for whole in (last.abs().round().long(), last > 0.25):
        found = function(*others, whole)
        require(found.is_floating_point(), f"the output is {found.dtype}")
        subject.require_same([found], [function(*others, whole.double())], f"it differs for {whole.dtype}")


def inference_mode_first(subject: Subject) -> None:
    """As in a validation pass before training, whose tensors the training then reuses."""
    subject = replace(subject, tol=0.9 * subject.tol)  # so that solve_qp too has a new layer
    function, inputs = use_of(subject)
    with torch.inference_mode():
        early = function(*inputs)
        first, *others = [tensor.clone() for tensor in inputs]
    found = _both_passes(lambda given: function(given, *others), [first.clone()])
    output, gradient, *_ = _both_passes(*use_of(subject))
    subject.require_same([early, *found], [output, output, gradient], "it differs from a new layer")


def output_edited_in_place(subject: Subject) -> None:
    function, inputs = use_of(subject)
    found = _both_passes(lambda *given: function(*given).mul_(2), inputs)
    expected = _both_passes(lambda *given: 2 * function(*given), inputs)
    subject.require_same(found, expected, "it differs from editing a copy")


def forked_worker(subject: Subject) -> None:
    function, inputs = use_of(replace(subject, device="cpu"))  # no forked process can use CUDA
    expected = function(*inputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork.*")
        options: dict[str, Any] = {"multiprocessing_context": "fork", "timeout": _WORKER_SECONDS, "num_workers": 1}
        items: Any = [0]
        (found,) = DataLoader(items, collate_fn=lambda _: function(*inputs), **options)
    subject.require_same([found], [expected], "a worker's answer differs")


CHECKS = (
    func_grad,
    jacrev,
    jacfwd,
    jvp,
    vmap,
    vectorised_jacobian,
    compile_fullgraph,
    autocast,
    half_precision,
    integers_and_booleans,
    inference_mode_first,
    output_edited_in_place,
    forked_worker,
)
