"""A user's cvxpy problem, with a sample of its inputs if they have one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from .form import Parameter
from .model import CvxpyModel
from .naming import name_leaves
from .problem import ParametricProblem, batch_shape, require_values
from .settings import given_settings, warn_of_settings

if TYPE_CHECKING:
    import cvxpy

    from .canonical import Statement
Call = tuple[np.ndarray, ...]  # a value for each parameter, with a batch axis or shared
_DTYPES = {
    None: None,
    "float32": torch.float32,
    "float64": torch.float64,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
}


def as_call(parameters: Sequence[Parameter], values: object) -> Call:
    """Checked copies of the values, in float32 if they came so and otherwise in float64."""
    if not isinstance(values, list | tuple):
        raise ValueError(f"inputs must be a list with an array for each parameter, got {type(values).__name__}")
    arrays = []
    for value in values:
        plain: Any = value.detach().cpu().to_dense() if isinstance(value, Tensor) else value
        array = np.asarray(plain.toarray() if sparse.issparse(plain) else plain)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"inputs must be real numbers, and one is of {array.dtype}")
        arrays.append(np.array(array, np.float32 if array.dtype == np.float32 else np.float64, order="C"))
    if batch_shape(parameters, arrays) == (0,):
        raise ValueError("inputs must have at least one instance, and their batch axis is empty")
    for parameter, array in zip(parameters, arrays, strict=True):
        require_values(parameter, torch.from_numpy(array))
    return tuple(arrays)


class CvxpyProblem:
    """A cvxpy problem, given as to CvxpyLayer, and a sample of its inputs.

    Args:
        problem: It must follow cvxpy's rules for parameters (DPP).
        parameters: In the order in which a layer takes their values.
        variables: Those that a layer returns. Dual variables may be among them.
        inputs: An array or a tensor for each parameter, with a batch axis or shared. Only a benchmark needs them.
        gp: Whether it is a geometric program. By default it is one if it follows the rules of DGP and not those of DCP.
        dtype: Of a layer's outputs, "float64" or "float32". By default it is that of its inputs.
        solver, solver_args, verbose: For CvxpyLayer's solvers. They have no effect, and a warning says so.
        canon_backend: It is taken, and changes no result.

    Raises:
        ValueError: The model cannot be translated faithfully, or an input does not fit it. The message names the part.

    Example:
        >>> x, point = cp.Variable(2), cp.Parameter(2)
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
        >>> make_layer("kkt", CvxpyProblem(model, [point], [x]))(torch.tensor([3.0, 4.0]))
        (tensor([0.6000, 0.8000]),)
    """

    def __init__(
        self,
        problem: "cvxpy.Problem",
        parameters: Sequence["cvxpy.Parameter"],
        variables: Sequence["cvxpy.Variable"],
        inputs: Sequence[ArrayLike | Tensor] | None = None,
        gp: bool | None = None,
        *,
        dtype: str | torch.dtype | None = None,
        solver: object = None,
        solver_args: object = None,
        verbose: bool = False,
        canon_backend: str | None = None,
    ) -> None:
        from .canonical import Statement, canonicalise
        from .rules import require_leaves

        if dtype not in _DTYPES:
            raise ValueError(f'dtype must be "float64", "float32" or None, got {dtype!r}')
        require_leaves(problem, parameters, variables)
        geometric = not problem.is_dcp() and problem.is_dgp() if gp is None else bool(gp)
        statement = Statement(problem, list(parameters), list(variables), geometric)
        form = canonicalise(statement, name_leaves(parameters, "parameter"))
        self.model = CvxpyModel(form, statement)
        self.calls = () if inputs is None else (as_call(form.parameters, inputs),)
        self.dtype = _DTYPES[dtype]
        warn_of_settings(given_settings(solver=solver, solver_args=solver_args, verbose=verbose))

    @property
    def statement(self) -> "Statement | None":
        return self.model.statement

    def make_problem(self) -> ParametricProblem:
        return ParametricProblem(self.model.form, lambda: self.statement, self.dtype)

    def __repr__(self) -> str:
        return f"CvxpyProblem({', '.join(self.model.form.feeds)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_form" in state:  # as releases up to 0.3.0 pickled it
            model = CvxpyModel(state["_form"], tree=state["_model"]["tree"])
            state = {"model": model, "calls": state["calls"], "dtype": state.get("_dtype")}
        vars(self).update(state)
