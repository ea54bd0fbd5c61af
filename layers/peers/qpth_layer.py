"""qpth (Amos and Kolter, 2017): a batched interior-point method in PyTorch."""

from typing import Any

import torch
from torch import Tensor

from ...problems.specs import Spec
from ..interface.backend import Backend
from .peer import Peer, with_an_inequality

QPTH = Backend("qpth.qp", "--no-deps qpth")  # it declares numpy < 2, but runs on numpy 2
EPS_PER_TOL = 1e-6  # so that our default tol is qpth's default eps
_MKL_BATCH_LIMIT = 150  # from this order, PyTorch's batched LU returns bad pivots once its threads have been set


def qpth_settings(tol: float, patient: bool = False) -> dict[str, Any]:
    """Keywords for QPFunction. A `patient` one goes on for longer after its residual has stopped falling."""
    limits = {"maxIter": 100, "notImprovedLim": 10} if patient else {"maxIter": 50}
    return {"eps": EPS_PER_TOL * tol, **limits}


class QpthLayer(Peer):
    backend = QPTH
    solves_on_host = False
    _dense_copies = 12
    patient = False

    def __init__(
        self, spec: Spec, tol: float = 1e-6, defaults: bool = False, objective_scale: float = 1.0, patient: bool = False
    ) -> None:
        super().__init__(spec, tol, defaults, objective_scale)
        self.patient = patient

    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        if q.is_cpu and len(q) > 1 and max(q.shape[1], h.shape[1], b.shape[1]) >= _MKL_BATCH_LIMIT:
            return torch.cat(
                [self.solve(*member) for member in zip(*(x.split(1) for x in (P, q, G, h, A, b)), strict=True)]
            )
        function = self.library.QPFunction(
            verbose=-1, **self.tuned(**qpth_settings(self.tol, self.patient), check_Q_spd=False)
        )
        equalities = (A, b) if b.shape[1] else (q.new_empty(0), q.new_empty(0))
        return function(self.with_ridge(P), q, *with_an_inequality(G, h), *equalities)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "qpth", None
