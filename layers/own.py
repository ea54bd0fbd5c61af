"""Our own layers: `mdfp`, `kkt`, and the paper's `mdfp-paper`."""

from functools import partial

from torch import Tensor

from ..problems import ProblemSpec
from ..problems.portfolio.inputs import Inputs
from ..problems.specs import Spec
from ..problems.validation import require_count, require_number
from .general.kkt import KktLayer, OnFailure
from .interface.base import BaseLayer
from .interface.errors import LayerUnavailableError
from .portfolio.compiled import engine as compiled
from .portfolio.implicit import ImplicitLayer
from .portfolio.tensor import adjoint as tensor_adjoint
from .portfolio.tensor import neumann


def _structured(spec: ProblemSpec, tol: float, solver: str, direct: bool) -> BaseLayer:
    adjoint = partial(tensor_adjoint.solve if solver == "torch" else compiled.adjoint, direct=direct)
    return ImplicitLayer(spec, tol, solver=solver, adjoint=adjoint, strict=True)


def mdfp(spec: ProblemSpec, tol: float, solver: str = "structured") -> BaseLayer:
    return _structured(spec, tol, solver, direct=False)


def kkt(
    spec: Spec, tol: float, solver: str | None = None, on_failure: str = "raise", smoothing: float = 0.0
) -> BaseLayer:
    """Only the general method can skip a member or smooth, so a portfolio with either option goes to that."""
    if solver == "cuda":
        from .cuda.layer import CudaKktLayer  # it imports Numba

        return CudaKktLayer(spec, tol, on_failure, smoothing)
    if isinstance(spec, ProblemSpec) and on_failure == OnFailure.RAISE and smoothing == 0:
        return _structured(spec, tol, solver or "structured", direct=True)
    return KktLayer(spec, tol, solver, on_failure, smoothing)


class MdfpPaper(ImplicitLayer):
    """Mirror descent with the entropy lives on the simplex, so this takes only the paper's own problem."""

    takes_extensions = False

    def __init__(
        self,
        spec: ProblemSpec,
        tol: float,
        solver: str = "conic",
        max_terms: int = 1000,
        step_size: float | None = None,
    ) -> None:
        step_size = None if step_size is None else require_number("step_size", step_size, positive=True)
        adjoint = partial(neumann.solve, max_terms=require_count("max_terms", max_terms), step_size=step_size)
        super().__init__(spec, tol, solver=solver, adjoint=adjoint, strict=False)

    def _evaluate(self, inputs: Inputs, warm_start: Tensor | None, chained: bool = False) -> Tensor:
        if inputs.risk_aversion is not None or inputs.penalty is not None:
            raise LayerUnavailableError("mdfp-paper takes risk_aversion and turnover_penalty only from its spec")
        return super()._evaluate(inputs, warm_start, chained)
