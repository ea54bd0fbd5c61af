"""FFOLayer's QP layer, which by default differentiates by solving the KKT system of the active rows."""

from torch import Tensor
from torch.nn.functional import pad

from ...problems.specs import Spec
from ..interface.backend import Backend
from .peer import Peer, with_an_inequality
from .qpth_layer import EPS_PER_TOL, QPTH


class FfoLayer(Peer):
    """Its default forward solver is Gurobi, through dQP. Its other one, qpth's, needs no licence and takes batches."""

    backend = Backend("ffolayer", '".[ffolayer]"')
    _dense_copies = 12

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False, objective_scale: float = 1.0) -> None:
        super().__init__(spec, tol, defaults, objective_scale)
        self.solves_on_host = defaults  # as Gurobi does

    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        (Backend("dqp.dQP", '".[dqp]"') if self.defaults else QPTH).load()
        function = self.library.FFOQPLayer(
            **self.tuned(solver="PDIPM", verbose=-1, eps=EPS_PER_TOL * self.tol, maxIter=50)
        )
        if b.shape[1]:
            return function(self.with_ridge(P), q, *with_an_inequality(G, h), A, b)
        # It needs an equality, so it gets one more variable, which is held at zero.
        P = pad(P, (0, 1, 0, 1))
        q = pad(q, (0, 1))
        G = pad(G, (0, 1))
        A = pad(q.new_ones(len(q), 1, 1), (q.shape[1] - 1, 0))
        return self.solve(P + A.mT @ A, q, G, h, A, q.new_zeros(len(q), 1))[:, :-1]

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "gurobi+kkt" if self.defaults else "qpth+kkt", None
