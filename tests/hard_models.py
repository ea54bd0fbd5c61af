"""Models that are nearly flat, or whose entries span many decades. Most have a closed form."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse, special

from layerbench.problems import CvxpyProblem


class Model(NamedTuple):
    problem: cp.Problem
    parameter: cp.Parameter
    variable: cp.Variable
    draw: Callable  # (rng, members) -> the parameter's values
    exact: Callable | None  # the variable, from a tensor of those

    def as_problem(self):
        return CvxpyProblem(self.problem, [self.parameter], [self.variable])


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def walks(length):
    return lambda rng, members: rng.normal(size=(members, length)).cumsum(1)


def decades(count, length):
    return lambda rng, members: 10 ** rng.uniform(-count / 2, count / 2, (members, length))


def linear(jacobian):
    return lambda values: values @ torch.from_numpy(jacobian).T


def shares(values):
    return values / values.sum(1, keepdim=True)


def snap_path(steps, form="squares"):
    """The smoothest path through four waypoints. The reference never squares the matrix."""
    order = 4
    at = [steps // 4, steps // 2, 3 * steps // 4, steps - 1]
    path, waypoints = cp.Variable(steps), cp.Parameter(len(at))
    differences = np.diff(np.eye(steps), order, axis=0)
    cost = cp.sum_squares(cp.diff(path, order))
    limits = [path[:order] == 0, path[at] == waypoints]
    if form == "matrix":
        cost = cp.quad_form(path, cp.psd_wrap(sparse.csr_matrix(differences.T @ differences)))
    if form == "norm":
        cost = cp.norm(cp.diff(path, order))
    if form == "bounded":
        limits.append(cp.abs(path) <= 1e3)
    free = [step for step in range(order, steps) if step not in at]
    jacobian = np.zeros((steps, len(at)))
    jacobian[at] = np.eye(len(at))
    jacobian[free] = -np.linalg.lstsq(differences[:, free], differences[:, at], rcond=1e-16)[0]
    return Model(minimise(cost, *limits), waypoints, path, walks(len(at)), linear(jacobian))


def trend(weight, days=300, in_a_ball=False):
    """Hodrick and Prescott's filter."""
    smooth, series = cp.Variable(days), cp.Parameter(days)
    cost = cp.sum_squares(smooth - series) + weight * cp.sum_squares(cp.diff(smooth, 2))
    _, singular, basis = np.linalg.svd(np.diff(np.eye(days), 2, axis=0))
    gains = 1 / (1 + weight * np.append(singular, [0, 0]) ** 2)
    limits = [cp.norm(smooth) <= 1e4] if in_a_ball else []
    return Model(minimise(cost, *limits), series, smooth, walks(days), linear(basis.T * gains @ basis))


def calendar_fit(degree, loss=cp.sum_squares):
    """A polynomial in the raw year. The reference fits one in years from the middle, and expands it."""
    middle = 2007
    years = np.arange(1990.0, 2025.0)
    powers = np.arange(degree + 1)
    weights, values = cp.Variable(degree + 1), cp.Parameter(len(years))
    expansion = special.comb(powers, powers[:, None]) * float(-middle) ** (powers - powers[:, None])
    jacobian = expansion @ np.linalg.pinv((years[:, None] - middle) ** powers)
    cost = loss(years[:, None] ** powers @ weights - values)
    return Model(minimise(cost), values, weights, walks(len(years)), linear(jacobian))


def kl_projection(spread, route="directly", classes=20):
    """Of a softmax on the simplex. The prior reaches the cones as a limit, as a matrix, or through an equation."""
    x, prior = cp.Variable(classes), cp.Parameter(classes, nonneg=True)
    one, copy = cp.Variable(), cp.Variable(classes)
    given, limits = {"directly": (prior, []), "matrix": (prior * one, [one == 1]), "copy": (copy, [copy == prior])}[
        route
    ]

    def draw(rng, members):
        logits = rng.normal(0, spread, (members, classes))
        if route != "directly":  # one lone outlier, which no residual shows
            logits[:, 0] = -60
        return special.softmax(logits, axis=1)

    return Model(minimise(cp.sum(cp.rel_entr(x, given)), cp.sum(x) == 1, *limits), prior, x, draw, shares)


def softmax(spread, classes=20):
    x, logits = cp.Variable(classes), cp.Parameter(classes)
    problem = minimise(-logits @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1)
    return Model(
        problem, logits, x, lambda rng, members: rng.normal(0, spread, (members, classes)), lambda v: v.softmax(1)
    )


def inverse_costs(count, items=10):
    x, weights = cp.Variable(items), cp.Parameter(items, nonneg=True)
    problem = minimise(weights @ cp.inv_pos(x), cp.sum(x) == 1)
    return Model(problem, weights, x, decades(count, items), lambda weights: shares(weights.sqrt()))


def fair_shares(count, items=10, budget=1e6):
    x, weights = cp.Variable(items), cp.Parameter(items, nonneg=True)
    problem = minimise(-weights @ cp.log(x), cp.sum(x) == budget)
    return Model(problem, weights, x, decades(count, items), lambda weights: budget * shares(weights))


def logarithms(count, items=10):
    x, slopes = cp.Variable(items), cp.Parameter(items, nonneg=True)
    return Model(minimise(cp.sum(cp.exp(x)) - slopes @ x), slopes, x, decades(count, items), torch.log)


def basket(count, items=4, budget=1e6):
    x, prices = cp.Variable(items), cp.Parameter(items, nonneg=True)
    problem = minimise(-cp.geo_mean(x), prices @ x <= budget)
    return Model(problem, prices, x, decades(count, items), lambda prices: budget / items / prices)


def precision_matrix(count, order=4):
    X, variances = cp.Variable((order, order), PSD=True), cp.Parameter(order, nonneg=True)
    problem = minimise(variances @ cp.diag(X) - cp.log_det(X))
    return Model(problem, variances, X, decades(count, order), lambda variances: torch.diag_embed(1 / variances))


def returns(assets):
    return lambda rng, members: rng.normal(3e-4, 1e-3, (members, assets))


def market_impact(approx, dollars=1e9, assets=10, fee=5e-4):
    """Trades in dollars, with a fee and a 3/2-power cost. An asset that is not traded rests at the cone's cusp."""
    impacts = 0.02 / np.sqrt(dollars * np.logspace(-1, 2, assets))
    trades, forecast = cp.Variable(assets), cp.Parameter(assets)
    cost = fee * cp.norm1(trades) + impacts @ cp.power(cp.abs(trades), 1.5, approx=approx) - forecast @ trades

    def exact(forecast):
        return forecast.sign() * ((forecast.abs() - fee).clamp(min=0) / (1.5 * torch.from_numpy(impacts))) ** 2

    return Model(minimise(cost), forecast, trades, returns(assets), exact)


def rebalancing(approx, dollars=1e7, assets=10):
    """The same costs in a long-only portfolio. With `approx`, cvxpy writes them with second-order cones."""
    rng = np.random.default_rng(0)
    root = rng.normal(0, 0.003, (assets, assets)) + 0.01 * np.eye(assets)
    held = dollars * rng.dirichlet(np.ones(assets))
    x, forecast = cp.Variable(assets), cp.Parameter(assets)
    impact = 0.02 / np.sqrt(np.logspace(6, 9, assets)) @ cp.power(cp.abs(x - held), 1.5, approx=approx)
    cost = 5 / dollars * cp.sum_squares(root @ x) + 5e-4 * cp.norm1(x - held) + impact - forecast @ x
    return Model(minimise(cost, cp.sum(x) == dollars, x >= 0), forecast, x, returns(assets), None)


MODELS = {
    "snap-100": partial(snap_path, 100),
    "snap-200": partial(snap_path, 200),
    "snap-400": partial(snap_path, 400),
    "snap-matrix": partial(snap_path, 200, "matrix"),
    "snap-norm": partial(snap_path, 100, "norm"),
    "snap-bounded": partial(snap_path, 150, "bounded"),
    "trend-1e11": partial(trend, 1.1e11),
    "trend-1e14": partial(trend, 1e14),
    "trend-in-a-ball": partial(trend, 1.1e11, in_a_ball=True),
    "years-squared": partial(calendar_fit, 2),
    "years-cubed": partial(calendar_fit, 3),
    "years-norm": partial(calendar_fit, 2, cp.norm),
    "kl-6": partial(kl_projection, 6),
    "kl-12": partial(kl_projection, 12),
    "kl-matrix": partial(kl_projection, 1, "matrix"),
    "kl-copy": partial(kl_projection, 1, "copy"),
    "softmax-50": partial(softmax, 50),
    "inverse-12": partial(inverse_costs, 12),
    "fair-12": partial(fair_shares, 12),
    "logarithms-8": partial(logarithms, 8),
    "basket-10": partial(basket, 10),
    "precision-8": partial(precision_matrix, 8),
    "impact-second-order": partial(market_impact, True),
    "impact-power": partial(market_impact, False),
    "rebalancing-second-order": partial(rebalancing, True),
    "rebalancing-power": partial(rebalancing, False),
}


def errors(exact, values, found, cotangent, gradient):
    """Each member's, in its answer and its gradient. One under a millionth of its natural size counts as zero."""
    values = values.detach().double().requires_grad_()
    right = exact(values).flatten(1)
    cotangent = cotangent.flatten(1).double()
    (slopes,) = torch.autograd.grad(right, values, cotangent)
    natural = cotangent.norm(dim=1) * right.norm(dim=1) / values.norm(dim=1)
    in_answer = (found.flatten(1) - right).abs().amax(1) / right.abs().amax(1).clamp(min=1e-300)
    in_gradient = (gradient - slopes).norm(dim=1) / torch.maximum(slopes.norm(dim=1), 1e-6 * natural)
    return in_answer.detach(), in_gradient.detach()
