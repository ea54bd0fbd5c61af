"""What every layer has, whatever problem it takes."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, SupportsIndex

import torch
from torch import Tensor, nn

from ...problems.specs import Spec
from ...problems.torch_private import core_library, transforms_are_active
from ...problems.validation import require_number
from .. import saved
from ..runtime import threads
from . import devices
from .errors import ConvergenceError, LayerUnavailableError, SolveStatus

threads.borrow(threads.Threads(torch.get_num_threads, core_library()))


@dataclass(frozen=True)
class SolveInfo:
    """How a pass went, for each member of the batch.

    Args:
        solver: The one that really ran.
        iterations: (B,), or None where the solver does not say.
        residual: (B,), of the optimality conditions.
        converged: (B,), of booleans.
        failures: The status of each member that is not simply solved, if the layer knows why.
        state: (B, k), if the layer takes a warm start. Its rows can be given to a later call as `warm_start`.

    Example:
        >>> layer = make_layer("kkt", Projection(2))
        >>> _ = layer(torch.zeros(1, 2))
        >>> print(*layer.info.status)
        solved
    """

    solver: str
    iterations: Tensor | None
    residual: Tensor
    converged: Tensor
    failures: Mapping[int, SolveStatus] | None = field(default=None, kw_only=True)
    state: Tensor | None = field(default=None, kw_only=True)

    @property
    def status(self) -> tuple[SolveStatus, ...]:
        """A string for each member: "solved", "infeasible", "unbounded", "not converged" or "not unique"."""
        known = self.failures or {}
        return tuple(
            known.get(member, SolveStatus.SOLVED if has_converged else SolveStatus.NOT_CONVERGED)
            for member, has_converged in enumerate(self.converged.flatten().tolist())
        )


def checked_info(tol: float, residual: Tensor, solver: str, iterations: Tensor | None) -> SolveInfo:
    """Judge a third-party answer by a residual of ours, since a solver's own status can be wrong.

    An objective within tol of its minimum leaves slopes within about sqrt(tol) of theirs.
    """
    return SolveInfo(solver, iterations, residual, residual <= tol**0.5)


class _Recipe(NamedTuple):
    build: Callable[[], nn.Module]
    built: frozenset[str]  # the attributes that it sets


class BaseLayer(nn.Module):
    """After a call `info` describes the forward pass, and after a backward pass `backward_info` may describe it."""

    solves_on_host: bool = True
    """Whether CUDA tensors are copied to the CPU for the solve."""
    is_general: bool = False
    """Whether its method works on any QP, and not only on one family."""
    checks_answers: bool = True
    """Whether a third party's answer is checked by a residual of ours, for `info`. A timed call is not."""
    untimed_s: float = 0.0
    """The seconds spent so far on work that is ours and not the layer's. A benchmark subtracts them."""
    build_s: float | None = None
    """How long it took to generate code for the problem, if the layer does that."""
    _recipe: _Recipe | None = None

    def __init__(self, spec: Spec, tol: float = 1e-6) -> None:
        super().__init__()
        self.spec = spec
        self.tol = require_number("tol", tol, positive=True)
        self.info: SolveInfo | None = None
        self.backward_info: SolveInfo | None = None
        self._compiled: dict[Any, Any] = {}  # backend objects, rebuilt on demand after a copy

    def describe_solve(self) -> tuple[str, Tensor | None]:
        """The solver that the last `solve` used, and its iterations if known."""
        return type(self).__name__, None

    def compile_ahead(self) -> None:
        """Loads whatever a batch of another size would compile, so that a benchmark can keep that off its clock."""

    def device_memory(self, device: torch.device) -> devices.DeviceMemory | None:
        """Of the allocators that it uses on a GPU, or None if one of them cannot be asked."""
        return devices.torch_memory(device)

    def _report(self, residual: Tensor) -> None:
        self.info = checked_info(self.tol, residual, *self.describe_solve())

    @contextmanager
    def _untimed(self, device: torch.device) -> Iterator[None]:
        """What the device still has to do is the layer's own work on the way in, and ours on the way out."""
        devices.synchronise(device)
        start = time.perf_counter()
        yield
        devices.synchronise(device)
        self.untimed_s += time.perf_counter() - start

    def _refuse_tracing(self) -> None:
        if torch.jit.is_tracing():  # pyright: ignore[reportPrivateImportUsage]
            raise LayerUnavailableError("layerbench layers do not support torch.jit.trace; use torch.compile")

    @contextmanager
    def _blaming_transforms(self) -> Iterator[None]:
        """A failure under torch.func says that the layer does not support the transform."""
        try:
            yield
        except (RuntimeError, TypeError) as error:
            if isinstance(error, ConvergenceError) or not transforms_are_active(if_unknown=False):
                raise
            raise LayerUnavailableError(f"{type(self).__name__} does not support this torch.func transform") from error

    def pickle_as(self, build: Callable[[], nn.Module]) -> None:
        """For a new layer that `build` makes again. A pickle then holds that, and only what is set on it later."""
        blank = vars(nn.Module())
        built = {name for name, value in vars(self).items() if name not in blank or value != blank[name]}
        self._recipe = _Recipe(build, frozenset(built - {"tol"} | {"_recipe"}))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if self._recipe is None:
            return super().__reduce_ex__(protocol)
        build, built = self._recipe
        return build, (), {name: value for name, value in self.__getstate__().items() if name not in built}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compiled": {}, "info": None, "backward_info": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_ours = type(self).__module__.startswith("layerbench.")
        if is_ours and self._recipe is None:
            type(self).__init__(self, **saved.arguments_in(state, type(self)))
            built = set(vars(self)) - set(vars(nn.Module()))
            state = {name: value for name, value in state.items() if name not in (*built, "_modules")}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"{self.spec}, tol={self.tol:g}"
