"""qpax (Tracy and Manchester, 2024): an interior-point method in JAX, differentiated at a relaxed solution."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import torch
from torch import Tensor

from ...problems.specs import Spec
from ..interface.autograd import attach
from ..interface.backend import Backend
from ..interface.devices import DeviceMemory, torch_memory
from ..interface.tolerances import interior_point_tolerances
from .peer import Peer, with_an_inequality

_JAX = Backend("jax", '".[qpax]"')


def _load_jax() -> ModuleType:
    # It would take three quarters of a GPU's memory as it starts, and leave PyTorch the rest.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _JAX.load()


class QpaxLayer(Peer):
    """Tensors cross to JAX and back by DLPack. A user of JAX would not pay for that, so it is not timed."""

    backend = Backend("qpax", '".[qpax]"')
    _dense_copies = 10

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False, objective_scale: float = 1.0) -> None:
        super().__init__(spec, tol, defaults, objective_scale)
        self.solves_on_host = _load_jax().default_backend() != "gpu"

    def device_memory(self, device: torch.device) -> DeviceMemory | None:
        in_torch = torch_memory(device)
        if self.solves_on_host:
            return in_torch
        in_jax = _load_jax().devices("gpu")[device.index or 0].memory_stats()
        return DeviceMemory(in_torch.in_use + in_jax["bytes_in_use"], in_torch.peak + in_jax["peak_bytes_in_use"])

    def _compile(self) -> tuple[Callable, Callable]:
        jax = _load_jax()
        gap = interior_point_tolerances(self.tol)["tol_gap_abs"]
        # Its default relaxation of 1e-3 smooths the gradient on purpose, and its default backend gets G's wrong.
        settings = self.tuned(backend="i", solver_tol=gap, target_kappa=gap, max_iter=50)
        solve = jax.vmap(partial(self.library.solve_qp_primal, **settings))
        return jax.jit(lambda *parts: jax.vjp(solve, *parts)), jax.jit(lambda pullback, cotangent: pullback(cotangent))

    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        jax = _load_jax()
        parts = (self.with_ridge(P, G), q, A, b, *with_an_inequality(G, h))
        if "passes" not in self._compiled:
            self._compiled["passes"] = self._compile()
        forward, backward = self._compiled["passes"]

        def to_jax(tensor: Tensor) -> object:
            return jax.dlpack.from_dlpack(tensor.detach().contiguous())

        with jax.enable_x64(True):
            with self._untimed(q.device):
                arrays = jax.block_until_ready(list(map(to_jax, parts)))
            x, pullback = jax.block_until_ready(forward(*arrays))

        def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
            with jax.enable_x64(True):
                with self._untimed(q.device):
                    given = jax.block_until_ready(to_jax(cotangent))
                found = zip(jax.block_until_ready(backward(pullback, given)), wanted, strict=True)
            with self._untimed(q.device):
                return [torch.from_dlpack(gradient) if needed else None for gradient, needed in found]

        with self._untimed(q.device):
            solution = torch.from_dlpack(x)
        return attach(solution, gradients, *parts)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "qpax", None
