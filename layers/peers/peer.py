"""What the adapters of third-party layers share."""

from typing import Any

import torch
from torch import Tensor

from ..qp_layer import QPLayer, Spec


class Peer(QPLayer):
    """With `defaults`, the library runs at its own settings, and `tol` is not passed on."""

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False) -> None:
        super().__init__(spec, tol)
        self.defaults = defaults

    @property
    def library(self) -> Any:
        assert self.backend is not None
        return self.backend.load()

    def tuned(self, **settings: Any) -> dict[str, Any]:
        """These settings, or none at all with `defaults`."""
        return {} if self.defaults else settings


def with_an_inequality(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """0 x <= 1 in place of no rows, for libraries that need one."""
    pad = torch.nn.functional.pad
    return (G, h) if h.shape[1] else (pad(G, (0, 0, 0, 1)), pad(h, (0, 1), value=1.0))
