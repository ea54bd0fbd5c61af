"""Logs what goes into a layer and what comes out of it, in both passes."""

from __future__ import annotations

import itertools
import os
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .log import Builds, Event, Log
from .manner import clock, manner_of
from .source import Site, Source

# Every call is logged up to the first size. With each of the second, half as many are.
_BYTES_IN_FULL = 2**28
_BYTES_TO_HALVE = 2**25
_LEAST_BYTES_OF_A_CALL = 2**12
_FAILURES_ALWAYS_LOGGED = 20
_MOST_CHARACTERS = 200


class LayerEntry(NamedTuple):
    """Calls of equal layers count together."""

    site: Site
    library: str
    version: str
    shape: str  # of its model
    settings: str  # JSON of the keywords that it was built with
    call_settings: str = "{}"
    fault: str = ""  # why it cannot be built again


def _as_array(tensor: Tensor) -> np.ndarray:
    plain = tensor.detach().cpu()
    if plain.layout != torch.strided:
        plain = plain.to_dense()
    is_narrow = plain.is_floating_point() and plain.dtype != torch.float64
    return (plain.float() if is_narrow else plain.double()).numpy()


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_MOST_CHARACTERS]}"


def _is_from_a_backward_pass(error: Exception) -> bool:
    return any(
        frame.f_globals.get("__name__") == "torch.autograd" for frame, _ in traceback.walk_tb(error.__traceback__)
    )


def _needs_gradient(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()


def _alias(value: Any) -> Any:
    """It gets the gradient that this call alone passes on."""
    return value.view_as(value) if _needs_gradient(value) and value.layout == torch.strided else value


def _tensors_in(returned: Any) -> list[Tensor]:
    return [returned] if isinstance(returned, Tensor) else [part for part in returned if isinstance(part, Tensor)]


def _copied(returned: Any) -> Any:
    """If the script edited a view in place, autograd would pass its hook by."""
    if isinstance(returned, (tuple, list)):
        return type(returned)(map(_copied, returned))
    return returned.clone() if _needs_gradient(returned) and returned._base is not None else returned


class _Backward:
    """Logs the first backward pass through one call."""

    def __init__(self, log: Log, call: int) -> None:
        self._log = log
        self._call = call
        self._has_begun = False
        self._has_gradients = False
        self._is_over = False

    def cotangent(self, index: int, cotangent: Tensor | None) -> None:
        self._is_over = self._is_over or self._has_gradients
        self._has_begun = True
        self._write(Event.COTANGENT, index, cotangent)

    def gradient(self, index: int, gradient: Tensor | None) -> None:
        self._has_gradients = True
        if self._has_begun:
            self._write(Event.GRADIENT, index, gradient)

    def _write(self, event: Event, index: int, tensor: Tensor | None) -> None:
        if self._is_over or tensor is None:
            return
        try:
            content = {"call": self._call, "index": index, "time": clock([tensor])}
            self._log.write(event, content, [_as_array(tensor)])
        except Exception:  # nothing here may stop the script
            self._is_over = True


class Recorder:
    def __init__(self, path: str, most_calls: int, root: Path) -> None:
        self.log = Log(path)
        self.source = Source(root)
        self._most_calls = most_calls
        self._calls: Counter[int] = Counter()  # by layer
        self._failures: Counter[int] = Counter()
        self._numbers = itertools.count()
        self._logged = 0

    @contextmanager
    def guarded(self, site: Site) -> Iterator[None]:
        """Nothing that we do may stop the script."""
        try:
            yield
        except Exception as error:
            self.miss(site, str(error))

    def miss(self, site: Site, why: str) -> None:
        self.log.define(Event.NOTE, site, {"site": site, "why": why[:_MOST_CHARACTERS]})

    def call(
        self, solve: Callable[..., Any], values: Sequence[Any], layer: LayerEntry, model: int | None, builds: Builds
    ) -> Any:
        """`solve(*values)`, which is the script's own call. `builds` are those since the model's last call."""
        if not self.log.is_open:
            return solve(*values)
        self._end_if_due()
        number = self.log.define(Event.LAYER, layer, layer._asdict())
        self._calls[number] += 1
        aliases = [_alias(value) for value in values]
        content = {"layer": number, "model": model, "count": self._calls[number], "builds": builds}
        content["order"] = sum(self._calls.values())
        start = clock(values)
        try:
            returned = solve(*aliases)
        except Exception as error:
            content["error"] = _described(error)
            self._keep(layer.site, content, start, values, aliases, ())
            raise
        self._keep(layer.site, content, start, values, aliases, _tensors_in(returned))
        return _copied(returned)

    def _end_if_due(self) -> None:
        """Only as the next call begins, so that the last one has had its backward pass."""
        if 0 < self._most_calls <= sum(self._calls.values()):
            self.finish(is_cut_short=True)
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)  # an exception could be caught by the script

    def finish(self, is_cut_short: bool = False, error: BaseException | None = None) -> None:
        """`error` is what ended the script."""
        content = {"calls": list(self._calls.items()), "is_cut_short": is_cut_short}
        if isinstance(error, Exception) and _is_from_a_backward_pass(error):
            content["backward_error"] = _described(error)
        self.log.write(Event.END, content)

    def _is_due(self, layer: int, has_failed: bool) -> bool:
        self._failures[layer] += has_failed
        if has_failed and self._failures[layer] <= _FAILURES_ALWAYS_LOGGED:
            return True
        size = max(self.log.size, _LEAST_BYTES_OF_A_CALL * self._logged)
        halvings = min(max(0, size - _BYTES_IN_FULL) // _BYTES_TO_HALVE, 60)
        count = self._calls[layer]
        has_just_doubled = count & (count - 1) == 0
        return has_just_doubled or count % 2**halvings == 0

    def _keep(
        self,
        site: Site,
        content: dict[str, Any],
        start: float,
        values: Sequence[Any],
        aliases: Sequence[Any],
        outputs: Sequence[Tensor],
    ) -> None:
        content["seconds"] = clock(values) - start
        with self.guarded(site):
            layer = content["layer"]
            handlers = list(self.source.handlers_around_caller())
            for handler in handlers:
                self.log.define(Event.HANDLER, (layer, handler), {"layer": layer, "handler": handler})
            answers = [_as_array(output) for output in outputs]
            has_failed = "error" in content or not all(np.isfinite(answer).all() for answer in answers)
            if not self._is_due(layer, has_failed):
                return
            self._logged += 1
            call = next(self._numbers)
            content.update(number=call, needs_gradient=[_needs_gradient(value) for value in values])
            is_guarded = any(not handler.raises_again for handler in handlers)
            content.update(manner=manner_of(values, outputs), is_guarded=is_guarded)
            self.log.write(Event.CALL, content, [*map(_as_array, values), *answers])
            backward = _Backward(self.log, call)
            for index, output in enumerate(outputs):
                if output.requires_grad:
                    output.register_hook(partial(backward.cotangent, index))
            for index, alias in enumerate(aliases):
                if alias is not values[index]:
                    alias.register_hook(partial(backward.gradient, index))
