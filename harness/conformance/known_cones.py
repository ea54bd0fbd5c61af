"""Cone programs that are built backwards from their solutions, and then disguised.

Their gradients owe nothing to projections. Each cone that binds is replaced by the smooth equations of its face,
and PyTorch differentiates the Lagrangian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import linalg
from torch import Tensor

from ...problems.cones import EXPONENTIAL, KINDS, POWER, SECOND_ORDER, SEMIDEFINITE, Cone, triangle
from ...problems.qp.stored import StoredQP
from ...problems.standard import Instance, Pattern, Structure

_WORST_CONDITION = 1e3
_INEQUALITY = Cone(SECOND_ORDER, 1)


def _block_diagonal(*blocks: ArrayLike) -> np.ndarray:
    return np.asarray(linalg.block_diag(*blocks))


class KnownFace(NamedTuple):
    """A point of a cone, and equations that hold on its face. They are negative inside the cone."""

    slack: np.ndarray
    equations: Callable[[Tensor], Tensor]
    multipliers: np.ndarray


def _height(cone: Cone, s: Tensor) -> Tensor:
    """Of a point above the boundary."""
    if cone.kind == SECOND_ORDER:
        return s[0] - s[1:].square().sum().sqrt()
    if cone.kind == EXPONENTIAL:
        return s[2] - s[1] * (s[0] / s[1]).exp()
    return s[0] ** cone.exponent * s[1] ** (1 - cone.exponent) - s[2].abs()


def _boundary_point(cone: Cone, rng: np.random.Generator) -> np.ndarray:
    if cone.kind == SECOND_ORDER:
        tail = rng.standard_normal(cone.rows - 1)
        return rng.uniform(0.5, 2) * np.append(1, tail / np.linalg.norm(tail))
    first, second = rng.uniform(0.5, 2, 2)
    if cone.kind == EXPONENTIAL:
        ratio = rng.uniform(-1.5, 1.5)
        return second * np.array([ratio, 1, np.exp(ratio)])
    return np.array([first, second, rng.choice([-1, 1]) * first**cone.exponent * second ** (1 - cone.exponent)])


def _semidefinite_face(cone: Cone, rng: np.random.Generator) -> KnownFace:
    """The matrices of one rank are those whose Schur complement is zero."""
    order = cone.order
    rank = int(rng.integers(order + 1))
    basis = np.linalg.qr(rng.standard_normal((order, order)))[0]
    rows, columns, factors = triangle(order)
    matrix = basis[:, :rank] * rng.uniform(0.5, 2, rank) @ basis[:, :rank].T
    places = np.zeros((order, order), int)
    places[rows, columns] = np.arange(cone.rows)
    places[columns, rows] = np.arange(cone.rows)
    i, j, _ = triangle(order - rank)

    def equations(s: Tensor) -> Tensor:
        U = torch.from_numpy(basis)
        S = U.T @ (s / torch.from_numpy(factors))[places] @ U
        return (S[rank:, :rank] @ S[:rank, :rank].inverse() @ S[:rank, rank:] - S[rank:, rank:])[i, j]

    return KnownFace(matrix[rows, columns] * factors, equations, rng.uniform(0.3, 1, len(i)) * (i == j))


def _inward(cone: Cone) -> np.ndarray:
    """A point inside both the cone and its dual."""
    if cone.kind == EXPONENTIAL:
        return np.array([-1, 0.5, 1.25])
    return np.array([1.0, 1, 0]) if cone.kind == POWER else np.eye(1, cone.rows)[0]


def _face(cone: Cone, rng: np.random.Generator) -> KnownFace:
    if cone.kind == SEMIDEFINITE:
        return _semidefinite_face(cone, rng)
    inward = _inward(cone) * rng.uniform(0.3, 1)
    place = rng.choice(["inside", "tip", "boundary"], p=[0.5, 0.5, 0] if cone == _INEQUALITY else [0.2, 0.1, 0.7])
    if place == "inside":
        return KnownFace(inward, lambda s: s[:0], np.zeros(0))
    if place == "tip":
        return KnownFace(np.zeros(cone.rows), torch.neg, inward)
    return KnownFace(_boundary_point(cone, rng), lambda s: -_height(cone, s)[None], rng.uniform(0.3, 1, 1))


def _random_cone(rng: np.random.Generator) -> Cone:
    kind = rng.choice(KINDS)
    if kind == SEMIDEFINITE:
        return Cone.semidefinite(int(rng.integers(2, 5)))
    if kind == SECOND_ORDER:
        return Cone(SECOND_ORDER, int(rng.integers(3, 7)))
    return Cone(POWER, 3, rng.uniform(0.15, 0.85)) if kind == POWER else Cone(EXPONENTIAL)


def _onto_itself(cone: Cone, factor: float) -> np.ndarray:
    """A linear map of the cone onto itself, which sets some of its entries apart by this factor."""
    if cone == _INEQUALITY:
        return np.eye(1)
    if cone.kind == SECOND_ORDER:
        angle = np.log(factor) / 2
        return _block_diagonal(
            [[np.cosh(angle), np.sinh(angle)], [np.sinh(angle), np.cosh(angle)]], np.eye(cone.rows - 2)
        )
    if cone.kind == EXPONENTIAL:
        return np.array([[1, np.log(factor), 0], [0, 1, 0], [0, 0, factor]])
    if cone.kind == POWER:
        return np.diag([factor, 1, factor**cone.exponent])
    rows, columns, _ = triangle(cone.order)
    sizes = np.append(factor**0.5, np.ones(cone.order - 1))
    return np.diag(sizes[rows] * sizes[columns])


class KnownProgram:
    """Minimise x'Px / 2 + q'x subject to d - Cx in the cones. It is well scaled, and has a gradient."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.equalities = int(rng.integers(3))
        self.blocks = sorted(
            (_random_cone(rng) for _ in range(rng.integers(1, 4))), key=lambda cone: KINDS.index(cone.kind)
        )
        self.cones = [*[_INEQUALITY] * (self.equalities + int(rng.integers(4))), *self.blocks]
        self._faces = [KnownFace(np.zeros(1), torch.neg, rng.standard_normal(1)) for _ in range(self.equalities)]
        self._faces += [_face(cone, rng) for cone in self.cones[self.equalities :]]
        self._multipliers = np.concatenate([face.multipliers for face in self._faces])
        slack = np.concatenate([face.slack for face in self._faces])

        is_linear = rng.random() < 0.4
        n = len(self._multipliers) + int(rng.integers(1, 3 if is_linear else 7))
        self.x = rng.uniform(0.3, 2, n) * rng.choice([-1, 1], n)
        root = rng.standard_normal((n, n))
        self.P = np.zeros((n, n)) if is_linear else root @ root.T / n + 0.1 * np.eye(n)
        self.C = rng.standard_normal((len(slack), n))
        self.d = self.C @ self.x + slack
        self.q = np.zeros(n)
        self.q = -self._conditions(self._point, *self._data)[:n].numpy()
        self.jacobian = torch.func.jacrev(self._conditions)(self._point, *self._data).numpy()

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "KnownProgram":
        while True:
            program = cls(rng)
            if np.linalg.cond(program.jacobian) < _WORST_CONDITION:
                return program

    @property
    def _point(self) -> Tensor:
        return torch.from_numpy(np.append(self.x, self._multipliers))

    @property
    def _data(self) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, (self.P, self.q, self.C, self.d)))

    def _lagrangian(self, point: Tensor, P: Tensor, q: Tensor, C: Tensor, d: Tensor) -> Tensor:
        x, multipliers = point.tensor_split([len(q)])
        slacks = (d - C @ x).split([cone.rows for cone in self.cones])
        equations = torch.cat([face.equations(slack) for face, slack in zip(self._faces, slacks, strict=True)])
        return x @ P @ x / 2 + q @ x + multipliers @ equations

    def _conditions(self, point: Tensor, *data: Tensor) -> Tensor:
        return torch.func.grad(self._lagrangian)(point, *data)

    def gradients(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """To P, q, C and d."""
        adjoint = np.linalg.solve(self.jacobian, np.append(cotangent, 0 * self._multipliers))
        pull_back = torch.func.vjp(lambda *data: self._conditions(self._point, *data), *self._data)[1]
        return [part.numpy() for part in pull_back(torch.from_numpy(-adjoint))]


class DisguisedProgram:
    """In other units and another order, with its cones made uneven, and with distant bounds."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._known = known = KnownProgram.draw(rng)
        n = len(known.x)
        of_x, of_objective, of_rows, of_cones = rng.choice([0, 2, 6], 4, p=[0.2, 0.2, 0.6])
        self._to_known = np.diag(10 ** rng.uniform(-of_x, of_x, n))[:, rng.permutation(n)]
        self._weight = 10 ** rng.uniform(-of_objective, of_objective)
        maps = [_onto_itself(cone, 10 ** rng.uniform(-of_cones, of_cones)) for cone in known.cones]
        self._mixing = _block_diagonal(*(10 ** rng.uniform(-of_rows, of_rows) * own for own in maps))
        self.x = np.linalg.solve(self._to_known, known.x)

        bounds = np.vstack([np.eye(n), -np.eye(n)])[rng.random(2 * n) < rng.choice([0, 0.5])]
        self._bounds = len(bounds)
        split = known.equalities
        C = self._mixing @ known.C @ self._to_known
        d = self._mixing @ known.d
        P = self._weight * self._to_known.T @ known.P @ self._to_known
        G = np.vstack([bounds, C[split:]])
        h = np.append(10 ** rng.uniform(12, 18, len(bounds)), d[split:])
        patterns, (P, G, A) = zip(*map(Pattern.of, ((P + P.T) / 2, G, C[:split])), strict=True)
        q = self._weight * known.q @ self._to_known
        structure = Structure(*patterns, blocks=tuple(known.blocks))
        self.family = StoredQP(structure, Instance(P, q, G, h, A, d[:split]))
        self.inputs = self.family.batch(1)
        self.telling_entries = np.arange(n)

    def gradients(self, cotangent: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
        """Also the names of those that are far from zero."""
        structure = self.family.structure
        split = self._known.equalities
        from_known = np.linalg.inv(self._to_known)
        of_known = from_known.T @ cotangent
        to_P, to_q, to_C, to_d = self._known.gradients(of_known)
        known = {"P": to_P, "q": to_q, "G": to_C[split:], "h": to_d[split:], "A": to_C[:split], "b": to_d[:split]}
        telling = [name for name, part in known.items() if np.linalg.norm(part) > 0.05 * np.linalg.norm(of_known)]

        to_P = from_known @ (to_P + to_P.T) @ from_known.T / (2 * self._weight)
        to_C = np.linalg.solve(self._mixing.T, to_C) @ from_known.T
        to_d = np.linalg.solve(self._mixing.T, to_d)
        to_G = np.vstack([np.zeros((self._bounds, len(to_q))), to_C[split:]])
        found = {
            "P": to_P[structure.P.rows, structure.P.columns],
            "q": from_known @ to_q / self._weight,
            "G": to_G[structure.G.rows, structure.G.columns],
            "h": np.append(np.zeros(self._bounds), to_d[split:]),
            "A": to_C[structure.A.rows, structure.A.columns],
            "b": to_d[:split],
        }
        return {name: part[None] for name, part in found.items()}, [name for name in telling if found[name].size]
