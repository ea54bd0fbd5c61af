"""What a decision costs, given the true inputs."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from ...ipmo.training import decision_losses
from ...problems import ProblemSpec
from ...problems.family import Family
from ...problems.portfolio.covariance import Covariance
from ...problems.standard import OF_THE_OBJECTIVE, Program
from .loop import Loss


def ipmo_loss(spec: ProblemSpec, future: Tensor, covariance: Covariance) -> Loss:
    return lambda weights: decision_losses(spec, weights, future, covariance).mean(1)


def own_loss(function: Callable[..., Tensor], inputs: Mapping[str, Tensor]) -> Loss:
    def loss(decisions: Tensor) -> Tensor:
        values = function(decisions, inputs)
        if not isinstance(values, Tensor) or values.shape not in ((), (len(decisions),)):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"the loss must be a tensor with a value for each example, or their mean; got {got}")
        return values

    return loss


def squared_distance(best: Tensor) -> Loss:
    return lambda decisions: (decisions - best).square().flatten(1).sum(1)


def _variables_from_outputs(family: Family, program: Program) -> Callable[[Tensor], Tensor] | None:
    """None if the objective has a variable that the outputs do not give. Any other such variable gets zero."""
    outputs = family.outputs
    if outputs is None:
        return lambda decisions: decisions
    count = program.structure.variables
    usable = np.flatnonzero((outputs.sources < count) & (outputs.factors != 0) & ~outputs.exponentiated)
    places = np.zeros(count, np.int64)
    factors = np.zeros(count)
    places[outputs.sources[usable]] = usable
    factors[outputs.sources[usable]] = 1 / outputs.factors[usable]
    is_needed = (program.q != 0).any(0).numpy(force=True)
    is_needed[program.structure.P.rows] = True
    if (factors[is_needed] == 0).any():
        return None
    index, scale = (torch.from_numpy(array).to(program.q.device) for array in (places, factors))
    return lambda decisions: decisions.index_select(1, index) * scale


def true_objective(family: Family, predicted: str, inputs: Mapping[str, Tensor]) -> Loss | None:
    """Less its constant. None if a wrong prediction can give a decision that is infeasible, or it cannot be had."""
    if not set(family.feeds[predicted]) <= OF_THE_OBJECTIVE:
        return None
    program = family.program(*(values.double() for values in inputs.values()))
    variables = _variables_from_outputs(family, program)
    if variables is None:
        return None

    def loss(decisions: Tensor) -> Tensor:
        x = variables(decisions.double())
        return (x * (program.structure.P.times(program.P, x) / 2 + program.q)).sum(1)

    return loss
