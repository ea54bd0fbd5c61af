"""One instance of a family, solved, with the map from its inputs to standard form."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ...problems.boundary import checked_program
from ...problems.family import Family
from ...problems.precision import DOUBLE, SINGLE, is_semidefinite
from ...problems.standard import Instance, Outputs
from .certificate import NoSolutionError, OracleError
from .conic import minimise_on_cones
from .conic_sensitivity import ConicSensitivity
from .minimise import certified
from .product import Product
from .qp import SHIFT, Qp, largest
from .rounding import Arrays, float32_error
from .scales import output_units
from .sensitivity import Parts, QpSensitivity, gradient_units

_SHIFT_IN_FLOAT32 = 8 * SINGLE
_SHIFT_IF_FLAT = 1e-20
_UNIT_SAMPLES = 8
_MOST_BREACH = 1e-3  # of a row's unit


class Given:
    """The instance as it was given."""

    def __init__(self, family: Family, inputs: Arrays) -> None:
        self.family = family
        self.leaves = {
            name: torch.tensor(inputs[name], dtype=torch.float64, requires_grad=True) for name in family.feeds
        }
        leaves = list(self.leaves.values())
        self.program = checked_program(family.program(*leaves), leaves[0], f"{type(family).__name__}.program")
        self.structure = self.program.structure
        (self.instance,) = self.program.instances()
        if not all(np.isfinite(part).all() for part in self.instance):
            raise OracleError("its standard form has NaN or Inf")
        error = float32_error(family, inputs, self.instance)
        self.float32_error = None if error is None else Qp.of(self.structure, error)
        self.precision = DOUBLE if error is None else SINGLE
        if not is_semidefinite(self.structure.P.csr(self.instance.P), self.precision):
            raise NoSolutionError("the QP is not convex: P has a negative eigenvalue")

    @property
    def shifts(self) -> tuple[float, ...]:
        """To try in turn. Rounding in a matrix leaves curvature and independence that were not meant."""
        error = self.float32_error
        has_rounded_matrices = error is not None and error.P.nnz + error.C.nnz > 0
        return (_SHIFT_IN_FLOAT32, SHIFT, _SHIFT_IF_FLAT) if has_rounded_matrices else (SHIFT, _SHIFT_IF_FLAT)


class Member:
    """Solved with this shift, and without these entries."""

    def __init__(self, given: Given, shift: float, dropped: Instance | None = None) -> None:
        family = given.family
        structure = given.structure
        self.symmetric = family.symmetric
        self._leaves = given.leaves
        self._program = given.program
        self.dropped = None if dropped is None else Qp.of(structure, dropped)
        self.changes = [change for change in (self.dropped, given.float32_error) if change is not None]
        instance = given.instance if dropped is None else Instance(*map(np.subtract, given.instance, dropped))
        self.qp = replace(Qp.of(structure, instance), precision=given.precision, least_shift=shift)

        n = structure.variables
        self.returns_x = family.outputs is None
        self.outputs = family.outputs or Outputs(np.arange(n), np.ones(n), np.zeros(n, int), np.zeros(n, bool))
        if structure.blocks or (self.outputs.sources >= n).any():
            self.solved = ConicSensitivity(structure, minimise_on_cones(self.qp, self.cones))
            self.solved.require_conditioning(self.outputs.sources[self.outputs.sources < n])
        else:
            self.solved = QpSensitivity(structure, self.qp, certified(self.qp))
        self._scales = self.solved.judging_scales(family.outputs)
        self._require_feasibility()

    def _require_feasibility(self) -> None:
        """A certificate is only as good as its units, so the linear rows are tested again in those that judge."""
        qp = self.qp
        excess = (qp.C @ self.solved.point[: len(qp.q)] - qp.d) / self._scales.row
        breaches = np.where(qp.is_inequality, excess.clip(min=0), excess)[: self.cones.linear]
        if largest(breaches) > _MOST_BREACH:
            raise OracleError(f"its answer breaks a constraint by {largest(breaches):.0e} of that constraint's size")

    @cached_property
    def cones(self) -> Product:
        return Product(self.qp.equalities, len(self.qp.d), self._program.structure.blocks)

    def output_units(self) -> np.ndarray:
        return output_units(self._scales, self.solved.point, self.outputs)

    def carried_back(self, parts: Parts) -> Arrays:
        """The gradients to the inputs, from those to the parts of standard form."""
        total = sum(0 * leaf.sum() for leaf in self._leaves.values())  # so that an input that reaches nothing has one
        for part, gradient in zip(self._program.parts, parts, strict=True):
            total = total + (part * torch.from_numpy(gradient)[None]).sum()
        found = torch.autograd.grad(torch.as_tensor(total), list(self._leaves.values()), retain_graph=True)
        gradients = {}
        for name, gradient in zip(self._leaves, found, strict=True):
            if name in self.symmetric:
                gradient = (gradient + gradient.mT) / 2
            gradients[name] = gradient.numpy().copy()
        return gradients

    def gradient_units(self) -> Arrays:
        """The root mean square of random gradients that are of one unit in every entry of standard form."""
        rng = np.random.default_rng(0)
        of_parts = gradient_units(self._program.structure, self._scales, self.solved.tight)
        squares = {}
        for _ in range(_UNIT_SAMPLES):
            sample = self.carried_back([unit * rng.standard_normal(len(unit)) for unit in of_parts])
            squares = {name: squares.get(name, 0.0) + value**2 / _UNIT_SAMPLES for name, value in sample.items()}
        if not self.returns_x:
            # A user's parameter has one unit. An entry that only meets a variable near zero must not count for more.
            squares = {name: np.maximum(square, np.sqrt(square).mean() ** 2) for name, square in squares.items()}
        # An entry that reaches nothing has no unit of its own.
        return {name: np.where(square > 0, square, largest(square) or 1.0) ** 0.5 for name, square in squares.items()}
