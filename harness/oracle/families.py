"""The reference for any family: the general oracle's answer, carried back to the family's inputs."""

from collections.abc import Mapping

import numpy as np
import torch

from ...problems.family import Family
from ...problems.precision import DOUBLE, SINGLE, is_semidefinite, precision_of
from .certificate import NoSolutionError, OracleError
from .minimise import certified
from .minimisers import Minimisers
from .problem import Qp, largest
from .reference import GRADIENT_FLOOR, Reference
from .sensitivity import Parts, Sensitivity

Arrays = dict[str, np.ndarray]
_UNIT_SAMPLES = 8


class _Member:
    """One instance, solved, with the map from its inputs to standard form."""

    def __init__(self, family: Family, inputs: Mapping[str, np.ndarray]) -> None:
        self.leaves = {
            name: torch.tensor(inputs[name], dtype=torch.float64, requires_grad=True) for name in family.feeds
        }
        self.program = family.program(*self.leaves.values())
        (instance,) = self.program.instances()
        if not all(np.isfinite(part).all() for part in instance):
            raise OracleError("its standard form has NaN or Inf")
        single = any(batch.dtype == np.float32 for batch in inputs.values())
        qp = Qp.of(self.program.structure, instance, SINGLE if single else precision_of(*instance, *inputs.values()))
        if not is_semidefinite(qp.P, qp.precision):
            raise NoSolutionError("the QP is not convex: P has a negative eigenvalue")
        self.found = Sensitivity(self.program.structure, qp, certified(qp))
        # In units: a value that moves by more from one solution to another does not exist.
        self.ambiguous = 1e-3 if qp.is_single else 1e-6

    def carried_back(self, parts: Parts) -> Arrays:
        pairs = [(part, torch.from_numpy(g)[None]) for part, g in zip(self.program.parts, parts, strict=True)]
        outputs, cotangents = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        found = torch.autograd.grad(outputs, list(self.leaves.values()), cotangents, True, materialize_grads=True)
        return {name: gradient.numpy().copy() for name, gradient in zip(self.leaves, found, strict=True)}

    def gradient_units(self) -> Arrays:
        """The root mean square of random gradients that are of one unit in every entry of standard form."""
        rng, squares = np.random.default_rng(0), {}
        for _ in range(_UNIT_SAMPLES):
            sample = self.carried_back([unit * rng.standard_normal(len(unit)) for unit in self.found.gradient_units])
            squares = {name: squares.get(name, 0.0) + value**2 / _UNIT_SAMPLES for name, value in sample.items()}
        # An entry that reaches nothing has no unit of its own.
        return {name: np.where(square > 0, square, largest(square) or 1.0) ** 0.5 for name, square in squares.items()}


def _gradients(member: _Member, cotangent: np.ndarray, units: Arrays, floor: float) -> tuple[Arrays, Arrays]:
    """Each input's gradient, with NaN where it depends on the choice of multipliers, and a bound on its error."""
    found = member.found.gradients(cotangent)
    values, ambiguity = member.carried_back(found.value), member.carried_back(found.ambiguity)
    errors, bounds = [member.carried_back(error) for error in found.errors], {}
    for name, unit in units.items():
        natural = max(floor / GRADIENT_FLOOR, largest(values[name] / unit))
        exists = np.abs(ambiguity[name]) <= member.ambiguous * unit * natural
        size = max(float(np.linalg.norm((values[name] / unit)[exists])), floor)
        bounds[name] = np.array([max(np.linalg.norm((error[name] / unit)[exists]) for error in errors) / size])
        values[name][~exists] = np.nan
    return values, bounds


def _reference(family: Family, inputs: Arrays, cotangent: np.ndarray, balanced: bool) -> Reference:
    member = _Member(family, inputs)
    found = member.found
    x, scale = found.solution.point.x, found.solution.scales.x
    cotangent = (cotangent / scale if balanced else cotangent).astype(cotangent.dtype)
    floor, units = max(GRADIENT_FLOOR * float(np.linalg.norm(cotangent * scale)), 1e-300), member.gradient_units()
    minimisers = Minimisers.of(found) if largest(found.drift / scale) > member.ambiguous else None
    gradients, bounds = {name: np.nan * unit for name, unit in units.items()}, dict.fromkeys(units, np.zeros(1))
    if minimisers is not None:
        missing, bound = "no unique minimiser", max(map(minimisers.departure, found.x_errors))
    else:
        missing, bound = "weak complementarity" * found.is_at_a_kink, max(largest(e / scale) for e in found.x_errors)
    if not missing:
        gradients, bounds = _gradients(member, cotangent[0].astype(float), units, floor)
        missing = "dependent active constraints" * any(np.isnan(gradient).any() for gradient in gradients.values())
    return Reference(
        (x if minimisers is None else minimisers.x)[None],
        gradients,
        dict.fromkeys(units, np.array([floor])),
        np.array([found.solution.residual]),
        np.array([found.margin]),
        cotangent,
        facts={
            "variables": len(x),
            "active_constraints": float((found.tight & found.qp.is_inequality).sum()),
            "no_gradient": missing,
        },
        units={"weight": scale[None]} | {f"{name}_gradient": unit for name, unit in units.items()},
        bounds={"weight": np.array([bound])} | {f"{name}_gradient": bound for name, bound in bounds.items()},
        distances=[None if minimisers is None else minimisers.distance],
        coarseness=found.qp.precision / DOUBLE,
    )


def family_reference(family: Family, inputs: Arrays, cotangent: np.ndarray, balanced: bool = False) -> Reference:
    """If `balanced`, the cotangent is divided by the solution's units, so that every variable counts in a gradient."""
    members = []
    for b in range(len(cotangent)):
        own = {name: batch[b : b + 1] for name, batch in inputs.items()}
        with np.errstate(all="ignore"):  # a solve that breaks down fails its certificate
            members.append(_reference(family, own, cotangent[b : b + 1], balanced))
    return Reference.joined(members)
