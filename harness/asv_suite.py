"""`layerbench.asv_suite`: asv benchmarks for a layer and a problem of your own."""

import functools
import os
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..layers import LayerUnavailableError
from ..layers.runtime.threads import trust_openmp
from .plan.datasets import Requested
from .trial import Trial, layer_name
from .verdicts.errors import ERROR_FLOORS


def asv_suite(layers: Sequence[str | type], problem: Requested, **settings: Any) -> type:
    """Makes asv benchmarks for the time of each pass, and for both errors.

    Args:
        layers: Names for `make_layer`, or classes.
        problem: As for `benchmark`.
        settings: The problem's sizes, and `windows`, `dtype` or `tol`. One that is a list becomes a parameter of the
            suite.

    Returns:
        A base class for a suite. A bad setting raises a ValueError when asv sets a benchmark up.

    Example:
        >>> class Simplex(asv_suite(["kkt"], "projection", variables=[10, 100])): ...
        >>> Simplex.param_names
        ('layer', 'variables')
    """
    swept = {name: list(values) for name, values in settings.items() if isinstance(values, list | tuple)}
    importer = os.getpid()

    @functools.cache
    def prepared(layer: str, *values: Any) -> tuple[Trial, Tensor]:
        if os.getppid() == importer:  # asv's server, which only imports and forks
            trust_openmp()
        try:
            trial = Trial(layer, problem, **settings | dict(zip(swept, values, strict=True)))
            trial.workload.rehearsal()()
            return trial, trial.workload.forward()
        except LayerUnavailableError as error:
            raise NotImplementedError(str(error)) from error  # asv's signal to skip

    def error(name: str, case: Sequence[Any]) -> float:
        """It is raised to a floor, so that rounding never looks like a regression."""
        return max(prepared(*case)[0].errors[name], ERROR_FLOORS[name])

    class Suite:
        param_names = ("layer", *swept)
        params = ([layer_name(layer) for layer in layers], *swept.values())
        timeout = 600
        version = "1"

        def setup(self, *case: Any) -> None:
            prepared(*case)

        def time_forward(self, *case: Any) -> None:
            prepared(*case)[0].workload.forward()

        def time_backward(self, *case: Any) -> None:
            trial, solution = prepared(*case)
            trial.workload.backward(solution, retain_graph=True)

        def track_weight_error(self, *case: Any) -> float:
            return error("weight_error", case)

        def track_gradient_error(self, *case: Any) -> float:
            return error("gradient_error", case)

    return Suite
