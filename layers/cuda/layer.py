"""The layer `kkt@cuda`."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...problems.specs import Spec
from ..core.method import Method, Request
from ..core.plan import Plan
from ..general.kkt import KktLayer
from ..general.rule import SolvingRule
from ..interface.errors import LayerUnavailableError
from . import drivers
from .batch import DevicePlan
from .rule import DeviceRule


class CudaKktLayer(KktLayer):
    """It solves on its inputs' GPU. On inputs of the CPU it is the plain general `kkt`."""

    solves_on_host = False

    def __init__(self, spec: Spec, tol: float = 1e-6, on_failure: str = "raise", smoothing: float = 0.0) -> None:
        if smoothing:
            raise ValueError("kkt@cuda takes no smoothing; plain kkt does")
        super().__init__(spec, tol, on_failure=on_failure)

    def _rule(self, method: Method, request: Request, starts: Tensor | None, device: torch.device) -> SolvingRule:
        driver = drivers.driver_for(device)
        if driver is None and device.type == "cpu":
            return super()._rule(method, request, starts, device)
        if driver is None:
            raise LayerUnavailableError(f"kkt@cuda needs an NVIDIA GPU, and its inputs are on {device}")
        on_device = functools.partial(self._on_device, driver, device)
        return DeviceRule(method, on_device, request, starts, self._outline.returns_multipliers, self._report_backward)

    def _on_device(self, driver: drivers.Driver, device: torch.device, plan: Plan) -> DevicePlan:
        key: Any = (plan, device)
        if key not in self._compiled:
            self._compiled[key] = DevicePlan(plan, driver, device)
        return self._compiled[key]
