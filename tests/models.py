"""cvxpy models whose solution map has a closed form, written in PyTorch so that autograd gives its gradient."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from layerbench.harness.oracle import family_reference
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.sampled import as_family


class Known(NamedTuple):
    problem: CvxpyProblem
    values: list
    solve: object

    @property
    def family(self):
        return as_family(self.problem)

    def leaves(self):
        return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in self.values]

    def answer(self, function=None):
        """The outputs in a row, a cotangent, and the gradients for it."""
        leaves = self.leaves()
        found = (function or self.solve)(*leaves)
        x = torch.cat([part.flatten() for part in (found if isinstance(found, tuple) else (found,))])
        cotangent = torch.from_numpy(np.random.default_rng(0).standard_normal(len(x)))
        gradients = torch.autograd.grad(x @ cotangent + sum(0 * leaf.sum() for leaf in leaves), leaves)
        gradients = [
            (gradient + gradient.mT) / 2 if name in self.family.symmetric else gradient
            for name, gradient in zip(self.family.feeds, gradients, strict=True)
        ]
        return x.detach().numpy(), cotangent.numpy(), [gradient.numpy() for gradient in gradients]

    def reference(self, cotangent):
        inputs = {name: np.array([value], float) for name, value in zip(self.family.feeds, self.values, strict=True)}
        return family_reference(self.problem, inputs, cotangent[None])


def nearest(point, inside, solve, **attributes):
    x, p = cp.Variable(np.shape(point), **attributes), cp.Parameter(np.shape(point), name="point", **attributes)
    return Known(CvxpyProblem(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [inside(x)]), [p], [x]), [point], solve)


def onto_second_order(p):
    t, radius = p[0], p[1:].norm()
    if radius <= abs(t):
        return p * (t > 0)
    return (t + radius) / 2 * torch.cat([p.new_ones(1), p[1:] / radius])


def onto_semidefinite(p):
    """(p + |p|) / 2. Newton's iteration for the matrix sign is smooth at repeated eigenvalues, as eigh is not."""
    sign = p
    for _ in range(30):
        sign = (sign + sign.inverse()) / 2
    return (p + sign @ p) / 2


def with_spectrum(*eigenvalues):
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((len(eigenvalues),) * 2))[0]
    matrix = (rotation * eigenvalues) @ rotation.T
    return nearest((matrix + matrix.T) / 2, lambda x: x >> 0, onto_semidefinite, symmetric=True)


def second_order(*point):
    return nearest(point, lambda x: cp.SOC(x[0], x[1:]), onto_second_order)


def exponential(point, mask):
    return nearest(point, lambda x: cp.ExpCone(x[0], x[1], x[2]), lambda p: p * torch.tensor(mask))


def power(point, mask):
    return nearest(point, lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3), lambda p: p * torch.tensor(mask))


def softmax(n=5):
    x, p = cp.Variable(n), cp.Parameter(n, name="scores")
    problem = cp.Problem(cp.Maximize(p @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return Known(CvxpyProblem(problem, [p], [x]), [np.sin(np.arange(n))], lambda p: p.softmax(0))


def three_halves():
    x, p = cp.Variable(3), cp.Parameter(3, name="gain")
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(x, 1.5, approx=False)) - p @ x))
    return Known(CvxpyProblem(problem, [p], [x]), [[0.7, 1.3, 2.1]], lambda p: (p / 1.5) ** 2)


def inverse():
    X, S = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), PSD=True, name="S")
    problem = cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X)))
    return Known(CvxpyProblem(problem, [S], [X]), [[[2, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 1.5]]], torch.inverse)


def geometric():
    x, y, a, b = cp.Variable(pos=True), cp.Variable(pos=True), *(cp.Parameter(pos=True, name=name) for name in "ab")
    problem = cp.Problem(cp.Minimize(a * x + y), [b / (x * y) <= 1])
    return Known(CvxpyProblem(problem, [a, b], [x, y]), [0.7, 2.3], lambda a, b: ((b / a).sqrt(), (a * b).sqrt()))


def least_squares():
    X, A, B = cp.Variable((2, 3)), cp.Parameter((4, 2), name="A"), cp.Parameter((4, 3), name="B")
    problem, rng = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B))), np.random.default_rng(2)
    values = [rng.standard_normal(leaf.shape) for leaf in (A, B)]
    return Known(CvxpyProblem(problem, [A, B], [X]), values, lambda A, B: torch.linalg.solve(A.T @ A, A.T @ B))


def attributes():
    x, z = cp.Variable(3, bounds=[-0.5, 1]), cp.Variable(3, nonneg=True)
    p, weight = cp.Parameter(3, name="point"), cp.Parameter(nonneg=True, name="weight")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.sum_squares(z - p) + weight * cp.norm1(z)))
    return Known(
        CvxpyProblem(problem, [p, weight], [z, x]),
        [[-0.9, 0.4, 1.7], 0.3],
        lambda p, weight: ((p - weight / 2).relu(), p.clamp(-0.5, 1)),
    )


def multiplier():
    x, p = cp.Variable(3), cp.Parameter(3, name="point")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [budget := cp.sum(x) == 1])
    return Known(
        CvxpyProblem(problem, [p], [x, budget.dual_variables[0]]),
        [[0.3, 0.9, -0.7]],
        lambda p: (p - (p.sum() - 1) / 3, 2 * (p.sum() - 1) / 3),
    )


KNOWN = {
    "second-order boundary": lambda: second_order(0.3, 1.1, -0.7),
    "second-order tip": lambda: second_order(-2.1, 0.3, 0.4),
    "second-order interior": lambda: second_order(2.1, 0.3, 0.4),
    "semidefinite": lambda: with_spectrum(2, 0.5, -1),
    "repeated eigenvalues": lambda: with_spectrum(1, 1, -2, -2),
    "semidefinite tip": lambda: with_spectrum(-1, -1, -3),
    "log-determinant": inverse,
    "exponential boundary": softmax,
    "exponential flat face": lambda: exponential((-1.1, -0.7, 0.9), (1, 0, 1)),
    "exponential edge": lambda: exponential((-1.1, -0.7, -0.9), (1, 0, 0)),
    "exponential tip": lambda: exponential((1.1, -0.7, -1.9), (0, 0, 0)),
    "power boundary": three_halves,
    "power tip": lambda: power((-1.1, -0.7, 0.3), (0, 0, 0)),
    "power interior": lambda: power((1.1, 0.7, 0.3), (1, 1, 1)),
    "geometric": geometric,
    "matrices": least_squares,
    "attributes": attributes,
    "multiplier": multiplier,
}
