"""A batch on a device, and the launches that work on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problems.standard import Program
from ..core.batch import BLANK_REPORT, Stage
from ..core.method import Request
from ..core.plan import Plan
from ..core.records import Job, table_widths
from ..core.targets import CUDA, WARP
from ..interface.errors import LayerUnavailableError
from ..runtime.records import Remote, slot_table
from .drivers import Driver
from .memory import DeviceArrays, bytes_for_a_thread, remote

_BLOCK = WARP  # threads; they share nothing, and small blocks spread a batch over the most processors
_MOST_THREADS = 2**16  # more than a GPU runs at once, at our use of registers


class _Groups(NamedTuple):
    arrays: DeviceArrays
    addresses: Remote
    asked_for: int  # threads; memory may have allowed fewer


class DevicePlan:
    """A plan's memory on one device."""

    def __init__(self, plan: Plan, driver: Driver, device: torch.device) -> None:
        self._blueprint = plan.blueprint(CUDA)
        self._bytes = bytes_for_a_thread(self._blueprint)
        self._driver = driver
        self._device = device
        self._groups: dict[int, _Groups] = {}  # by stream

    def _groups_for(self, members: int) -> Remote:
        """With fewer threads than members, each thread takes several in turn."""
        stream = self._driver.stream()
        wanted = min(members, _MOST_THREADS)
        if stream not in self._groups or self._groups[stream].asked_for < wanted:
            self._groups.pop(stream, None)
            warps = int(self._driver.spare_bytes() // (WARP * self._bytes))
            if not warps:
                raise LayerUnavailableError(
                    f"kkt@cuda needs at least {WARP * self._bytes / 1e6:,.0f} MB for this problem, which is more than "
                    "half of the GPU's free memory; plain kkt solves on the host"
                )
            arrays = DeviceArrays(self._device)
            self._groups[stream] = _Groups(arrays, arrays.groups(self._blueprint, min(wanted, WARP * warps)), wanted)
        return self._groups[stream].addresses

    def launch(self, job: Job, members: int) -> None:
        groups: Any = self._groups_for(members)
        slots = torch.from_numpy(slot_table(job._replace(groups=groups), 1)).to(self._device)
        self._driver.launch(slots.data_ptr(), math.ceil(min(members, groups.shape[0]) / _BLOCK), _BLOCK)


class DeviceBatch:
    """The counterpart of the core's `ProgramBatch`."""

    def __init__(self, plan: DevicePlan, program: Program, request: Request) -> None:
        self._plan = plan
        self._request = request
        self.parts = [part if part.stride(1) == 1 else part.contiguous() for part in map(Tensor.detach, program.parts)]
        m, n = program.structure.constraints.shape
        self._tables = {name: program.q.new_zeros(len(program.q), width) for name, width in table_widths(n, m).items()}
        self.solution = self._tables["solution"]
        self.report = self._tables["report"]
        self.report[:] = torch.from_numpy(BLANK_REPORT)

    def run(
        self, stage: Stage, members: np.ndarray, gradients: Sequence[Tensor | None] = (), **tables: Tensor
    ) -> np.ndarray:
        """`tables` take the place of the job's own. Waits for the device, and returns the report."""
        tables = self._tables | tables
        if len(members):
            # PyTorch gives a freed block only to later work on the same stream, so these need not outlive the call.
            arrays = DeviceArrays(self.report.device)
            small = {
                "sources": self._request.sources,
                "parts": np.array([(part.data_ptr(), part.element_size() * part.stride(0)) for part in self.parts]),
                "members": members,
                "attempts": stage.attempts,
                "gradients": np.array([0 if part is None else part.data_ptr() for part in gradients], np.int64),
            }
            fields: dict[str, Any] = {name: arrays.copy_of(array) for name, array in small.items()}
            fields |= {name: remote(table) for name, table in tables.items()}
            self._plan.launch(Job(self._request.goals, task=stage.task, **fields), len(members))
        return tables["report"].to("cpu", copy=True).numpy()
