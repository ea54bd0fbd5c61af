"""Puts a script's logged calls through another layer, as they really came. It runs in a process of its own."""

import functools
import random
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layers import ConvergenceError, make_layer, solve_qp
from ...layers.interface import devices
from ...problems import CvxpyProblem
from .calls import Problems
from .recording import LoggedCall, LoggedModel, WatchedLayer
from .switch import Needs

_SECONDS = 6.0
_SECONDS_FOR_UNUSUAL_CALLS = 20.0
Switched = Callable[..., Sequence[Tensor]]


class Replay(NamedTuple):
    fault: str = ""
    """Why the switch would not work."""
    calls: int = 0
    seconds_for_a_call: float = 0.0
    new_failures: int = 0
    """The calls in which it raised into the script's handler, though the script's own layer returned."""
    absent_devices: tuple[str, ...] = ()
    """The script's, in whose place the CPU was used."""


class _Outcome(NamedTuple):
    seconds: float
    error: Exception | None
    outputs: Sequence[Tensor]


def _solve_qp(names: Sequence[str], options: dict[str, Any], *values: Tensor) -> list[Tensor]:
    parts = dict(zip(names, values, strict=True))
    return [solve_qp(parts.pop("Q"), parts.pop("p"), **parts, **options)]


def _switched(problems: Problems, name: str, needs: Needs, model: LoggedModel | None) -> Switched:
    """What the printed change builds."""
    problem = problems.of(model)
    options: dict[str, Any] = {"on_failure": "skip"} if needs.skipping else {}
    if problem.statement is None:
        return partial(_solve_qp, list(problem.feeds), {"layer": name, **options})
    dtype = "float64" if needs.float64 else None
    stated = CvxpyProblem(*problem.statement.arguments, gp=problem.statement.geometric, dtype=dtype)
    return make_layer(name, stated, **options)


def _is_here(device: str) -> bool:
    try:
        torch.empty(0, device=device)
    except (AssertionError, RuntimeError):  # PyTorch raises the first if it was built without that kind
        return False
    return True


def _inputs(call: LoggedCall, absent: Sequence[str]) -> list[Tensor]:
    manner = call.manner
    inputs = []
    for index, stored in enumerate(call.inputs):
        device = "cpu" if manner.devices[index] in absent else manner.devices[index]
        value = torch.from_numpy(stored.load()).to(device, getattr(torch, manner.types[index]))
        inputs.append(value.requires_grad_(call.needs_gradient[index]))
    return inputs


def _run(layer: Switched, call: LoggedCall, absent: Sequence[str]) -> _Outcome:
    inputs = _inputs(call, absent)
    cotangents = {index: torch.from_numpy(stored.load()) for index, stored in call.cotangents.items()}
    device = inputs[0].device
    outputs = ()
    error = None
    start = time.perf_counter()
    try:
        with ExitStack() as modes:
            modes.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(getattr(torch, call.manner.default_type))
            if call.manner.is_inference:
                modes.enter_context(torch.inference_mode())
            if call.manner.autocast:
                modes.enter_context(torch.autocast(device.type, getattr(torch, call.manner.autocast)))
            outputs = layer(*inputs)
        if cotangents:
            ends = [outputs[index] for index in cotangents]
            torch.autograd.backward(ends, [given.to(outputs[index]) for index, given in cotangents.items()])
    except Exception as raised:  # another layer may raise anything
        error = raised
    devices.synchronise(device)
    return _Outcome(time.perf_counter() - start, error, outputs)


def _is_caught(call: LoggedCall, outcome: _Outcome, catches_bad_input: bool) -> bool:
    is_of_the_forward_pass = not outcome.outputs
    kinds = (ConvergenceError, ValueError) if catches_bad_input else ConvergenceError
    return call.is_guarded and is_of_the_forward_pass and isinstance(outcome.error, kinds)


def _difference(call: LoggedCall, outputs: Sequence[Tensor]) -> str:
    """Under autocast, PyTorch's operations take a wider type too."""
    for output, stored, expected in zip(outputs, call.outputs, call.manner.output_types, strict=True):
        if output.shape != stored.shape:
            return f"returns the shape {tuple(output.shape)} in place of {stored.shape}"
        if output.dtype != getattr(torch, expected) and not (call.manner.autocast and output.dtype == torch.float32):
            return f"returns {output.dtype} in place of torch.{expected}"
    return ""


def _unusual(calls: Sequence[LoggedCall], counts: Sequence[int]) -> list[LoggedCall]:
    """The first in each manner, and those with these counts."""
    firsts = {}
    for call in calls:
        shapes = tuple(stored.shape for stored in call.inputs)
        firsts.setdefault((call.manner, shapes, tuple(call.needs_gradient), call.is_guarded), call)
    wanted = {*counts, *(call.count for call in firsts.values())}
    return [call for call in calls if call.count in wanted]


class _Replayer:
    def __init__(self, layer: WatchedLayer, name: str, needs: Needs, catches_bad_input: bool) -> None:
        self._layer_for = functools.cache(partial(_switched, Problems(layer), name, needs))
        self._catches_bad_input = catches_bad_input
        self.absent_devices = tuple(device for device in layer.devices if not _is_here(device))
        self.seconds: dict[LoggedCall, float] = {}
        self.new_failures: set[LoggedCall] = set()

    def _fault_in(self, call: LoggedCall) -> str:
        outcome = _run(self._layer_for(call.model), call, self.absent_devices)
        self.seconds[call] = outcome.seconds
        if call.error or call.backward_error:  # the script's own layer failed too
            return ""
        if outcome.error is None:
            return _difference(call, outcome.outputs)
        if not _is_caught(call, outcome, self._catches_bad_input):
            return f"raises {type(outcome.error).__name__}: {outcome.error}"
        self.new_failures.add(call)
        return ""

    def first_fault(self, calls: Sequence[LoggedCall], seconds: float) -> str:
        end = time.monotonic() + seconds
        for call in calls:
            if fault := self._fault_in(call):
                return f"in call {call.count} it {fault}"
            if time.monotonic() > end:
                break
        return ""


def replay(layer: WatchedLayer, name: str, needs: Needs, troubled: Sequence[int], catches_bad_input: bool) -> Replay:
    """First the unusual calls in their order, among them those whose counts are `troubled`. Then any, to be timed."""
    replayer = _Replayer(layer, name, needs, catches_bad_input)
    shuffled = random.Random(0).sample(layer.calls, len(layer.calls))
    with warnings.catch_warnings(action="ignore"):
        fault = replayer.first_fault(_unusual(layer.calls, troubled), _SECONDS_FOR_UNUSUAL_CALLS)
        unusual = set(replayer.seconds)
        replayer.seconds.clear()  # they include the first use
        fault = fault or replayer.first_fault(shuffled, _SECONDS)
    if fault:
        return Replay(fault)
    calls = len(unusual | set(replayer.seconds))
    return Replay(
        "", calls, statistics.mean(replayer.seconds.values()), len(replayer.new_failures), replayer.absent_devices
    )
