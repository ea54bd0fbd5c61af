"""Standard form as a DPP cvxpy model, for the layers that take nothing else."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from torch import Tensor

from ...problems.cones import EXPONENTIAL, SECOND_ORDER, SEMIDEFINITE, Cone, triangle
from ...problems.problem import Model, Stated
from ...problems.standard import PARTS, Program, Structure
from ..interface.autograd import attach
from ..outside.roots import Roots

if TYPE_CHECKING:
    import cvxpy


def _in_cone(cp: ModuleType, cone: Cone, slack: "cvxpy.Expression") -> "cvxpy.Constraint":
    if cone.kind == SECOND_ORDER:
        return cp.SOC(slack[0], slack[1:])
    if cone.kind == SEMIDEFINITE:
        i, j, factors = triangle(cone.order)
        places = np.zeros((cone.order, cone.order), int)
        places[i, j] = places[j, i] = np.arange(cone.rows)
        return cp.multiply(1 / factors, slack)[places] >> 0
    if cone.kind == EXPONENTIAL:
        return cp.ExpCone(slack[0], slack[1], slack[2])
    return cp.PowCone3D(slack[0], slack[1], slack[2], cone.exponent)


def _in_cones(cp: ModuleType, structure: Structure, slack: "cvxpy.Expression") -> list["cvxpy.Constraint"]:
    first = structure.linear_rows
    constraints: list[cvxpy.Constraint] = [slack[:first] >= 0] if first else []
    for cone in structure.blocks:
        constraints.append(_in_cone(cp, cone, slack[first : first + cone.rows]))
        first += cone.rows
    return constraints


def model_of(program: Program, roots: Roots) -> Model:
    """diffcp differentiates no quadratic objective, so P goes in as its root."""
    structure = program.structure
    parts = dict(zip(PARTS, program.parts, strict=True)) | {"P": roots(program.P)}
    patterns = {"P": roots.pattern, "G": structure.G, "A": structure.A}
    varying = {*structure.varying, "q"} if "P" in structure.varying else structure.varying  # see `through_q`
    values = {name: parts[name] for name in PARTS if name in varying and parts[name].shape[1]}
    # A matrix that is mostly full is a matrix parameter, as a user would write it.
    full = [name for name in patterns if name in values and 2 * len(patterns[name]) > np.prod(patterns[name].shape)]
    values |= {name: patterns[name].dense(values[name]) for name in full}

    def build(cp: ModuleType) -> Stated:
        x = cp.Variable(structure.variables)
        data = {name: parts[name][0].detach().cpu().numpy() for name in PARTS}
        parameters = {name: cp.Parameter(tuple(value.shape[1:]), name=name) for name, value in values.items()}
        given = data | parameters

        def times(name: str) -> "cvxpy.Expression":
            pattern = patterns[name]
            if name in full:
                return parameters[name] @ x
            if name not in parameters:
                return pattern.csr(data[name]) @ x
            shape = (pattern.shape[0], len(pattern))
            sums = sparse.csr_matrix((np.ones(len(pattern)), np.arange(len(pattern)), pattern.row_starts), shape)
            return sums @ (cp.diag(parameters[name]) @ x[pattern.columns])  # `multiply` takes the square in memory

        constraints = _in_cones(cp, structure, given["h"] - times("G")) if len(data["h"]) else []
        if len(data["b"]):
            constraints.append(times("A") == given["b"])
        curved = cp.sum_squares(times("P")) / 2 if len(data["P"]) else 0
        return cp.Problem(cp.Minimize(curved + given["q"] @ x), constraints), list(parameters.values()), [x]

    return Model((structure, "model"), list(values.values()), build, len(program.q))


def through_q(solve: Callable[[Program], Tensor], program: Program) -> Tensor:
    """`solve`'s answer x, with the gradient (g x' + x g') / 2 to P, where g is its own gradient to q.

    Going back through P's root would magnify the peer's error by the root's condition number.
    """
    if not program.P.requires_grad:
        return solve(program)
    rows, columns = program.structure.P.positions(program.P)

    def to_q_and_P(to_q: Tensor, wanted: Sequence[bool]) -> tuple[Tensor, Tensor]:
        return to_q, (to_q[:, rows] * found[:, columns] + found[:, rows] * to_q[:, columns]) / 2

    x = solve(program._replace(q=attach(program.q, to_q_and_P, program.q, program.P)))
    found = x.detach().clone()
    return x
