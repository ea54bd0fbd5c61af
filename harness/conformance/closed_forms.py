"""cvxpy models whose solutions have formulas, on data of any size from 1e-6 to 1e6."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ...problems import CvxpyProblem
from ...problems.parametric.sampled import Sampled, as_family

_SIZE = 4
_DECADES = 6
_TELLING = 0.05  # of the largest entry, or of a gradient's natural size


class _Model(NamedTuple):
    """Each has a vector of data, and one positive number."""

    state: Callable[[cp.Variable, cp.Parameter, cp.Parameter], cp.Problem]
    solve: Callable[[Tensor, Tensor], Tensor]
    is_positive: bool = False  # the vector
    shape: tuple[int, ...] = (_SIZE,)


def _onto_ball(point: Tensor, radius: Tensor) -> Tensor:
    return point * (radius / point.norm()).clamp(max=1)


def _power_cost(x: cp.Variable, price: cp.Parameter, weight: cp.Parameter) -> cp.Problem:
    cost = cp.Variable(_SIZE)
    return cp.Problem(cp.Maximize(price @ x - weight * cp.sum(cost)), [cp.PowCone3D(cost, np.ones(_SIZE), x, 2 / 3)])


def _above(matrix: Tensor, level: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return level * torch.eye(len(values)) + vectors * (values - level).relu() @ vectors.T


_MODELS = {
    "ball": _Model(lambda x, p, r: cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= r]), _onto_ball),
    "ball of squares": _Model(
        lambda x, p, r: cp.Problem(cp.Maximize(p @ x), [cp.sum_squares(x) <= r]), lambda p, r: p / p.norm() * r.sqrt()
    ),
    "shrinkage": _Model(
        lambda x, p, w: cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2 + w * cp.norm(x))),
        lambda p, w: p - _onto_ball(p, w),
    ),
    "softmax": _Model(
        lambda x, p, total: cp.Problem(cp.Maximize(p @ x + cp.sum(cp.entr(x))), [cp.sum(x) == total]),
        lambda p, total: total * p.softmax(0),
    ),
    "log utility": _Model(
        lambda x, p, total: cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [p @ x <= total]),
        lambda p, total: total / (_SIZE * p),
        is_positive=True,
    ),
    "delays": _Model(
        lambda x, p, total: cp.Problem(cp.Minimize(p @ cp.inv_pos(x)), [cp.sum(x) == total]),
        lambda p, total: total * p.sqrt() / p.sqrt().sum(),
        is_positive=True,
    ),
    "power cost": _Model(_power_cost, lambda p, w: p.sign() * (p / (1.5 * w)) ** 2),
    "eigenvalue floor": _Model(
        lambda x, p, level: cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >> level * np.eye(3)]),
        _above,
        shape=(3, 3),
    ),
}


@functools.cache
def _family(name: str) -> Sampled:
    model = _MODELS[name]
    x = cp.Variable(model.shape, symmetric=len(model.shape) == 2)
    parameters = [cp.Parameter(model.shape, "data", nonneg=model.is_positive), cp.Parameter(name="size", nonneg=True)]
    return as_family(CvxpyProblem(model.state(x, *parameters), parameters, [x]))


class ScaledModel:
    def __init__(self, rng: np.random.Generator) -> None:
        self.name = str(rng.choice(list(_MODELS)))
        self._model = model = _MODELS[self.name]
        self.family = _family(self.name)
        data = rng.uniform(0.3, 2, model.shape) * (1 if model.is_positive else rng.choice([-1, 1], model.shape))
        of_data, size = 10 ** rng.uniform(-_DECADES, _DECADES, 2)
        self.inputs = {"data": of_data * data[None], "size": np.array([size])}
        self._values = [torch.tensor(value[0]) for value in self.inputs.values()]
        self.x = model.solve(*self._values).numpy().ravel()
        self.telling_entries = np.flatnonzero(np.abs(self.x) > _TELLING * np.abs(self.x).max())

    def gradients(self, cotangent: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
        """Also the names of those that are far from zero."""
        pull_back = torch.func.vjp(self._model.solve, *self._values)[1]
        parts = pull_back(torch.from_numpy(cotangent).reshape(self._model.shape))
        found = {name: part.numpy()[None] for name, part in zip(self.inputs, parts, strict=True)}
        natural = np.linalg.norm(cotangent) * np.abs(self.x).max()
        sizes = {name: np.linalg.norm(found[name] * value) for name, value in self.inputs.items()}
        return found, [name for name, size in sizes.items() if size > _TELLING * natural > 0]
